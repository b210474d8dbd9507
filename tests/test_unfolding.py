"""The kit for learned solvers: the paper's steps, and networks on every problem."""

import json
from pathlib import Path

import pytest
import torch
from helpers import assert_feasible, changed, configure, small

import fimtorch
from fimtorch import BCD, Geometric, Hardware, InputError, Joint, Learned, Scenario, SceneScenario, blocks
from fimtorch.cli.train import train
from fimtorch.learning.examples import Group
from fimtorch.learning.models.generic import CNN, MLP
from fimtorch.learning.models.neural import Neural
from fimtorch.learning.models.piloted import Piloted
from fimtorch.learning.models.unfolded_bcd import UnfoldedBCD
from fimtorch.learning.report import compare

TINY = ["experiment=smoke", "solver.max_iterations=10", "trainer.enable_progress_bar=false"]


class Offsets(fimtorch.Network):
    """It needs nothing of a problem but its start, so it suits any."""

    def __init__(self, layers=2):
        super().__init__()
        self.changes = torch.nn.Parameter(torch.zeros(layers, 3))

    def design(self, problem, scheme):
        theta, d = fimtorch.start_surface(problem, scheme)
        for turn, move, power in self.changes:
            theta, d = theta * torch.exp(1j * turn), d + move * torch.linspace(-1, 1, d.shape[1])
            yield fimtorch.maximum_ratio(problem, theta, d) * (power - 0.5).exp(), theta, d


def report(*overrides, model=None):
    train(configure("train", *TINY, *overrides) | ({"model": {"_target_": model}} if model else {}))
    return json.loads(Path("out/report.json").read_text())["solvers"]


def test_the_blocks_are_the_steps_of_bcd():
    problem = small()
    state = blocks.start(problem, "random_phase", torch.float64)
    first = BCD(max_iterations=0, engine="torch", precision="double")(problem, "random_phase")
    torch.testing.assert_close(state.wsr, first.wsr)

    state = blocks.start(problem, "none", torch.float64)
    for _ in range(3):
        state = blocks.beamformers(state, blocks.receivers(state))
    third = BCD(max_iterations=3, tolerance=1e-12, engine="torch", precision="double")(problem, "none")
    torch.testing.assert_close(problem.wsr(*state.design), third.wsr)


@pytest.mark.parametrize("step", ["turn", "move"])
def test_a_step_leads_uphill_and_has_the_right_gradient(step):
    problem = small(2)

    def wsr(gain, size=0.3):
        state = blocks.start(changed(problem, in_gain=gain * problem.channel.in_gain), "fim", torch.float64)
        state = blocks.beamformers(state, blocks.receivers(state))
        direction = (blocks.phase_step if step == "turn" else blocks.shape_step)(
            state, blocks.receivers(state)
        )
        return state.moved(**{step: size * direction}).wsr

    gain = torch.ones((), dtype=torch.float64, requires_grad=True)
    assert (wsr(gain) > wsr(gain, 0)).all()
    assert torch.autograd.gradcheck(wsr, gain, rtol=1e-3)


@pytest.mark.parametrize("build", [lambda: UnfoldedBCD(2), MLP, CNN, Offsets])
@pytest.mark.parametrize("hardware", [Hardware(), Hardware(2, 5, 1.0)])
def test_a_call_is_feasible_and_differentiable_in_the_weights_and_the_channel(build, hardware):
    network, gain = build(), torch.ones((), dtype=torch.float64, requires_grad=True)
    problem = small().replace(hardware=hardware)
    W, theta, d = network(changed(problem, direct=gain * problem.channel.direct))
    problem.wsr(W, theta, d).sum().backward()
    assert problem.is_feasible(W, theta, d).all()
    gradient = torch.cat([x.grad.flatten() for x in network.parameters()])
    assert gradient.isfinite().all()
    assert gradient.any()
    assert gain.grad != 0
    assert_feasible(problem, Learned(network)(problem))


def test_a_network_that_yields_gives_its_history():
    problem, network = small(), Offsets(3)
    torch.nn.init.normal_(network.changes, std=0.2)
    found = Learned(network)(problem, history=True)
    layers = [problem.wsr(*fimtorch.project(problem, *x, "fim")) for x in network.design(problem, "fim")]
    torch.testing.assert_close(found.history[:, 1:], torch.stack(layers, 1), rtol=1e-4, atol=0)
    assert found.iterations.tolist() == [3] * 4


