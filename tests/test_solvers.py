"""What every solver promises, on a grid of solvers and problems."""

import numpy as np
import pytest
import torch
from helpers import as_matrices, assert_feasible, cells, changed, small, uneven
from hypothesis import given
from hypothesis import strategies as st

from fimtorch import BCD, InputError, Joint, Learned, Scenario
from fimtorch.model.schemes import SCHEMES

QUICK = {
    "bcd": lambda **options: BCD(max_iterations=8, max_block_steps=10, **options),
    "joint": lambda **options: Joint(max_iterations=19, **options),
    "bcd on torch": lambda **options: QUICK["bcd"](engine="torch", **options),
    "joint on torch": lambda **options: QUICK["joint"](engine="torch", **options),
    "learned": Learned,
}
every_solver = pytest.mark.parametrize("make", QUICK.values(), ids=QUICK)
classical = pytest.mark.parametrize("solver", [BCD, Joint])


def without_user(problem):
    direct, out_gain = problem.channel.direct.clone(), problem.channel.out_gain.clone()
    direct[:, :, 0, 0] = out_gain[:, 0, 0] = 0
    return changed(problem, direct=direct, out_gain=out_gain)


def without(problem, *names):
    return changed(problem, **{name: 0 * getattr(problem.channel, name) for name in names})


AWKWARD = {
    "K > M": lambda: small(users=4, antennas=2),
    "M > LK": lambda: small(users=1, antennas=6, power_dbm=80),
    "many antennas": lambda: small(antennas=12),
    "N = 1": lambda: small(ny=1, nz=1),
    "all ones": lambda: small(**cells(1), users=1, antennas=1, ny=1, nz=1, in_paths=1, out_paths=1),
    "no direct link": lambda: without(small(in_paths=1, power_dbm=70), "direct"),
    "no channel at all": lambda: without(small(), "direct", "in_gain"),
    "user without channel": lambda: without_user(small()),
    "user without weight": lambda: small(weights=[[0, 1], [1, 1]]),
    "cell without weight": lambda: small(weights=[[0, 0], [1, 1]]),
    "no weight at all": lambda: small(weights=[[0, 0], [0, 0]]),
    "silent station": lambda: small().replace(power=torch.tensor([0.0, 1.0])),
    "-40 dBm": lambda: small(power_dbm=-40),
    "80 dBm": lambda: small(power_dbm=80, noise_dbm=-80),
    "long range": lambda: small(d_max=50),
}


@every_solver
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.sweep
def test_awkward_problems(make, name):
    problem = AWKWARD[name]()
    solution = make()(problem)
    assert_feasible(problem, solution)
    assert (solution.wsr > 0).all() != name.endswith("at all")


@every_solver
@given(
    sizes=st.fixed_dictionaries(
        {n: st.integers(1, 3) for n in ("users", "antennas", "ny", "nz", "in_paths", "out_paths")}
    ),
    count=st.integers(1, 3),
    dbm=st.integers(-40, 80),
    d_max=st.sampled_from([0, 0.1, 1.3]),
    scheme=st.sampled_from(list(SCHEMES)),
    seed=st.integers(0, 99),
)
@pytest.mark.sweep
def test_answers_are_feasible(make, sizes, count, dbm, d_max, scheme, seed):
    problem = small(3, seed, **cells(count), **sizes, power_dbm=dbm, d_max=d_max)
    solution = make()(problem, scheme)
    assert_feasible(problem, solution, scheme)
    if scheme == "random_phase":
        torch.testing.assert_close(solution.theta, problem.theta0, rtol=0, atol=1e-6)


@every_solver
@pytest.mark.sweep
def test_a_drop_does_not_depend_on_its_batch(make):
    problem = small(9)
    whole = make(precision="double")(problem)
    torch.set_num_threads(2)  # so that the chunks run side by side
    for part, drops in (
        (make(precision="double")(problem[4]), [4]),
        (make(precision="double", chunk=5)(problem), range(9)),
    ):
        torch.testing.assert_close(part.wsr, whole.wsr[list(drops)], rtol=1e-5, atol=0)
        assert torch.equal(part.iterations, whole.iterations[list(drops)])
    assert torch.get_num_threads() == 2


@classical
def test_drops_stop_by_their_own_rule(solver):
    problem = small(12, noise_dbm=-60)
    whole = solver(precision="double")(problem, history=True)
    assert whole.converged.all()
    assert len(whole.iterations.unique()) > 1
    first = int(whole.iterations.argmin())
    torch.testing.assert_close(solver(precision="double")(problem[first]).W[0], whole.W[first])
    torch.testing.assert_close(whole.history[:, -1], whole.wsr, rtol=2e-3, atol=0)
    assert (whole.history[:, -1] > whole.history[:, 0]).all()


