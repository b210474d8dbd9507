from dataclasses import replace

import pytest
import torch
from helpers import system_of

from fimtorch import CsiError, Scenario
from fimtorch.algorithms.joint.variables import start_allocation
from fimtorch.learning.moments import Expected, Moments, Uncertainty
from fimtorch.model.tensors import abs2, phasor

pytestmark = pytest.mark.shapes


def uncertain(drops):
    seen = Scenario(ny=6, nz=3).draw(drops)
    return replace(system_of(seen), posterior=CsiError(0.005).posterior(seen))


def test_the_moments_are_those_of_sampled_channels():
    system, samples = uncertain(16), 1000
    moments = Moments(system, Uncertainty.of(system), system.phases, system.shape)
    possible = system_of(replace(system.posterior, size=samples).members())
    channels = possible.links.effective(system.phases.repeat_interleave(samples, 0)).unflatten(0, (16, -1))
    assert (channels.mean(1) - moments.channel).norm() < 0.03 * moments.channel.norm()
    reflected = (moments.variance * abs2(moments.links.array).sum(3)[:, :, None]).sum(3)
    predicted = reflected + 4 * moments.uncertainty.direct_variance
    assert (channels.var(1).sum(3) / predicted).median() == pytest.approx(1, abs=0.15)


def test_the_expected_rate_s_gradient_is_autograd_s():
    system = uncertain(3)
    angle, shape = (
        system.phases.angle().requires_grad_(),
        (torch.rand_like(system.shape) - 0.5).requires_grad_(),
    )
    allocation = start_allocation(system).map(lambda x: x.clone().requires_grad_())
    moments = Moments(system, Uncertainty.of(system), phasor(angle), shape)
    expected = Expected(moments, system.weights, allocation)
    exact = torch.autograd.grad(expected.wsr.sum(), (angle, shape, *vars(allocation).values()))
    by, by_variance = expected.all_derivatives()
    mean, spread, by_shape, _ = moments.element_terms(moments.links.path_gradient(by.channel), by_variance)
    torch.testing.assert_close((-(mean + spread).imag, by_shape, *vars(by.allocation).values()), exact)
