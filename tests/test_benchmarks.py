"""The example of semidefinite relaxation, and the study that draws the benchmarks."""

import itertools
import sys

import numpy as np
import pytest
import torch
import yaml
from helpers import as_matrices, assert_feasible, cells, random_design, small, uneven

import fimtorch
from examples.sdr import SDR, relax, weighted_mse
from fimtorch import InputError, InputWarning
from fimtorch.files import CONF


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_reaches_the_optimum_of_a_grid(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((4, 4, 2)) @ [1, 1j]
    cost = root @ root.conj().T
    grid = np.exp(1j * np.array(list(itertools.product(*[np.linspace(0, 2 * np.pi, 48)] * 3, [0]))))
    x = np.append(relax(cost, 100, rng), 1)
    np.testing.assert_allclose(abs(x), 1)
    assert (x.conj() @ cost @ x).real <= 1.005 * (grid.conj() * (grid @ cost.T)).sum(1).real.min()


def test_its_cost_has_the_gradient_of_the_rate():
    problem = uneven()
    W, theta, d = random_design(problem)
    cost = weighted_mse(problem, W, theta, d)
    x = torch.cat([theta.requires_grad_(), torch.ones(2, 1)], 1)
    (of_cost,) = torch.autograd.grad(torch.einsum("bn,bnm,bm->", x.conj(), cost, x).real, theta)
    (of_rate,) = torch.autograd.grad(problem.wsr(W, theta, d).sum(), theta)
    torch.testing.assert_close(of_cost, -np.log(2) * of_rate)


def test_one_user_gets_every_path_in_phase():
    problem = as_matrices(small(2, **cells(1), users=1, antennas=1, noise_dbm=-60))
    channel = problem.channel
    amplitude = channel.direct.abs().flatten() + (channel.hr[:, 0, 0] * channel.G[:, 0, :, 0]).abs().sum(1)
    expected = torch.log2(1 + amplitude.square() / 1e-9)
    torch.testing.assert_close(SDR(tolerance=1e-5)(problem).wsr, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("scheme", ["fim", "random_phase", "none"])
def test_its_rounds_never_lose(scheme):
    problem = small(2)
    solution = SDR(rounds=3)(problem, scheme, history=True)
    assert_feasible(problem, solution, scheme)
    assert solution.history.diff().min() > -1e-9
    assert solution.d.any() == (scheme != "none")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small().replace(objective=fimtorch.MaxMin()), "MaxMin"),
        (lambda: small(coupling="dipole"), "coupling"),
        (lambda: small(subcarriers=2), "groups"),
        (lambda: fimtorch.Transmit().draw(2), "TransmitChannel"),
    ],
)
def test_it_refuses_what_it_would_get_wrong(make, message):
    with pytest.raises(InputError, match=f"SDR: .*{message}"):
        SDR()(make())


def curves_of_the_study():
    """Run the shipped study at one small size."""
    study = yaml.safe_load((CONF / "studies" / "benchmarks.yaml").read_text(encoding="utf-8"))
    study["sweep"]["steps"] = {2: {"scenario.ny": 1}}
    rows = fimtorch.run_study(study, "drops=1", "check_with_joint=false", out="out")
    return [row["curve"] for row in rows if row["plot"] == "time"]


def test_the_study_says_what_a_plain_install_leaves_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "examples.sdr")
    monkeypatch.delattr("examples.sdr", raising=False)
    with pytest.warns(InputWarning, match="leaves out the curve Semidefinite relaxation.*cvxpy"):
        assert curves_of_the_study() == ["Joint", "Joint, best of 64 starts", "BCD", "Particle swarm"]


@pytest.mark.slow
def test_the_study_has_the_relaxation_where_cvxpy_is():
    assert curves_of_the_study()[4:] == ["Semidefinite relaxation"]


def test_a_study_needs_a_curve_that_can_be_solved():
    with pytest.raises(InputError, match=r"no curve can be solved; cannot import absent\.Solver"):
        fimtorch.run_study(
            {"curves": [{"optional": True, "set": {"solver._target_": "absent.Solver"}}]}, out="out"
        )