@pytest.mark.parametrize(
    "overrides",
    [
        ["objective=min_power", "objective.sinr_db=-10", "scenario.noise_dbm=-80"],
        ["objective=energy_efficiency", "hardware.phase_bits=2", "hardware.max_slope=0.5"],
        ["scenario.subcarriers=2", "scenario.bandwidth_mhz=5", "layer_loss=0.3"],
        ["scenario.user_antennas=2", "optimiser=sgd"],
        ["scenario=two_surfaces", "objective=max_min", "scenario.nz=2"],
        ["objective=rate_splitting", "loss=hybrid"],
    ],
    ids=" ".join,
)
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.slow
def test_a_network_of_your_own_learns_on_any_problem(overrides):
    rows = report("solver=joint", "loss=rate", *overrides, model="test_unfolding.Offsets")
    assert rows["network"]["mean_value"] != rows["untrained"]["mean_value"]
    assert "joint" in " ".join(rows)
    assert Learned("out/best.ckpt").network.changes.any()


def test_a_loss_without_labels_labels_no_training_drop(capsys):
    report("model=unfolded_bcd", "model.layers=1", "loss=rate", "data.train=100", "trainer.max_epochs=1")
    assert "/16 " in capsys.readouterr().err


@pytest.mark.parametrize("model", ["unfolded_bcd model.layers=2", "mlp", "cnn"])
@pytest.mark.slow
def test_each_model_beats_its_untrained_self(model):
    rows = report(
        *f"model={model} data.train=2048 data.test=128 data.batch_size=32 learning_rate=2e-3".split()
    )
    assert rows["network"]["ratio"] > rows["untrained"]["ratio"] + 0.01


@pytest.mark.slow
def test_the_comparison_has_every_method_and_its_costs():
    train(configure("train", *TINY, "compare.models=[cnn,mlp]", "compare.seeds=2", "data.train=16"))
    lines = Path("out/comparison.csv").read_text(encoding="utf-8-sig").splitlines()
    assert {"parameters", "operations", "ci_low"} < set(lines[0].split(","))
    assert [line.split(",")[-2] for line in lines] == ["engine", *["compiled"] * 4, *["torch"] * 2]
    assert Path("out/comparison.pdf").exists()


def test_the_shipped_unfolded_bcd_nearly_reaches_bcd():
    problem = Scenario().draw(256, seed=21)
    assert Learned("unfolded_bcd")(problem).wsr.mean() > 0.98 * BCD()(problem).wsr.mean()


@pytest.mark.parametrize(
    ("scenario", "objective"),
    [
        ("paper", fimtorch.MaxMin()),
        ("paper", fimtorch.ProportionalFair()),
        ("paper", fimtorch.EnergyEfficiency()),
        ("paper_fitted", fimtorch.EnergyEfficiency()),
    ],
    ids=str,
)
@pytest.mark.sweep
def test_the_shipped_network_takes_other_objectives(scenario, objective):
    problem = Scenario.named(scenario).draw(48, seed=22).replace(objective=objective)
    assert Learned()(problem).value.mean() > 0.95 * Joint()(problem).value.mean()


class Paper(fimtorch.Network):
    """The paper's steps, with learned sizes."""

    def __init__(self, layers=3):
        super().__init__()
        self.sizes = torch.nn.Parameter(torch.ones(layers))

    def design(self, problem, scheme):
        state = blocks.start(problem, scheme)
        for size in self.sizes:
            receivers = blocks.receivers(state, size)
            state = state.moved(turn=size * blocks.phase_step(state, receivers))
            state = state.moved(move=size * blocks.shape_step(state, receivers))
            state = blocks.beamformers(state, blocks.receivers(state))
            yield state.design


class OnePass(Offsets):
    def design(self, problem, scheme):
        return list(super().design(problem, scheme))[-1]


