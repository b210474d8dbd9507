import numpy as np
import oracle
import pytest
import torch
from helpers import as_matrices, changed, random_design, small, uneven

from fimtorch import InputError, Problem

pytestmark = pytest.mark.shapes


def test_channel_and_rates_match_the_loops():
    problem = uneven()
    W, theta, d = random_design(problem)
    for i in range(len(problem)):
        design = theta[i].numpy(), d[i].numpy()
        np.testing.assert_allclose(
            problem.channel(theta, d)[i], oracle.channel(problem, i, *design), rtol=1e-10
        )
        np.testing.assert_allclose(
            problem.rates(W, theta, d)[i], oracle.rates(problem, i, W[i].numpy(), *design), rtol=1e-9
        )


def test_matrix_form_is_the_flat_surface():
    problem = uneven()
    W, theta, _ = random_design(problem)
    torch.testing.assert_close(as_matrices(problem).wsr(W, theta), problem.wsr(W, theta))


def test_wsr_is_differentiable_in_the_design_and_the_channel():
    problem = small(1, ny=2)
    arrays = problem.channel.arrays()
    scales = [x.abs().max() for x in arrays.values()]

    def wsr(W, theta, d, *values):
        scaled = {name: x * scale for name, x, scale in zip(arrays, values, scales, strict=True)}
        return changed(problem, **scaled).wsr(W, theta, d)

    inputs = [*random_design(problem), *(x / scale for x, scale in zip(arrays.values(), scales, strict=True))]
    assert torch.autograd.gradcheck(wsr, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_single_precision_holds_at_real_path_losses():
    problem = small(noise_dbm=-110, gain_at_1m_db=-45)
    design = random_design(problem)
    single = problem.replace(channel=problem.channel.replace().float())
    assert single.channel.direct.dtype == torch.complex64
    wsr = single.wsr(design[0], design[1], design[2].float())
    torch.testing.assert_close(wsr.double(), problem.wsr(*design), rtol=1e-4, atol=0)


def test_module_casts_keep_imaginary_parts():
    channel = small().channel
    direct = channel.direct.clone()
    torch.testing.assert_close(channel.to(torch.float32).to(torch.float64).direct, direct, rtol=1e-6, atol=0)


def test_an_array_can_be_a_parameter():
    problem = small()
    problem = changed(problem, in_azimuth=torch.nn.Parameter(problem.channel.in_azimuth))
    problem.wsr(*random_design(problem)).sum().backward()
    (parameter,) = problem.channel.parameters()
    assert parameter.grad.abs().min() > 0


def test_a_gradient_asked_of_a_copy_is_not_asked_of_the_original():
    problem = small()
    copy = problem.replace()
    for name in ("power", "noise", "weights"):
        getattr(copy, name).requires_grad_()
        assert not getattr(problem, name).requires_grad


def test_shapes_are_checked_by_name():
    problem = small()
    with pytest.raises(InputError, match=r"bs_angle: found shape \[4, 2, 1\], expected \[B=4, L=2, Q=2\]"):
        changed(problem, bs_angle=problem.channel.bs_angle[..., :1])
    with pytest.raises(InputError, match=r"power: found shape \[3\]"):
        Problem(problem.channel, power=torch.ones(3), noise=1.0)
