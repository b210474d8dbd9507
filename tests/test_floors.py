"""Constraints where users outnumber antennas, further starts, and verdicts that cover every stage."""

import itertools

import numpy as np
import pytest
import torch

from fimtorch import BCD, Hardware, Joint, MatrixChannel, MaxMin, MinPower, MinRate, Problem, Scenario, Stop
from fimtorch.solvers.engines import logging_engines


class SameFloor(MinRate):
    """A class of one's own takes the search with a free W."""


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def crowded(seed, drops=6):
    """Any of: more users than antennas, a very high SNR, a surface, and a second cell."""
    rng = np.random.default_rng(seed)
    antennas = int(rng.integers(1, 4))
    users, db = antennas + int(rng.integers(0, 3)), rng.choice([10, 30, 50])
    if seed % 2:
        layout = {} if seed % 4 == 1 else {"stations": [[0, 200, 30]], "user_centres": [[0, 280, 30]]}
        sizes = {"ny": 4, "users": users, "antennas": antennas, "power_dbm": 20 + db, "weights": "equal"}
        return Scenario(**sizes, **layout).draw(drops, seed)
    direct = normal(rng, drops, 1, 1, users, antennas) * 10 ** (db / 20)
    return Problem(MatrixChannel(direct=direct), power=1.0, noise=1.0)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, *(pytest.param(x, marks=pytest.mark.slow) for x in range(4, 16))]
)
@pytest.mark.sweep
def test_three_rules_of_constraints(seed):
    problem = crowded(seed)
    fairest = Joint()(problem.replace(objective=MaxMin())).value
    tight, loose = (problem.replace(constraints=[MinRate(x * fairest.median().item())]) for x in (0.9, 0.5))
    one, three, looser = Joint()(tight), Joint(starts=3)(tight), Joint()(loose)
    assert one.feasible[fairest >= tight.constraints[0].rate].all()
    assert three.feasible[one.feasible].all()
    assert (three.value >= one.value)[one.feasible].all()
    assert looser.feasible[one.feasible].all()
    assert looser.value[one.feasible].sum() >= 0.98 * one.value[one.feasible].sum()


@pytest.mark.parametrize("objective", [None, MaxMin(), MinPower(-3)], ids=repr)
@pytest.mark.parametrize("hardware", [Hardware(), Hardware(1, 3)], ids=["ideal", "coarse"])
def test_more_starts_never_lose(objective, hardware):
    problem = crowded(5).replace(objective=objective, hardware=hardware)
    values = [Joint(starts=n)(problem).value * (1 if problem.objective.budgeted else -1) for n in (1, 2, 5)]
    for fewer, more in itertools.pairwise(values):
        assert ((more >= fewer - 1e-5 * fewer.abs()) | (more == fewer)).all()


def test_the_sum_rate_above_a_floor_reaches_a_search_in_the_dual_uplink():
    rng, power = np.random.default_rng(7), 10.0
    H, best = normal(rng, 6, 3, 2) * 10**1.5, np.zeros(6)
    for drop, h in enumerate(H):
        q = np.exp(4 * rng.standard_normal((20000, 3)))
        q *= power / q.sum(1, keepdims=True)
        inverse = np.linalg.inv(np.eye(2) + np.einsum("km,tk,kn->tmn", h.conj(), q, h))
        rates = -np.log2(1 - q * np.einsum("km,tmn,kn->tk", h, inverse, h.conj()).real)
        best[drop] = (rates.sum(1) * (rates.min(1) >= 1)).max()
    problem = Problem(
        MatrixChannel(direct=H[:, None, None]), power=power, noise=1.0, constraints=[MinRate(1)]
    )
    found = Joint()(problem)
    assert best.min() > 3
    assert ((found.value * found.feasible).numpy() >= 0.95 * best).all()


def searched(log):
    return sum(drops for (stage, *_), drops in log.items() if stage == "free W")


@pytest.mark.parametrize("weights", [1.0, [[1, 0.2], [0.5, 0]]], ids=["equal", "unequal"])
def test_prices_on_the_weights_do_as_well_as_a_free_search(weights):
    problem = Scenario().draw(48, seed=2).replace(weights=weights)
    with logging_engines() as ran:
        priced = Joint()(problem.replace(constraints=[MinRate(3.5)]))
    with logging_engines() as ran_free:
        free = Joint()(problem.replace(constraints=[SameFloor(3.5)]))
    assert searched(ran) < searched(ran_free) / 3
    assert priced.feasible[free.feasible].all()
    rates = problem.rates(priced.W, priced.theta, priced.d)
    assert torch.equal(((rates >= 3.5) | (problem.weights == 0)).flatten(1).all(1), priced.feasible)
    torch.testing.assert_close(priced.value, problem.weigh(rates))
    assert priced.value[free.feasible].sum() > 0.998 * free.value[free.feasible].sum()