@pytest.mark.parametrize(("kind", "depth"), [(Offsets, 5), (UnfoldedBCD, 5), (OnePass, None)])
def test_a_report_cuts_bcd_to_the_real_depth_or_not_at_all(kind, depth):
    problem = small()
    rows = compare(kind(5), kind(5), [Group(problem, None, "fim")], problem.device)
    if depth is None:
        assert not [name for name in rows if "depth" in name]
    else:
        expected = BCD(max_iterations=depth)(problem).wsr.mean().item()
        assert rows["bcd_same_depth"]["mean_wsr"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_training_reports_the_depth_of_the_network_in_its_checkpoint():
    model = {"_target_": "test_unfolding.Paper", "layers": 4}
    train(configure("train", *TINY, "compare.seeds=1") | {"model": model})
    assert "bcd, 4 iterations" in Path("out/comparison.csv").read_text(encoding="utf-8-sig")
    rows = json.loads(Path("out/network-0/report.json").read_text())["solvers"]
    assert rows["bcd_same_depth"]["mean_wsr"] > rows["untrained"]["mean_wsr"]


def hard_drops(seed):
    """Links blocked at random; then drops with none open, no weights, some weights, and a very high SNR."""
    drawn = [Geometric(blockage=x, ny=3, nz=2).draw(count, seed) for x, count in ((0.5, 44), (1.0, 4))]
    problem = drawn[0].map(lambda *x: torch.cat(x), drawn[1])
    weights, noise = problem.weights.clone(), problem.noise.clone()
    weights[:2] = 0
    weights[2:6, :, 0] = 0
    noise[6:10] *= 1e-8
    return problem.replace(weights=weights, noise=noise)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("build", "share"),
    [
        (lambda: Learned("unfolded_bcd").network, 0.9),  # rounding moves it from 0.93 to 0.96 on one seed
        (lambda: Paper(8), 0.9),
        (lambda: Learned("unfolded").network, 0.99),
        (lambda: Learned("robust").network, 0.99),
        *((kind, 0.2) for kind in (Neural, MLP, CNN, Piloted)),  # untrained
    ],
)
@pytest.mark.sweep
def test_blocked_links_leave_values_and_gradients_finite(build, share, seed):
    problem, network = hard_drops(seed), build().train()
    wsr = problem.wsr(*network(problem))
    wsr.sum().backward()
    gradient = torch.cat([x.grad.flatten() for x in network.parameters() if x.grad is not None])
    assert gradient.isfinite().all()
    assert gradient.any()
    assert wsr.sum() > share * BCD()(problem).wsr.sum()


@pytest.mark.slow
def test_the_gradient_of_unfolded_bcd_does_not_explode_at_a_high_snr():
    problem, network = small(48, noise_dbm=-155), Learned("unfolded_bcd").network
    problem.wsr(*network(problem)).mean().backward()
    assert network.changes.grad.norm() < 1e8


@pytest.mark.parametrize(("scheme", "ranges"), [("fim", 2), ("ris", 1), ("none", 1), ("random_phase", 2)])
@pytest.mark.sweep
def test_the_blocks_take_a_scene_that_amounts_to_one_surface(scheme, ranges):
    second = {"kind": "surface", "position": [0, 290, 25], "ny": 2, "nz": 2, "d_max": 0.3}
    scene = SceneScenario(ny=3, nz=2, apertures={"t": second} if ranges == 2 else {}).draw(2)
    size, first = torch.ones((), requires_grad=True), blocks.start(scene, scheme)
    torch.testing.assert_close(first.wsr, BCD(max_iterations=0)(scene, scheme).wsr, rtol=1e-4, atol=0)

    state = blocks.beamformers(first, blocks.receivers(first, size))
    receivers = blocks.receivers(state)
    state = state.moved(0.3 * blocks.phase_step(state, receivers), 0.3 * blocks.shape_step(state, receivers))
    wsr = scene.wsr(*state.design)
    torch.testing.assert_close(wsr, state.wsr, rtol=1e-4, atol=0)
    assert (wsr > first.wsr).all()
    assert scene.is_feasible(*state.design).all()
    assert torch.autograd.grad(wsr.sum(), size)[0].abs() > 0


def test_the_blocks_refuse_other_scenes():
    with pytest.raises(InputError, match=r"fimtorch\.blocks takes only a scene of rigid stations"):
        blocks.start(SceneScenario(ny=3, nz=2, apertures={"s": {"response": "star"}}).draw(2))
