"""The stage that frees W, against convex optima, textbook designs and an independent scorer."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import cells, changed, small

import fimtorch
from fimtorch import (
    AntennaPower,
    CsiError,
    Hardware,
    InputError,
    Joint,
    MinRate,
    MinTargetSnr,
    Scenario,
    Stop,
)
from fimtorch.algorithms.free import climb
from fimtorch.algorithms.free.lagrangian import Criteria, Lagrangian
from fimtorch.algorithms.free.records import Bounds
from fimtorch.kernels.free import climber
from fimtorch.model.feasible import FeasibleSet


class Sag(fimtorch.Constraint):
    def __init__(self, unit=1.0):
        self.unit = unit

    def slack(self, x):
        return self.unit * (0.04 - x.d.square().mean(1, keepdim=True))


class Leakage(fimtorch.Objective):
    def of(self, x):
        return x.rates.sum((1, 2)) - x.heard[:, -1, 0].log1p()


def heard_by(problem, found):
    """[B, receiver, stream], in NumPy."""
    h = (
        (problem.channel(found.theta, found.d) / problem.noise.sqrt()[:, None, :, :, None])
        .flatten(2, 3)
        .numpy()
    )
    return abs(np.einsum("bsum,bskm->busk", h, found.W.numpy())).reshape(len(h), h.shape[2], -1) ** 2


def decodable(heard):
    return np.log2(1 + heard / (1 + heard.sum(2, keepdims=True) - heard))


def fixed_channel(count, role, seed):
    """Rayleigh links at unit power and noise; those between cells are 10 dB weaker."""
    rng, users = np.random.default_rng(seed), len(role)
    h = rng.normal(size=(4, count, count, users, 4, 2)) @ [1, 1j] * (1 + 2 * np.eye(count))[..., None, None]
    return fimtorch.Problem(fimtorch.MatrixChannel(direct=h), power=1.0, noise=1.0, role=role)


def relaxation(problem, drop, sinr):
    """Each stream's covariance, the powers heard, and the users' SINR constraints. It is tight here."""
    h, (count, users) = problem.channel.direct[drop].flatten(1, 2).numpy(), problem.role.shape
    Q = [cp.Variable((4, 4), hermitian=True) for _ in range(count * users)]
    heard = [
        [cp.real(h[j // users, u] @ Q[j] @ h[j // users, u].conj()) for j in range(len(Q))]
        for u in range(len(Q))
    ]
    served = [heard[u][u] * (1 + 1 / sinr) >= 1 + sum(heard[u]) for u in np.flatnonzero(problem.role == 0)]
    antennas = [cp.real(cp.diag(sum(Q[b * users : (b + 1) * users]))) for b in range(count)]
    return heard, antennas, [*served, *(x >> 0 for x in Q)]


def optimum(objective, constraints):
    program = cp.Problem(objective, constraints)
    program.solve(solver=cp.SCS, eps=1e-6)
    return program.value if program.status.startswith("optimal") else None


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("count", "rate"), [(1, 2), (1, 4.5), (2, 1), (2, 3.5)])
@pytest.mark.sweep
def test_sensing_reaches_the_semidefinite_optimum(count, rate):
    problem = fixed_channel(count, ["user", "user", "target", "target"], count)
    found = Joint()(problem.replace(objective=fimtorch.Sensing(), constraints=[MinRate(rate)]))
    assert found.feasible.sum() > 0 and (rate < 3 or not found.feasible.all())
    for drop in range(len(problem)):
        (heard, antennas, kept), least = relaxation(problem, drop, 2**rate - 1), cp.Variable()
        kept += [cp.sum(x) <= 1 for x in antennas] + [
            sum(heard[u]) >= least for u in np.flatnonzero(problem.role == 1)
        ]
        best = optimum(cp.Maximize(least), kept)
        assert found.feasible[drop] == (best is not None)
        assert best is None or 10 ** (found.value[drop].item() / 10) == pytest.approx(best, rel=0.005)
    assert (found.stop[~found.feasible] == Stop.NOT_FOUND).all()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("count", "dbm"), [(1, 20), (1, 18), (2, 22), (2, 20)])
@pytest.mark.sweep
def test_the_least_power_under_a_limit_per_antenna_reaches_the_convex_optimum(count, dbm):
    problem, limit = fixed_channel(count, ["user"] * 2, 7), 10 ** (dbm / 10 - 3)
    free = Joint()(problem.replace(objective=fimtorch.MinPower(10)))
    found = Joint()(problem.replace(objective=fimtorch.MinPower(10), constraints=[AntennaPower(dbm)]))
    assert (found.value > 1.001 * free.value).any()
    for drop in range(len(problem)):
        _, antennas, kept = relaxation(problem, drop, 10)
        best = optimum(cp.Minimize(cp.sum(sum(antennas))), kept + [x <= limit for x in antennas])
        assert found.value[drop].item() == pytest.approx(np.inf if best is None else best, rel=0.005)
        assert found.feasible[drop] == (best is not None)


def test_secrecy_counts_what_an_eavesdropper_hears_of_every_stream():
    problem = small(8, users=3, role=["user", "user", "eavesdropper"], weights="equal")
    found = Joint()(problem.replace(objective=fimtorch.Secrecy()))
    rates = decodable(heard_by(problem, found))
    secret = [np.maximum(rates[:, u, u] - rates[:, [2, 5], u].max(1), 0) for u in (0, 1, 3, 4)]
    np.testing.assert_allclose(found.value, sum(secret))
    assert (found.rates[:, :, 2] == 0).all()
    blind = Joint()(problem)
    assert (
        found.value.mean()
        > 1.1 * problem.replace(objective=fimtorch.Secrecy()).value(blind.W, blind.theta, blind.d).mean()
    )


@pytest.mark.parametrize("power_dbm", [-10, 30, 90])
def test_one_wiretapped_link_reaches_the_secrecy_capacity(power_dbm):
    """Khisti and Wornell (2010): the largest generalised eigenvalue."""
    problem = fixed_channel(1, ["user", "eavesdropper"], 3).replace(power=10 ** (power_dbm / 10 - 3))
    h = problem.channel.direct[:, 0, 0].numpy() * problem.power[0, 0].item() ** 0.5
    bob, eve = (np.eye(4) + h[:, u, :, None].conj() * h[:, u, None] for u in (0, 1))
    capacity = np.log2(np.linalg.eigvals(np.linalg.solve(eve, bob)).real.max(1))
    np.testing.assert_allclose(
        Joint()(problem.replace(objective=fimtorch.Secrecy())).value, capacity, rtol=0.003
    )


@pytest.mark.parametrize("power_dbm", [10, 30, 80])
def test_the_energy_efficiency_of_one_link_is_the_best_over_all_powers(power_dbm):
    problem = fixed_channel(1, ["user"], 4).replace(power=10 ** (power_dbm / 10 - 3), noise=1e-3)
    gain, powers = (
        problem.channel.direct.abs().square().sum((1, 2, 3, 4)).numpy() * 1e3,
        np.logspace(-4, power_dbm / 10 - 3, 4000),
    )
    best = (np.log2(1 + gain[:, None] * powers) / (powers / 0.4 + 1)).max(1)
    np.testing.assert_allclose(
        Joint()(problem.replace(objective=fimtorch.EnergyEfficiency())).value, best, rtol=0.002
    )


def test_a_dear_displacement_leaves_the_surface_no_worse_than_flat():
    problem = small(6).replace(objective=fimtorch.EnergyEfficiency(holding_w=50))
    fim, ris, none = (Joint()(problem, scheme) for scheme in ("fim", "ris", "none"))
    assert (fim.value >= ris.value * (1 - 2e-5)).all()
    torch.testing.assert_close(none.value, none.wsr / (none.W.abs().square().sum((1, 2, 3)) / 0.4 + 1))


def test_one_target_behind_the_surface_gets_every_element_in_phase():
    scenario = Scenario(**cells(1), users=1, antennas=1, ny=8, role=["target"], hidden_targets=True)
    problem = scenario.draw(6, 2).replace(objective=fimtorch.Sensing())
    parts = [problem.channel.matrices(torch.full((6, 16), d)) for d in np.linspace(-1, 1, 801)]
    amplitude = torch.stack([(G[:, 0, :, 0] * hr[:, 0, 0]).abs() for G, hr in parts]).amax(0).sum(1)
    best = 10 * (amplitude.square() * problem.power[:, 0] / problem.noise[:, 0, 0]).log10()
    torch.testing.assert_close(Joint()(problem).value, best, atol=0.05, rtol=0)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_unit_of_a_constraint_does_not_matter(unit):
    usual, scaled = (Joint()(small(6).replace(objective=Leakage(), constraints=[Sag(x)])) for x in (1, unit))
    assert scaled.feasible.all() and (scaled.d.square().mean(1) <= 0.04).all()
    assert scaled.d.square().mean() > 0.03
    assert scaled.value.mean().item() == pytest.approx(usual.value.mean().item(), rel=0.005)


def test_a_constraint_that_does_not_bind_changes_nothing():
    problem = small(6)
    assert (
        Joint()(problem.replace(constraints=[AntennaPower(31), MinRate(0)])).digest()
        == Joint()(problem).digest()
    )


@pytest.mark.parametrize(
    "hardware", [Hardware(1), Hardware(2, 4), Hardware(None, 3), Hardware(3, 9, 0.5), Hardware(max_slope=0.3)]
)
@pytest.mark.sweep
def test_rounding_breaks_no_constraint(hardware):
    problem = Scenario.named("sensing_reflected", ny=6).draw(6)
    problem = problem.replace(
        hardware=hardware, objective=fimtorch.Sensing(), constraints=[MinRate(1), AntennaPower(25)]
    )
    found = Joint()(problem)
    FeasibleSet.of(problem).check(found.W, found.theta, found.d)
    heard = heard_by(problem, found)
    assert found.feasible.all()
    assert decodable(heard)[:, [0, 1, 3, 4], [0, 1, 3, 4]].min() >= 1
    assert found.W.abs().square().sum(2).max() <= 10**-0.5
    np.testing.assert_allclose(found.value, 10 * np.log10(heard.sum(2)[:, [2, 5]].min(1)))


@pytest.mark.parametrize("name", ["blocked", "crowded", "loud", "sight"])
def test_far_from_the_papers_scenario_a_guarantee_costs_no_more_than_fairness(name):
    """The design for `max_min` keeps any rate up to its own, so it is a floor."""
    fields = {
        "crowded": {"users": 3, "antennas": 2},
        "loud": {"power_dbm": 80},
        "sight": {"in_paths": 1, "out_paths": 1},
    }
    problem = small(4, ny=6, weights="equal", **fields.get(name, {}))
    problem = (
        changed(problem, direct=0 * problem.channel.direct).replace(noise=1e-13)
        if name == "blocked"
        else problem
    )
    fair = Joint()(problem.replace(objective=fimtorch.MaxMin()))
    found = Joint()(problem.replace(constraints=[MinRate(0.9 * fair.value.min().item())]))
    assert found.feasible.all()
    assert (found.wsr >= 0.99 * fair.wsr).all()


def test_a_warm_start_is_never_lost():
    problem = small(6, users=3, role=[0, 0, 1]).replace(constraints=[MinTargetSnr(-3)])
    first = Joint(starts=3)(problem)
    again = Joint(max_iterations=3)(problem, start=first, history=True)
    assert first.feasible.any() and (again.value >= first.value * (1 - 1e-9))[first.feasible].all()
    torch.testing.assert_close(again.history[:, -1], again.value)


@pytest.mark.parametrize("criteria", [{"constraints": [MinRate(1)]}, {"objective": fimtorch.MinPower(0)}])
@pytest.mark.slow
def test_with_robust_the_constraints_hold_as_often_as_promised(criteria):
    truth, error = small(60, users=1, weights="equal", power_dbm=33).replace(**criteria), CsiError(0.01, 1)
    seen = error.estimate(truth)
    found = Joint(outage=0.2)(seen, "ris", truth=truth, robust=error)
    assert (found.stop == Stop.NOT_FOUND).sum() < 20
    assert (found.stop == Stop.MISSED_ON_TRUTH).sum() <= 0.2 * 60 + 4
    assert torch.equal(
        found.feasible, truth.is_feasible(found.W, found.theta, found.d) & (found.stop != Stop.NOT_FOUND)
    )
    if "objective" in criteria:
        assert Joint()(seen, "ris", truth=truth).feasible.sum() < 30


@pytest.mark.parametrize("solver", [fimtorch.BCD, fimtorch.Learned])
@pytest.mark.parametrize("criteria", [{"constraints": [MinRate(1)]}, {"objective": Leakage()}])
def test_the_other_solvers_refuse(solver, criteria):
    with pytest.raises(InputError, match="use joint"):
        solver()(small().replace(**criteria))


def test_a_solver_of_ones_own_has_its_misses_flagged():
    class Matched(fimtorch.Solver):
        def design(self, problem, scheme):
            theta, d = fimtorch.start_surface(problem, scheme)
            return fimtorch.maximum_ratio(problem, theta, d), theta, d

    found = Matched()(small(16).replace(constraints=[MinRate(0.5)]))
    assert torch.equal(found.feasible, found.rates.amin((1, 2)) >= 0.5) and 0 < found.feasible.sum() < 16


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": fimtorch.Sensing()}, "found no target"),
        ({"objective": fimtorch.Secrecy()}, "found no eavesdropper"),
        ({"constraints": [MinTargetSnr(3)]}, "found no target"),
        ({"constraints": MinRate(1)}, "expected a list"),
        ({"role": ["user", "spy"]}, "found 'spy'"),
        ({"role": [0, 1, 0]}, r"expected \[K=2\]"),
        ({"constraints": [type("Bad", (Sag,), {"slack": lambda _, x: x.d.sum()})()]}, "Bad.slack: found"),
        ({"objective": type("Bad", (Leakage,), {"of": lambda _, x: x.rates})()}, "Bad.of: found"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Joint()(small().replace(**changes))


@pytest.mark.shapes
@pytest.mark.parametrize("name", ["sensing_reflected", "sensing_transmit"])
@pytest.mark.parametrize("shared", [(), ("d",), ("theta", "d"), ("W", "theta", "d")])
def test_both_engines_take_the_same_steps(name, shared):
    antennas = 2 if shared == ("d",) else 1
    problem, size = Scenario.named(name, ny=9, user_antennas=antennas).draw(4), 2 if shared else 1
    theta, d = fimtorch.start_surface(problem, "random_shape")
    W = problem.by_stream(fimtorch.maximum_ratio(problem, theta, d))
    W, theta, d, budget = (x[::size, None].repeat_interleave(size, 1) for x in (W, theta, d, problem.power))
    reach = torch.full_like(d, problem.channel.d_max) * (torch.arange(d.shape[2]) > 0)
    turns = torch.arange(d.shape[2]).expand_as(d) != 1
    bounds = Bounds(torch.arange(4).view(-1, size), turns, -reach, reach, budget, shared)
    criteria = Criteria(
        fimtorch.Sensing(),
        (MinRate(1), AntennaPower(12), Sag()),
        problem.roles,
        problem.channel.absorb_phases,
        problem.channel.layout,
    )
    ends = []
    grid = FeasibleSet.of(problem).grid(5)
    for engine in (climb.Climber(problem, torch.float64), climber.Climber(problem, torch.float64, grid)):
        start = engine.receive(bounds.drop, W, theta, d * (reach > 0))
        lagrangian = Lagrangian.at(start, criteria, problem.weights.unflatten(0, (-1, size)), None, 4.0)
        ends.append(engine.climb(start, bounds, lagrangian, 9, {0: 0.5, 5: 0.7})[0])
    assert (lagrangian(ends[0]).score > lagrangian(start).score + 0.1).all()
    torch.testing.assert_close(vars(ends[0]), vars(ends[1]), rtol=1e-4, atol=1e-4)
