"""Rate splitting shares the common rate as the objective and the constraints ask."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import configure, small
from scipy.optimize import minimize

import fimtorch
from fimtorch import InputError, InputWarning, Joint, MinRate, RateSplitting
from fimtorch.studies.config.settings import make_source

pytestmark = pytest.mark.filterwarnings("error::fimtorch.InputWarning")


class Weakest(RateSplitting):
    def of(self, x):
        return x.smallest(x.rates[:, 0, :-1])


class FirstUser(fimtorch.Constraint):
    def slack(self, x):
        return x.rates[:, 0, :1] - 2


class StatedFirstUser(FirstUser):
    def least_rates(self, x):
        return 2.0 * (torch.arange(x.weights.shape[2]) == 0)


def one_cell(drops, users, seed=0, **options):
    rng, shape = np.random.default_rng(seed), (drops, 1, 1, users, 2)
    h = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * np.geomspace(0.7, 0.4, users)[:, None]
    return fimtorch.Problem(fimtorch.MatrixChannel(direct=h), power=10, noise=1, **options)


def private_and_common(h, W):
    """Each user's rates for its own stream and for the common one, at unit noise."""
    heard = abs(h @ W.T) ** 2
    total = 1 + heard[:, :-1].sum(1)
    return np.log2(total / (total - heard.diagonal())), np.log2(1 + heard[:, -1] / total)


@pytest.mark.parametrize("floor", [0, 0.25])
@pytest.mark.parametrize("utility", ["max_min", "sum_rate", "proportional_fair"])
def test_the_shares_are_those_of_a_convex_program(utility, floor):
    weights = np.array([1.0, 3, 2, 0.5])
    problem = one_cell(4, 4, weights=weights[None], objective=RateSplitting(utility))
    problem = problem.replace(constraints=[MinRate(floor)])
    W = torch.randn(4, 1, 5, 2, dtype=torch.complex128) * torch.tensor([1, 1, 1, 1, 12])[:, None]
    found = problem.rates(W, problem.theta0)[:, 0].numpy()
    for h, beams, ours in zip(problem.channel.direct[:, 0, 0].numpy(), W[:, 0].numpy(), found, strict=True):
        private, common = private_and_common(h, beams)
        rates = cp.Variable(4)
        goals = {"max_min": cp.min(rates), "sum_rate": weights @ rates}
        goal = goals.get(utility, weights @ cp.log(rates))
        limits = [rates >= private, rates >= floor, cp.sum(rates - private) <= common.min()]
        cp.Problem(cp.Maximize(goal), limits).solve(solver="CLARABEL")
        assert ours == pytest.approx(rates.value, abs=2e-3)


def most_for_the_weakest(h, starts=8):
    """By SLSQP, with the shares as variables of their own."""
    users, rng = len(h), np.random.default_rng(0)

    def slack(z):
        W, shares = z[: -users - 1].copy().view(complex).reshape(-1, 2), z[-users - 1 : -1]
        private, common = private_and_common(h, W)
        return np.r_[private + shares - z[-1], common - shares.sum(), shares, 10 - (abs(W) ** 2).sum()]

    firsts = (np.r_[rng.normal(size=4 * users + 4), np.zeros(users + 1)] for _ in range(starts))
    found = (minimize(lambda z: -z[-1], z, constraints={"type": "ineq", "fun": slack}) for z in firsts)
    return max(x.x[-1] for x in found if slack(x.x).min() > -1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("users", "seed"), [(2, 0), (3, 1), (5, 2)])
def test_max_min_reaches_a_search_over_the_shares_too(users, seed):
    problem = one_cell(8, users, seed)
    best = np.mean([most_for_the_weakest(h) for h in problem.channel.direct[:, 0, 0].numpy()])
    for objective in (RateSplitting("max_min"), Weakest()):
        found = Joint()(problem.replace(objective=objective))
        assert found.value.mean() == pytest.approx(best, rel=0.01)
        torch.testing.assert_close(found.value, found.rates.amin((1, 2)))


def test_a_subclass_gets_the_share_that_suits_it():
    problem = one_cell(6, 3)
    W, theta = torch.randn(6, 1, 4, 2, dtype=torch.complex128), problem.theta0
    own, fair, plain = (
        problem.replace(objective=x).rates(W, theta).amin((1, 2))
        for x in (Weakest(), RateSplitting("max_min"), RateSplitting())
    )
    torch.testing.assert_close(own, fair)
    assert own.mean() > 1.1 * plain.mean()
    with pytest.raises(InputError, match="utility: has no effect"):
        Weakest("max_min")


def test_a_command_names_the_utility():
    objective = make_source(
        configure("solve", "objective=rate_splitting", "objective.utility=max_min")
    ).objective
    assert (repr(objective), objective.label) == ("RateSplitting(utility='max_min')", "Smallest rate")
    assert repr(RateSplitting("sum_rate")) == "RateSplitting()"  # as earlier output folders have it


@pytest.mark.slow
def test_a_constraint_of_ones_own_uses_the_share_or_is_named():
    problem = one_cell(8, 3, weights=[[1, 1, 4.0]], objective=RateSplitting())
    with pytest.warns(InputWarning, match="FirstUser: .*least_rates"):
        unheard = Joint()(problem.replace(constraints=[FirstUser()]))
    stated = Joint()(problem.replace(constraints=[StatedFirstUser()]))
    ratio = (stated.value / unheard.value)[unheard.feasible]
    assert ratio.mean() > 0.99
    assert ratio.max() > 1.02


@pytest.mark.slow
def test_an_objective_that_no_way_of_sharing_suits_is_named():
    class Uneven(RateSplitting):
        def of(self, x):
            return (x.rates[:, 0, :3] + 1e-3).log().mul(torch.tensor([1, 0.1, 0.1])).sum(1).exp()

    with pytest.warns(InputWarning, match="Uneven: no built-in way"):
        Joint()(one_cell(8, 3, objective=Uneven()))


@pytest.mark.slow
@pytest.mark.parametrize(("floor", "seed"), [(1.5, 0), (0.5, 3)])
def test_under_a_floor_it_ends_where_a_longer_solve_does(floor, seed):
    problem = small(16, seed, ny=4, users=4, antennas=2, power_dbm=50, noise_dbm=-80)
    problem = problem.replace(objective=RateSplitting(), constraints=[MinRate(floor)])
    usual, longer = Joint()(problem), Joint(starts=3, tolerance=1e-4)(problem)
    both = usual.feasible & longer.feasible
    assert usual.value[both].mean() > 0.97 * longer.value[both].mean()
    assert usual.feasible.sum() >= longer.feasible.sum() - 1
