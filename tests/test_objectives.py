"""The objectives beyond the sum rate, against convex programs and closed forms."""

import json
import math
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from channels import fading, random_family
from helpers import configure, small

from fimtorch import (
    BCD,
    Hardware,
    InputError,
    InputWarning,
    Joint,
    Learned,
    MatrixChannel,
    MaxMin,
    MinPower,
    Objective,
    Problem,
    ProportionalFair,
    Scenario,
    load_solution,
    run_study,
)  # fmt: skip
from fimtorch.cli.solve import solve
from fimtorch.model.schemes import SCHEMES

FAIR = [ProportionalFair(), MaxMin(), MinPower(3)]


def cone_program(h, sinr, budgets=None):
    """The least total power, or the least multiple of the budgets, that gives every user the SINR."""
    L, _, K, M = h.shape
    W = [cp.Variable((M, K), complex=True) for _ in range(L)]
    constraints = []
    for cell, k in np.ndindex(L, K):
        heard = cp.hstack([h[b, cell, k] @ W[b] for b in range(L)])
        others = [heard[j] for j in range(L * K) if j != cell * K + k]
        constraints.append(cp.norm(cp.hstack([*others, 1])) <= cp.real(heard[cell * K + k]) / math.sqrt(sinr))
    sizes = cp.hstack([cp.norm(x, "fro") for x in W])
    cost = cp.norm(sizes) if budgets is None else cp.max(sizes / np.sqrt(budgets))
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL) ** 2


def fixed_channel(L, K, M, drops=3):
    rng = np.random.default_rng(L + K + M)
    cross = torch.from_numpy(0.3 + 0.7 * np.eye(L))[..., None, None]
    return fading(rng, drops, L, L, K, M) * cross * torch.from_numpy(rng.uniform(0.3, 2, (drops, 1, L, K, 1)))


SIZES = pytest.mark.parametrize("sizes", [(1, 3, 4), (1, 3, 2), (2, 2, 4), (2, 2, 2), (3, 1, 1)])


@SIZES
@pytest.mark.parametrize("sinr_db", [-5, 2, 12])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_min_power_matches_a_cone_program(sizes, sinr_db):
    h = fixed_channel(*sizes)
    solution = Joint()(
        Problem(MatrixChannel(direct=1e-5 * h), power=1e-9, noise=1e-10, objective=MinPower(sinr_db))
    )
    expected = np.array([cone_program(x.numpy(), 10 ** (sinr_db / 10)) for x in h])
    assert solution.feasible.tolist() == np.isfinite(expected).tolist()
    np.testing.assert_allclose(solution.value, expected, rtol=1e-3)


@SIZES
@pytest.mark.parametrize("watts", [0.05, 300])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_max_min_matches_a_cone_program(sizes, watts):
    """Its SINR is within the budgets, and one that gives 0.3% more rate is not."""
    h, budgets = fixed_channel(*sizes), watts * np.array([1, 0.5, 2])[: sizes[0]]
    solution = Joint()(Problem(MatrixChannel(direct=h), power=budgets, noise=1.0, objective=MaxMin()))
    assert (solution.W.abs().square().sum((2, 3)).numpy() <= budgets * (1 + 1e-9)).all()
    for x, rate in zip(h, solution.rates.amin((1, 2)), strict=True):
        assert cone_program(x.numpy(), 2 ** (1.003 * rate.item()) - 1, budgets) > 1


def test_proportional_fair_on_orthogonal_users_matches_a_search():
    gains, weights = torch.tensor([0.3, 40.0]).double(), torch.tensor([[1.0, 2.0]]).double()
    problem = Problem(
        MatrixChannel(direct=gains.sqrt().diag().view(1, 1, 1, 2, 2)), power=1, noise=1, weights=weights
    )
    share = torch.linspace(0, 1, 10001).double()[:, None]
    best = (torch.log2(1 + gains * torch.cat([share, 1 - share], 1)) ** (weights / 3)).prod(1).max()
    assert Joint()(problem.replace(objective=ProportionalFair())).value.item() == pytest.approx(
        best.item(), rel=1e-4
    )