@pytest.mark.parametrize("precision", ["single", "double"])
def test_bcd_never_falls(precision):
    history = BCD(max_iterations=25, precision=precision)(small(16, power_dbm=45), history=True).history
    assert (history.diff() / history[:, 1:]).min() > (-1e-6 if precision == "single" else -1e-12)


@every_solver
def test_rigid_forms_agree(make):
    problem, solver = uneven(), make(precision="double")
    rigid = solver(problem, "ris").wsr
    torch.testing.assert_close(solver(changed(problem, d_max=0), "fim").wsr, rigid, rtol=0, atol=0)
    torch.testing.assert_close(solver(as_matrices(problem)).wsr, rigid, rtol=1e-5, atol=0)


@classical
def test_one_user_with_one_antenna_gets_every_path_in_phase(solver):
    problem = small(**cells(1), users=1, antennas=1, noise_dbm=-60)
    matrices = as_matrices(problem).channel
    amplitude = matrices.direct.abs().flatten() + (matrices.hr[:, 0, 0] * matrices.G[:, 0, :, 0]).abs().sum(1)
    expected = torch.log2(1 + amplitude.square() / 1e-9)
    torch.testing.assert_close(solver(tolerance=1e-7)(problem, "ris").wsr, expected, rtol=1e-4, atol=0)


@classical
def test_one_user_without_surface_gets_maximum_ratio(solver):
    problem = small(**cells(1), users=1)
    expected = torch.log2(1 + problem.channel.direct.abs().square().sum((1, 2, 3, 4)) / 1e-10)
    torch.testing.assert_close(solver()(problem, "none").wsr, expected)


@classical
def test_with_single_paths_morphing_gains_nothing(solver):
    problem = without(small(**cells(1), users=1, in_paths=1, out_paths=1, noise_dbm=-65), "direct")
    gain = (problem.channel.in_gain.flatten() * problem.channel.out_gain.flatten()).abs()
    expected = torch.log2(1 + 4 * (6 * gain) ** 2 / problem.noise.flatten())
    for scheme in ("fim", "ris"):
        torch.testing.assert_close(solver(tolerance=1e-7)(problem, scheme).wsr, expected, rtol=1e-4, atol=0)


@every_solver
def test_units_do_not_matter(make):
    problem, solver = small(), make()
    channel = problem.channel
    scaled = changed(
        problem,
        direct=channel.direct * 1e-25,
        in_gain=channel.in_gain * 1e-45,
        out_gain=channel.out_gain * 1e20,
    )
    scaled = scaled.replace(noise=problem.noise * 1e-50, weights=problem.weights * 1e15)
    torch.testing.assert_close(solver(scaled).wsr / 1e15, solver(problem).wsr, rtol=2e-3, atol=0)


@every_solver
def test_no_drop_ends_below_a_warm_start(make):
    problem = small(8)
    start = Joint(starts=4)(problem)
    assert (make()(problem, start=start).wsr >= start.wsr * (1 - 1e-6)).all()
    with pytest.raises(InputError, match="start: W: found shape"):
        make()(problem[:3], start=start)


@pytest.mark.parametrize("name", [name for name in QUICK if name != "learned"])
def test_more_starts_help(name):
    problem = small(12)
    gain = (
        QUICK[name](starts=4, precision="double")(problem).wsr - QUICK[name](precision="double")(problem).wsr
    )
    assert gain.min() > -1e-6
    assert gain.mean() > 1e-3


@every_solver
def test_only_movable_elements_move(make):
    movable = torch.eye(6, dtype=torch.bool)
    d = make()(changed(small(6), movable=movable)).d
    assert not d[~movable].any()
    assert d[movable].any()


@every_solver
def test_an_estimate_is_scored_on_the_truth(make):
    problem = small(16)
    seen = Scenario().estimate(problem, 0.5)
    solution = make()(seen, truth=problem, history=True)
    assert_feasible(problem, solution)
    torch.testing.assert_close(solution.history[:, -1], solution.wsr, rtol=1e-2, atol=0)
    assert solution.wsr.mean() < 0.9 * make()(problem).wsr.mean()


def test_matrices_cannot_morph():
    with pytest.raises(InputError, match="fim needs channels in path form"):
        BCD()(as_matrices(small()), "fim")


def test_bcd_matches_the_one_drop_numpy_form():
    from benchmarks import baseline

    problem = Scenario(noise_dbm=-55).draw(24, seed=2)
    expected = np.mean([baseline.solve(drop) for drop in baseline.drops_of(problem)])
    assert BCD()(problem).wsr.mean() == pytest.approx(expected, rel=0.01)
