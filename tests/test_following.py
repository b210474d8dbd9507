"""Limits on the antennas and energy efficiency, whose beamformers follow the channel for speed."""

import cvxpy
import numpy as np
import pytest
import torch
from helpers import as_matrices
from scipy.optimize import minimize_scalar

from fimtorch import AntennaPower, EnergyEfficiency, Joint, Scenario, Transmit
from fimtorch.solvers.engines import logging_engines

ALONE = {"stations": [[0, 200, 30]], "user_centres": [[0, 280, 30]], "users": 1, "ny": 4}


class SameLimit(AntennaPower):
    """A class of one's own takes the search with a free W."""


class SameEfficiency(EnergyEfficiency):
    pass


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize("dbm", [15, 24, 25.5])  # the limits bind alone, just so, and beside the budget
def test_one_user_reaches_the_convex_optimum_of_its_antennas(dbm, engine):
    problem, limit = Scenario(**ALONE).draw(4, seed=3), 10 ** (dbm / 10 - 3)
    with logging_engines() as ran:
        found = Joint(engine=engine)(problem.replace(constraints=[AntennaPower(dbm)]), "none")
    assert found.feasible.all()
    assert not any("free W" in stage for stage, *_ in ran)
    for gains, rate in zip(
        (problem.channel.direct.abs().flatten(1) / 1e-11**0.5).numpy(), found.wsr, strict=True
    ):
        w = cvxpy.Variable(4)
        best = cvxpy.Problem(cvxpy.Maximize(gains @ w), [w <= limit**0.5, cvxpy.norm(w) <= 1]).solve()
        assert rate.item() == pytest.approx(np.log2(1 + best**2), rel=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        Scenario(ny=6).draw(24, seed=4),
        Scenario(ny=6, users=1).draw(24, seed=4),  # the surface turns towards whichever antenna is cheap
        as_matrices(Scenario(ny=6, power_dbm=[30, 10]).draw(24, seed=4)),
    ],
    ids=["paper", "one user", "matrices"],
)
def test_prices_on_the_antennas_do_as_well_as_a_free_search(problem):
    priced, free = (Joint()(problem.replace(constraints=[x(24)])) for x in (AntennaPower, SameLimit))
    assert (priced.W.abs().square().sum(2) <= 10**-0.6).all()
    torch.testing.assert_close(priced.wsr, problem.wsr(priced.W, priced.theta, priced.d))
    assert priced.wsr.mean() > 0.995 * free.wsr.mean()
    assert (priced.wsr > 0.92 * free.wsr).all()


def test_a_station_without_power_stays_silent_under_prices():
    problem = Scenario(ny=4).draw(4).replace(power=torch.tensor([1.0, 0]), constraints=[AntennaPower(20)])
    found = Joint()(problem, history=True)
    assert found.feasible.all()
    assert not found.W[:, 1].any()
    torch.testing.assert_close(found.history[:, -1], found.wsr)


def test_one_user_spends_the_power_that_is_most_efficient():
    problem = Scenario(**ALONE).draw(4, seed=3)
    found = Joint()(problem.replace(objective=EnergyEfficiency()), "none")
    for snr, value in zip(problem.channel.direct_gain().flatten().numpy() / 1e-11, found.value, strict=True):
        best = minimize_scalar(lambda p, snr=snr: -np.log2(1 + snr * p) / (p / 0.4 + 1), bounds=(0, 1))
        assert value.item() == pytest.approx(-best.fun, rel=1e-3)


@pytest.mark.parametrize("holding_w", [0, 0.02, 1])
@pytest.mark.parametrize("scenario", [Scenario(ny=6), Transmit()], ids=["reflecting", "transmit"])
def test_a_fixed_cost_does_as_well_as_a_free_search(scenario, holding_w):
    problem = scenario.draw(24, seed=5).replace(objective=EnergyEfficiency(holding_w=holding_w))
    found, free = Joint()(problem), Joint()(problem.replace(objective=SameEfficiency(holding_w=holding_w)))
    torch.testing.assert_close(found.value, problem.value(found.W, found.theta, found.d))
    assert found.value.mean() > 0.995 * free.value.mean()
