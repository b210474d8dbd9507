import itertools

import numpy as np
import pytest
import torch

import fimtorch
from fimtorch import BCD, Hardware, InputError, Joint, Learned, MaxMin, MinPower, Scenario, Transmit

TWO_CELLS = {"stations": [[0, 0, 5], [60, 0, 5]], "user_centres": [[20, 0, 0], [40, 0, 0]], "users": 2}


def limited(problem, slope, levels=None, bits=None):
    return problem.replace(hardware=Hardware(bits, levels, slope))


def steepest(problem, d):
    sheets = d.view(-1, problem.channel.nz, problem.channel.ny).numpy()
    return 2 * max(abs(np.diff(sheets, axis=axis)).max(initial=0) for axis in (1, 2))


def pinned(problem):
    return problem.replace(channel=problem.channel.replace(movable=torch.rand(problem.theta0.shape) > 0.15))


PROBLEMS = {
    "wide": lambda: limited(Scenario(ny=6, nz=3).draw(4), 0.3),
    "tall and pinned": lambda: limited(pinned(Scenario(ny=2, nz=7).draw(4)), 0.5),
    "levels and bits": lambda: limited(Scenario(ny=6).draw(4), 0.7, 8, 2),
    "odd levels, pinned": lambda: limited(pinned(Scenario(ny=6).draw(4)), 0.6, 9),
    "even levels, pinned": lambda: limited(pinned(Scenario(ny=6).draw(4)), 0.7, 4),
    "transmitters": lambda: limited(Transmit(**TWO_CELLS, ny=3).draw(4), 0.2),
    "a whole sheet": lambda: limited(Scenario(ny=5).draw(4), 0),
}


SOLVERS = {
    "joint": Joint(starts=2),
    "joint on torch": Joint(engine="torch", max_iterations=6, discrete_search=False),
    "bcd": BCD(),
    "learned": Learned(),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_every_answer_keeps_every_limit(solver, name):
    problem = PROBLEMS[name]()
    hardware, movable = problem.hardware, problem.channel.movable
    steep = Joint()(problem.replace(hardware=Hardware()))
    for scheme in ("fim", "random_shape", *["random_phase"] * (not problem.channel.transmits)):
        for start in (None, steep)[: 1 + (scheme == "fim")]:
            found = SOLVERS[solver](problem, scheme, start=start)
            assert steepest(problem, found.d) <= hardware.max_slope + 1e-6 * bool(hardware.shape_levels)
            free = torch.ones_like(found.d).bool() if movable is None else movable
            assert not found.d[~free].any()
            on_levels = hardware.round_shape(found.d, problem.channel.d_max)
            torch.testing.assert_close(on_levels[free], found.d[free], atol=1e-6, rtol=0)
            torch.testing.assert_close(problem.wsr(found.W, found.theta, found.d), found.wsr)


@pytest.mark.parametrize(
    "name", ["wide", "tall and pinned", "even levels, pinned", "transmitters", "a whole sheet"]
)
@pytest.mark.sweep
def test_the_engines_bend_alike(name):
    problem = PROBLEMS[name]()
    found, defined = (
        Joint(engine=engine, precision="double")(problem, history=True) for engine in ("compiled", "torch")
    )
    assert found.wsr.sum() == pytest.approx(defined.wsr.sum().item(), rel=2e-3)
    for solution in (found, defined):
        assert (solution.history.diff() >= 0).all()
        assert solution.history.shape[1] == solution.iterations.max() + 1
        torch.testing.assert_close(solution.history[:, -1], solution.wsr, rtol=1e-3, atol=0)
    assert Joint(precision="double")(problem[2:], history=True).d.equal(found.d[2:])


def test_one_user_on_one_row_matches_exhaustive_search():
    alone = {"stations": [[0, 200, 30]], "user_centres": [[0, 280, 30]], "users": 1, "antennas": 1}
    problem = limited(Scenario(**alone, ny=4, nz=1, noise_dbm=-60).draw(12), 0.5)
    grid = torch.linspace(-1, 1, 33, dtype=torch.float64)
    matrices = [problem.channel.matrices(d.expand(12, 4)) for d in grid]
    sizes = torch.stack([(G.flatten(1) * hr.flatten(1)).abs() for G, hr in matrices], 2).numpy()
    steps = np.array(list(itertools.product(range(33), *[range(-4, 5)] * 3))).cumsum(1)
    shapes = steps[((steps >= 0) & (steps < 33)).all(1)]
    best = sizes[:, np.arange(4), shapes].sum(2).max(1) + problem.channel.direct.abs().flatten().numpy()
    assert (Joint()(problem).wsr.numpy() >= 0.995 * np.log2(1 + best**2 / 1e-9)).all()


def test_searching_beats_flattening_and_the_gain_grows_with_the_limit():
    problem = Scenario.named("paper_fitted").draw(64, seed=4)
    rigid, free = (Joint()(problem, scheme).wsr.mean() for scheme in ("ris", "fim"))
    kept = [(Joint()(limited(problem, x)).wsr.mean() - rigid) / (free - rigid) for x in (0, 0.125, 0.5, 2, 4)]
    assert kept == sorted(kept)
    assert kept[1] > 0.18
    assert kept[2] > 0.4
    assert kept[4] == 1


@pytest.mark.parametrize("objective", [MaxMin(), MinPower(sinr_db=3)])
def test_other_objectives_gain_within_the_limit(objective):
    problem = limited(Transmit().draw(8), 0.4).replace(objective=objective)
    bent, rigid = (Joint()(problem, scheme) for scheme in ("fim", "rigid"))
    assert steepest(problem, bent.d) <= 0.4
    assert (bent.value / rigid.value).log().mean() * (1 if objective.budgeted else -1) > 0.02


def test_a_shared_shape_a_warm_start_and_a_saved_case_keep_the_limit(tmp_path):
    scenario = Scenario(ny=6)
    blocks = limited(scenario.fading_blocks(scenario.draw(3), 4, 0.95, "test"), 0.5)
    assert 0.2 < steepest(blocks, fimtorch.shared_shape(Joint(), blocks, 4)) <= 0.5
    good = Joint(starts=4)(blocks)
    assert (BCD()(blocks, start=good).wsr >= good.wsr * (1 - 1e-5)).all()
    fimtorch.save_case(tmp_path / "case.mat", blocks)
    assert fimtorch.load_case(tmp_path / "case.mat").hardware == blocks.hardware


def test_what_is_too_steep_is_refused_and_project_mends_it():
    class Spiky(fimtorch.Solver):
        mend = False

        def design(self, problem, scheme):
            theta, d = problem.theta0, problem.theta0.real
            design = fimtorch.maximum_ratio(problem, theta, d), theta, d
            return fimtorch.project(problem, *design) if self.mend else design

    problem, solver = limited(Scenario(ny=4).draw(2), 0.5), Spiky()
    with pytest.raises(InputError, match="d: a step between neighbours"):
        solver(problem)
    solver.mend = True
    assert 0 < steepest(problem, solver(problem).d) <= 0.5
    with pytest.raises(InputError, match="shape: a step between neighbours"):
        Joint()(problem, "ris", shape=problem.theta0.real)
    one_pin = problem.channel.replace(movable=(torch.arange(8) > 0).expand(2, -1))
    with pytest.raises(InputError, match="near a pinned element"):
        Joint()(limited(problem.replace(channel=one_pin), 0.5, 2))
    with pytest.raises(InputError, match=r"hardware\.max_slope"):
        Hardware(max_slope=-1)
