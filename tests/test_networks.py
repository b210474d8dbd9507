import zipfile
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import assert_feasible, cells, small, system_of

from fimtorch import BCD, Geometric, InputError, Learned, MatrixChannel, Problem, Scenario
from fimtorch.learning.checkpoint import SHIPPED, SHIPPED_ROBUST
from fimtorch.learning.losses import Hybrid, Rate, Supervised
from fimtorch.learning.models.neural import Neural
from fimtorch.learning.models.robust import RobustUnfolded
from fimtorch.learning.models.unfolded import Unfolded
from fimtorch.model.axes import AXES
from fimtorch.model.schemes import SCHEMES

pytestmark = pytest.mark.shapes

NETWORKS = {
    "unfolded": lambda: Unfolded(3, 8, [0.3], averaging=2),
    "neural": lambda: Neural(8, 2, stages=2),
    "robust": lambda: RobustUnfolded(1, 3, 8),
}


@pytest.fixture(params=NETWORKS)
def network(request):
    """With random weights that matter."""
    network = NETWORKS[request.param]()
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.15)
    return network


@pytest.mark.parametrize("scheme", SCHEMES)
def test_any_weights_give_feasible_answers_at_any_size(network, scheme):
    for problem in (small(), small(**cells(3), users=3, antennas=2, ny=5, out_paths=3, in_paths=1)):
        system = system_of(problem, scheme)
        design = network(system).design
        assert design.beams.abs().square().sum((2, 3)).max() <= 1 + 1e-9
        assert design.shape.abs().max() <= 1
        assert_feasible(problem, Learned(network)(problem, scheme), scheme)


@pytest.mark.parametrize("axis", ["L", "K"])
def test_equivariance_to_the_order_of_cells_and_users(network, axis):
    def reordered(name, x):
        for dim in (i for i, letter in enumerate(AXES[name]) if letter == axis):
            x = x.index_select(dim, torch.tensor([2, 0, 1]))
        return x

    problem, solver = small(**cells(3), users=3), Learned(network, precision="double")
    channel = problem.channel.replace(
        **{name: reordered(name, x) for name, x in problem.channel.arrays().items()}
    )
    first, second = (
        solver(problem),
        solver(problem.replace(channel=channel, weights=reordered("weights", problem.weights))),
    )
    for name in ("W", "theta", "d"):
        torch.testing.assert_close(
            getattr(second, name), reordered(name, getattr(first, name)), rtol=0, atol=1e-3
        )


@pytest.mark.parametrize("loss", [Supervised(), Rate()], ids=["supervised", "rate"])
@pytest.mark.sweep
def test_gradients_are_finite_with_more_antennas_than_users(network, loss):
    system = system_of(small(users=1, antennas=6, power_dbm=50), real=torch.float32)
    label = BCD(max_iterations=3).optimise(system, history=False).design
    sum(loss(system, network(system).design, label, 0.0).values()).backward()
    gradient = torch.cat([parameter.grad.flatten() for parameter in network.parameters()])
    assert gradient.isfinite().all()
    assert gradient.any()


def test_the_supervised_loss_ignores_free_phases_and_equivalent_optima():
    problem = small(**cells(1), users=1, in_paths=1, out_paths=1)
    system = system_of(problem)
    label, other = (BCD(max_iterations=n).optimise(system, history=False).design for n in (20, 0))
    # With single paths, a phase undoes any displacement.
    move, rate = torch.rand_like(label.shape), (system.links.out_rate + system.links.in_rate)[:, 0]
    twin = replace(
        label,
        beams=label.beams * 1j,
        shape=label.shape + move,
        phases=label.phases * torch.exp(-1j * rate * move),
    )
    loss = Supervised()
    torch.testing.assert_close(loss(system, other, twin, 0.0), loss(system, other, label, 0.0))
    assert sum(loss(system, twin, label, 0.0).values()) == pytest.approx(0, abs=1e-9)
    assert sum(loss(system, other, label, 0.0).values()) > 1e-2


def test_hybrid_switches_to_the_rate():
    system = system_of(small())
    design = BCD(max_iterations=0).optimise(system, history=False).design
    assert "user_rates" in Hybrid(0.3)(system, design, design, 0.29)
    assert list(Hybrid(0.3)(system, design, design, 0.3)) == ["rate"]


def test_the_shipped_network_is_small_and_good():
    problem, solver = Scenario.named("paper_fitted").draw(96, seed=11), Learned()
    assert max(path.stat().st_size for path in (SHIPPED, SHIPPED_ROBUST)) < 10**6
    assert solver(problem).wsr.mean() > 1.08 * BCD()(problem).wsr.mean()
    for problem, least in ((Scenario().draw(256, 11), 1.015), (Scenario(ny=20, nz=20).draw(16, 11), 1.03)):
        assert solver(problem).wsr.mean() > least * BCD()(problem).wsr.mean()


def test_the_shipped_network_morphs_well_beside_a_dominant_path():
    paths = {"in_paths": 5, "out_paths": 11, "rician_db": 15, "spread_deg": 40, "blockage": [0, 0, 1]}
    problem = Geometric(ny=8, nz=4, power_dbm=60, **paths).draw(48, seed=11)
    fim, ris = (Learned()(problem, scheme).wsr.mean() for scheme in ("fim", "ris"))
    assert fim > max(ris, 0.93 * BCD()(problem).wsr.mean())


def test_the_shipped_network_serves_one_of_two_twins():
    direct = torch.randn(8, 1, 1, 1, 4, dtype=torch.complex128)
    problem = Problem(MatrixChannel(direct=direct.expand(-1, -1, -1, 2, -1)), power=1e3, noise=1)
    alone = torch.log2(1 + 1e3 * direct.abs().square().flatten(1).sum(1))
    torch.testing.assert_close(Learned()(problem).wsr, alone, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("build", "wsr"), [(Neural, 46.436437), (lambda: Unfolded(3, 8, [0.5]), 62.170456)])
def test_the_first_release_s_networks_give_the_same_answers(build, wsr):
    network = build()
    for name, x in network.state_dict().items():
        x.copy_(0.2 * (len(name) + torch.arange(x.numel()).square() % 97).sin().view_as(x))
    assert Learned(network, precision="double")(Scenario().draw(4)).wsr.sum() == pytest.approx(wsr, rel=1e-5)


def rewritten(**changes):
    return lambda path: torch.save(torch.load(SHIPPED, weights_only=True) | changes, path)


def with_one_flipped_weight(path):
    data = bytearray(SHIPPED.read_bytes())
    with zipfile.ZipFile(SHIPPED) as archive:
        data[data.index(archive.read(next(n for n in archive.namelist() if n.endswith("data/0")))) + 9] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such checkpoint"),
        (lambda path: path.write_bytes(SHIPPED.read_bytes()[:5000]), "damaged"),
        (with_one_flipped_weight, "damaged"),
        (lambda path: torch.save({"weights": torch.ones(2)}, path), "holds no fimtorch network"),
        (rewritten(extra=Path("x")), "holds Python objects"),
        (rewritten(format_version=2), "format_version 2"),
        (rewritten(state_dict={}), "weights do not fit"),
        (rewritten(fimtorch_network={"class": "os.system", "settings": {}}), "name that class"),
    ],
)
def test_a_wrong_checkpoint_is_refused_by_name(write, message):
    write(Path("mine.ckpt"))
    with pytest.raises(InputError, match=f"^mine.ckpt: .*{message}"):
        Learned("mine.ckpt")
