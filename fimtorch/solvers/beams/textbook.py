"""Textbook beamformers for a fixed surface, in √W. Each is differentiable in all its inputs."""

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import check_integer
from fimtorch.model.feasible import in_watts, limit_power
from fimtorch.model.problem import Problem, Surface
from fimtorch.model.rates import served
from fimtorch.model.tensors import abs2, floor
from fimtorch.solvers.bcd import beams as block
from fimtorch.solvers.bcd.wmmse import Receivers

LEAST_MULTIPLIER = 1e-12  # of the trace, so that the matrix is never singular


def _unit_channel(problem: Problem, theta: Surface, d: Surface | None) -> Complex[Tensor, "B L U M"]:
    scale = floor(problem.power).sqrt()[:, :, None] * problem.noise.flatten(1).rsqrt()[:, None]
    return (problem.channel(theta, d).flatten(2, 3) * scale[..., None]).to(torch.complex128)


def maximum_ratio(problem: Problem, theta: Surface, d: Surface | None = None) -> Complex[Tensor, "B L K M"]:
    """W[b,k] ∝ conj(h[b,b,k]), with equal powers.

    Examples:
        >>> W = fimtorch.maximum_ratio(problem, best.theta, best.d)
    """
    return in_watts(
        block.equal_powers(served(_unit_channel(problem, theta, d)).conj().resolve_conj()), problem.power
    ).to(problem.theta0)


def zero_forcing(problem: Problem, theta: Surface, d: Surface | None = None) -> Complex[Tensor, "B L K M"]:
    """The pseudo-inverse of each cell's own channels, with equal powers.

    Examples:
        >>> W = fimtorch.zero_forcing(problem, best.theta, best.d)
    """
    return in_watts(block.zero_forcing(_unit_channel(problem, theta, d)), problem.power).to(problem.theta0)


def wmmse(
    problem: Problem, theta: Surface, d: Surface | None = None, iterations: int = 30
) -> Complex[Tensor, "B L K M"]:
    """Equations (21) to (26), repeated from zero forcing: the WMMSE of Shi, Razaviyayn, Luo and He (2011).

    Examples:
        >>> W = fimtorch.wmmse(problem, best.theta, best.d, iterations=20)
    """
    check_integer("iterations", iterations, 0)
    channel = _unit_channel(problem, theta, d)
    beams = block.zero_forcing(channel)
    for _ in range(iterations):
        beams = _update(channel, Receivers.optimal(channel, beams, problem.weights.flatten(1).double()))
    return in_watts(beams, problem.power).to(problem.theta0)


def _update(channel: Complex[Tensor, "B L U M"], receivers: Receivers) -> Complex[Tensor, "B L K M"]:
    """The gradient of eigenvectors fails at repeated eigenvalues, so they only find μ.

    One Newton step from there changes nothing but gives μ its gradient.
    """
    covariance, target = block.normal_equations(channel, receivers)
    eye = torch.eye(channel.shape[3], dtype=channel.dtype, device=channel.device)
    with torch.no_grad():
        multiplier = block.solve_within_budget(covariance, target)[1]
        least = (LEAST_MULTIPLIER * covariance.diagonal(dim1=2, dim2=3).real.sum(2)).clamp_min(1e-100)

    def solve(shift: Tensor, rows: Tensor) -> Tensor:
        return torch.linalg.solve(covariance + torch.maximum(shift, least)[..., None, None] * eye, rows.mT).mT

    beams = solve(multiplier, target)
    power = abs2(beams).sum((2, 3))
    derivative = 2 * (beams.conj() * solve(multiplier, beams)).real.sum((2, 3)).detach()
    step = torch.where(multiplier > least, (power - power.detach()) / floor(derivative), 0)
    beams = solve(multiplier + step, target)
    return beams + (limit_power(beams) - beams).detach()