def test_the_prices_never_see_the_true_channel():
    problem, truth = (Scenario().draw(8, seed).replace(constraints=[MinRate(3.5)]) for seed in (2, 3))
    assert torch.equal(Joint()(problem, truth=truth).W, Joint()(problem).W)


def test_targets_that_only_another_surface_meets_stay_on_the_kernels():
    problem = Scenario(users=3).draw(6, seed=3).replace(objective=MinPower(8))
    assert not Joint()(problem, "none").feasible.all()
    with logging_engines() as ran:
        assert Joint()(problem).feasible.all()
    assert {engine for _, engine, _ in ran} == {"compiled"}


def test_a_band_that_squints_is_ascended_again_once_it_serves_other_users(monkeypatch):
    band = Scenario(subcarriers=8, bandwidth_mhz=20, power_dbm=50, squint=True).draw(16, seed=2)
    twice = Joint()(band).value.view(16, 8).mean(1)
    monkeypatch.setattr("fimtorch.solvers.stages.members.CLEAR_GAIN", np.inf)
    once = Joint()(band).value.view(16, 8).mean(1)
    assert (twice >= once).all()
    assert (twice > 1.01 * once).any()


def test_a_missed_drop_gets_the_design_that_misses_least():
    problem = crowded(3)
    fairest = Joint()(problem.replace(objective=MaxMin())).value
    found = Joint()(problem.replace(constraints=[MinRate(2 * fairest.max().item())]))
    assert (found.stop == Stop.NOT_FOUND).all()
    assert (found.rates.amin((1, 2)) >= 0.98 * fairest).all()


@pytest.mark.parametrize(
    ("solver", "problem"),
    [
        (Joint, Scenario(ny=10, nz=10, subcarriers=4, bandwidth_mhz=10).draw(2)),
        (BCD, Scenario().draw(8).replace(hardware=Hardware(max_slope=0.5))),
    ],
    ids=["a group", "a slope limit"],
)
def test_a_stage_that_was_cut_short_shows_in_the_verdict(solver, problem):
    short, long = solver(max_iterations=20)(problem), solver()(problem)
    assert long.converged.all()
    assert (short.stop == Stop.ITERATION_LIMIT).all()
    assert (short.iterations > 20).all()


def best_signs(terms):
    """Only N + 1 directions give different signs to the terms' projections."""
    edges = np.sort((np.angle(terms) + np.pi / 2) % np.pi)
    directions = (edges + np.append(edges[1:], edges[0] + np.pi)) / 2
    return np.abs(np.sign((terms * np.exp(-1j * directions[:, None])).real) @ terms).max()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_one_link_with_one_bit_reaches_the_exact_optimum(engine):
    rng, drops, elements = np.random.default_rng(11), 24, 20
    direct, G, hr = (
        normal(rng, drops, 1, 1, 1, 1),
        normal(rng, drops, 1, elements, 1),
        normal(rng, drops, 1, 1, elements),
    )
    exact = (
        np.array([best_signs(x) for x in np.column_stack([direct.ravel(), G[:, 0, :, 0] * hr[:, 0, 0]])]) ** 2
    )
    problem = Problem(MatrixChannel(direct=direct, G=G, hr=hr), power=0.1, noise=1.0, hardware=Hardware(1))
    loss_db = 10 * np.log10(0.1 * exact / (2 ** Joint(engine=engine)(problem).wsr.numpy() - 1))
    assert -1e-6 < loss_db.min() <= loss_db.max() < 0.05


def test_a_band_with_one_bit_beats_plain_rounding_at_any_common_phase():
    alone = {"stations": [[0, 200, 30]], "user_centres": [[0, 280, 30]], "users": 1, "antennas": 1}
    band = Scenario(**alone, subcarriers=4, bandwidth_mhz=2, direct_exponent=9, weights="equal").draw(6)
    ideal, coarse = Joint()(band, "ris"), band.replace(hardware=Hardware(1))
    turned = (ideal.theta * np.exp(1j * x) for x in np.linspace(0, np.pi, 16, endpoint=False))
    rounded = torch.stack([band.wsr(ideal.W, x.real.sign()).view(6, 4).mean(1) for x in turned]).amax(0)
    assert Joint()(coarse, "ris").wsr.mean() >= 0.995 * rounded.mean()
