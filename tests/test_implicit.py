"""Gradients through a solved design, against finite differences."""

import runpy

import pytest
import torch
from helpers import ROOT, changed, small

import fimtorch
from fimtorch import InputError, Joint

pytestmark = pytest.mark.filterwarnings("ignore:gradient")
STEP = 1e-4


def disturbed(truth, size):
    """Each drop's direct links, moved by its `size` in a fixed direction."""
    direct = truth.channel.direct
    way = torch.randn(direct.shape, dtype=direct.dtype, generator=torch.Generator().manual_seed(3))
    return changed(truth, direct=direct + size.view(-1, 1, 1, 1, 1) * way * direct.abs())


@pytest.mark.parametrize(
    ("scheme", "changes"),
    [
        ("fim", {}),
        ("ris", {}),
        ("fim", {"objective": fimtorch.ProportionalFair()}),
        pytest.param("fim", {"groups": 2}, marks=pytest.mark.slow),
    ],
)
def test_the_true_rate_s_gradient_in_the_estimate(scheme, changes):
    truth = small(20, seed=4).replace(**changes)
    solver, size = Joint(gradient="implicit", tolerance=1e-7), torch.full((20,), 0.2, dtype=torch.float64)
    found = solver(disturbed(truth, size.requires_grad_()), scheme, truth=truth)
    (gradient,) = torch.autograd.grad(found.wsr.sum(), size)
    with torch.no_grad():  # from the same optimum, since a new search may end at another
        up, down = (
            solver(disturbed(truth, size + x), scheme, truth=truth, start=found).wsr for x in (STEP, -STEP)
        )
    expected, gradient = (truth.groups.average(x) for x in ((up - down) / (2 * STEP), gradient))
    assert torch.isclose(gradient, expected, rtol=0.02, atol=1e-5).double().mean() >= 0.9


def test_one_user_s_beam_turns_with_its_channel():
    """W is maximum-ratio transmission, whose powers per antenna have a closed form."""
    h = torch.randn(3, 1, 1, 1, 4, dtype=torch.complex128, requires_grad=True)
    found = Joint(gradient="implicit")(fimtorch.Problem(fimtorch.MatrixChannel(direct=h), power=2, noise=1))
    exact = 2 * h.abs().square() / h.abs().square().sum(4, keepdim=True)
    gradients = (torch.autograd.grad(x[..., 0].sum(), h)[0] for x in (found.W.abs().square(), exact))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-7)


def test_a_sounding_is_differentiable_in_its_pilots():
    def sounded(angles):
        return fimtorch.Pilots(3).sound(small(1), "ris", theta=torch.exp(1j * angles)).channel.sounded * 1e5

    assert torch.autograd.gradcheck(sounded, torch.rand(3, 6, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize(
    "changes", [{"constraints": [fimtorch.MinRate(1)]}, {"objective": fimtorch.MaxMin()}]
)
def test_what_is_not_smooth_is_refused(changes):
    with pytest.raises(InputError, match="implicit has no method"):
        Joint(gradient="implicit")(small().replace(**changes))


@pytest.mark.slow
def test_the_example_s_estimator_learns():
    before, after = runpy.run_path(str(ROOT / "examples" / "learned_estimator.py"))["main"](20)
    assert after > 1.02 * before