@pytest.mark.parametrize("objective", FAIR, ids=repr)
def test_each_objective_gains_from_each_freedom_and_beats_the_sum_rate_design(objective):
    plain = Scenario(ny=6, noise_dbm=-65, weights="equal").draw(12)
    problem, sign = plain.replace(objective=objective), 1 if objective.budgeted else -1
    means = {name: sign * Joint()(problem, name).value.log().mean() for name in SCHEMES}
    assert means["fim"] > max(means["ris"], means["random_shape"], means["random_phase"])
    assert min(means["ris"], means["random_shape"], means["random_phase"]) > means["none"]
    design = Joint()(plain)
    assert means["fim"] > sign * Joint()(problem, start=design).value.log().mean() - 0.02
    if objective.budgeted:
        assert means["fim"].exp() > 1.05 * problem.value(design.W, design.theta, design.d).log().mean().exp()


@pytest.mark.parametrize("objective", FAIR, ids=repr)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_far_from_the_papers_scenario(objective, seed):
    problem = random_family(seed, 3).replace(objective=objective)
    solution = Joint(max_iterations=60)(problem, history=True)
    assert all(x.isfinite().all() for x in (solution.W, solution.theta, solution.d, solution.rates))
    good = solution.feasible
    torch.testing.assert_close(
        problem.value(solution.W, solution.theta, solution.d)[good], solution.value[good]
    )
    assert solution.value[~good].isinf().all()


@pytest.mark.parametrize("objective", FAIR, ids=repr)
def test_users_without_weight_and_discrete_hardware(objective):
    problem = small(3, ny=13, weights=[[0, 1], [1, 2]]).replace(objective=objective, hardware=Hardware(2, 4))
    solution, rounded = Joint()(problem), Joint(discrete_search=False)(problem)
    assert (solution.rates[:, 0, 0] < 1e-6).all()
    assert (solution.rates.flatten(1)[:, 1:] > 0.01).all()
    assert (solution.theta**4 - 1).abs().max() < 1e-5
    assert ((solution.value / rounded.value).log().mean() > 0) == objective.budgeted


@pytest.mark.slow
def test_the_surface_brings_targets_within_reach():
    """Two one-antenna cells that hear each other only through the surface."""
    problem = small(6, users=1, antennas=1, ny=8, direct_exponent=30).replace(objective=MinPower(10))
    assert not Joint(max_iterations=0)(problem).feasible.all()
    assert Joint()(problem).feasible.all()


def test_an_objective_may_be_negative():
    class LogRates(Objective):
        def value(self, rates, power, weights):
            return (rates + 1e-12).log().sum((1, 2))

    problem = small(8, weights="equal", noise_dbm=-55)
    ours, fair = (Joint()(problem.replace(objective=x)).value for x in (LogRates(), ProportionalFair()))
    assert (ours < 0).all()
    assert (ours / 4).exp().mean() > 0.99 * fair.mean()


@pytest.mark.parametrize(("solver", "objective"), [(BCD, MaxMin()), (Learned, MinPower())])
def test_the_other_solvers_refuse_and_name_joint(solver, objective):
    with pytest.raises(InputError, match=rf"for {type(objective).__name__}\(.*\) use joint"):
        solver()(small().replace(objective=objective))


def test_drops_that_miss_their_targets_are_counted_and_left_out(capsys):
    overrides = [
        "objective=min_power",
        "objective.sinr_db=0",
        "scenario.users=1",
        "scenario.antennas=1",
        "scenario.ny=1",
    ]
    with pytest.warns(InputWarning, match="none has .* drops whose targets are not met"):
        solve(configure("solve", "solver=joint", "drops=24", "schemes=[ris,none]", *overrides))
    row, (ris, none) = (
        json.loads(Path("out/summary.json").read_text())["schemes"]["none"],
        map(load_solution, ("out/ris.npz", "out/none.npz")),
    )
    both = ris.feasible & none.feasible
    assert 0 < row["infeasible"] == (~none.feasible).sum() < 24
    assert row["mean"] == pytest.approx(10 * none.value[none.feasible].log10().mean() + 30)
    assert row["gain_over_ris_db"] == pytest.approx(10 * (ris.value / none.value)[both].log10().mean())
    assert "Transmit power dBm" in capsys.readouterr().out


def test_a_study_follows_each_objective():
    rows = [
        row
        for row in run_study("objectives", "drops=4", "scenario.ny=3", out="out")
        if row["plot"] and row["curve"] == "FIM"
    ]
    assert [row["axis"] for row in rows] == ["Gain over Rigid RIS (%)"] * 3 + [
        "Power saved over Rigid RIS (dB)"
    ]
    assert all(row["mean"] > 0 for row in rows)
