"""The Python interface as it is used at a prompt."""

import numpy as np
import oracle
import pytest
import torch
from helpers import random_design, small, uneven

from fimtorch import BCD, Hardware, InputError, Joint, Learned, PathChannel, Problem, Scenario

pytestmark = pytest.mark.shapes


def test_numpy_arrays_and_scalars_serve_as_tensors():
    problem = small().replace(hardware=Hardware(8))
    arrays = {name: x.numpy() for name, x in problem.arrays().items()}
    channel = PathChannel(
        **{name: arrays.pop(name) for name in problem.channel.arrays()},
        ny=np.int64(3),
        nz=np.uint8(2),
        d_max=np.float32(1),
    )
    assert Problem(channel, **arrays, hardware=Hardware(np.uint8(8))).digest() == problem.digest()
    design = random_design(problem)
    assert torch.equal(problem.wsr(*(x.numpy()[::-1].copy()[::-1] for x in design)), problem.wsr(*design))
    solver = Joint(starts=np.int64(2), tolerance=np.float32(0.01))
    assert torch.equal(
        solver(problem, "ris", shape=design[2].numpy()).W, solver(problem, "ris", shape=design[2]).W
    )
    drawn = Scenario(ny=np.uint8(200), power_dbm=np.array([30, 20])[::-1]).draw(np.int64(2), np.int32(3))
    assert drawn.digest() == Scenario(ny=200, power_dbm=[20, 30]).draw(2, 3).digest()


@pytest.mark.parametrize(
    "index", [2, -2, np.int64(2), torch.tensor(2), np.array([2]), [2], np.arange(4) == 2, slice(2, 3)]
)
def test_any_index_names_drops(index):
    problem = small()
    solution = Joint()(problem, history=True)
    assert problem[index].digest() == problem[2:3].digest()
    assert torch.equal(solution[index].W, solution.W[2:3])


def test_a_change_of_precision_keeps_imaginary_parts():
    problem = small()
    assert problem.to(torch.float64).digest() == problem.digest()
    torch.testing.assert_close(
        problem.to("cpu", torch.float32).channel.direct, problem.channel.direct.cfloat()
    )
    assert torch.equal(Joint()(problem).to(torch.float64).W, Joint()(problem).W)


def test_a_repr_is_short_and_shows_the_settings():
    problem = small().replace(hardware=Hardware(2))
    shown = {
        "tolerance=0.01": Joint(tolerance=0.01),
        "starts=3": BCD(starts=3),
        "13 layers": Learned(),
        "phase_bits=2": problem,
        "d_max=1.0": problem.channel,
        "power_dbm=17": Scenario(power_dbm=17),
        "N=6": Joint()(problem),
    }
    for setting, x in shown.items():
        assert setting in repr(x)
        assert len(repr(x)) < 200
        assert "\n" not in repr(x)


@pytest.mark.parametrize("make", [Scenario, lambda **fields: Scenario.named("paper_fitted", **fields)])
def test_a_mistyped_field_gets_a_suggestion(make):
    with pytest.raises(InputError, match="power_db: unknown key; did you mean power_dbm"):
        make(power_db=20)


def test_a_path_channel_gives_its_matrices_at_a_shape():
    problem = uneven()
    d = random_design(problem)[2].numpy()
    (G, hr), expected = problem.channel.matrices(d), oracle.matrices(problem, 1, d[1])
    np.testing.assert_allclose(hr[1], expected[0])
    np.testing.assert_allclose(G[1], expected[1])
