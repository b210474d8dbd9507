"""Line 5 of Algorithm 3: the beamformers, equations (24) to (26)."""

from collections.abc import Callable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.bcd.wmmse import Receivers
from fimtorch.model.feasible import limit_power
from fimtorch.model.rates import served
from fimtorch.model.tensors import abs2, floor, straight_through

Beams = Complex[Tensor, "B L K M"]
Matrices = Complex[Tensor, "B L M M"]

NEWTON_STEPS = 5  # on the multiplier μ
FIRST_GUESSES = 40  # of μ, in `by_eigenvectors`
FACTORED_GUESSES = 20  # of μ, in `by_factors`
LEAST_MULTIPLIER = 1e-13  # of the trace, so that the matrix is never singular
NULL_EIGENVALUE = 1e-14  # relative to the largest


def equal_powers(beams: Complex[Tensor, "B L K M"]) -> Complex[Tensor, "B L K M"]:
    """Scale the beamformers so that each base station's users share unit power equally."""
    return beams * floor(beams.shape[2] * abs2(beams).sum(3)).rsqrt()[..., None]


def zero_forcing(channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B L K M"]:
    """Return the paper's start: zero forcing within each cell, with equal powers."""
    return equal_powers(torch.linalg.pinv(served(channel)).mT)


def _least_multiplier(
    spent: Callable[[Tensor], tuple[Tensor, Tensor]], least: Tensor, most: Tensor, guesses: int
) -> Float[Tensor, "B L"]:
    """Return the least μ ≥ `least` that keeps unit power, equation (26).

    `spent(μ)` returns the power and −½ its slope. The power to the exponent −1/2 is concave and nearly
    linear in μ, so a Newton step from anywhere is a lower bound. The best from many guesses is so near
    that a fixed count of steps serves.
    """
    multiplier = least.addcmul(most, torch.logspace(-14, 0, guesses, dtype=most.dtype, device=most.device))
    for _ in range(NEWTON_STEPS):
        power, slope = spent(multiplier)
        multiplier = multiplier.addcdiv(power**1.5 - power, floor(slope))
        multiplier = (multiplier if multiplier.shape[2] == 1 else multiplier.amax(2, True)).maximum(least)
    return multiplier[..., 0]


def power_multiplier(values: Float[Tensor, "B L M"], energy: Float[Tensor, "B L M"]) -> Float[Tensor, "B L"]:
    """Return the least μ ≥ 0 with Σ energy / (values + μ)² ≤ 1."""

    def spent(multiplier: Tensor) -> tuple[Tensor, Tensor]:
        shifted = values[:, :, None] + multiplier[..., None]
        parts = energy[:, :, None] / shifted.square()
        return parts.sum(3), (parts / shifted).sum(3)

    least = (energy.sqrt() - values).amax(2, keepdim=True).clamp_min(0)
    return _least_multiplier(spent, least, energy.sum(2, keepdim=True).sqrt(), FIRST_GUESSES)


def normal_equations(
    channel: Complex[Tensor, "B L U M"], receivers: Receivers
) -> tuple[Complex[Tensor, "B L M M"], Complex[Tensor, "B L K M"]]:
    """Return the matrix S and the right-hand sides ω·u·v·h^H of equation (25)."""
    gain = (receivers.mse_weight * receivers.decoder).view(len(channel), channel.shape[1], -1, 1)
    covariance = channel.mH @ (receivers.interference_cost[:, None, :, None] * channel)
    return covariance, served(channel).conj() * gain


def by_eigenvectors(covariance: Matrices, target: Beams) -> tuple[Beams, Float[Tensor, "B L"]]:
    """Return (S + μI)⁻¹·target and the least μ that keeps it within unit power. This is faster on a CPU."""
    values, vectors = torch.linalg.eigh(covariance)
    # With more antennas than users S is singular, and its null space holds only rounding error.
    live = values > floor(NULL_EIGENVALUE * values[..., -1:])
    values = torch.where(live, values, 1)
    target = (target @ vectors.conj()) * live[:, :, None]
    multiplier = power_multiplier(values, abs2(target).sum(2))
    return (target / (values + multiplier[..., None])[:, :, None]) @ vectors.mT, multiplier


def _least_shift(covariance: Matrices) -> Float[Tensor, "B L"]:
    """Return the least μ at which S + μI is safe to factor."""
    return (LEAST_MULTIPLIER * covariance.diagonal(dim1=2, dim2=3).real.sum(2)).clamp_min(1e-100)


def _shifted(
    covariance: Matrices, target: Beams, multiplier: Float[Tensor, "B L G"]
) -> tuple[Tensor, Tensor]:
    """Return, for each μ, the beamformers as columns, and those divided by the Cholesky factor once more."""
    eye = torch.eye(target.shape[3], device=target.device)
    divide = torch.linalg.solve_triangular
    lower = torch.linalg.cholesky_ex(covariance[:, :, None] + multiplier[..., None, None] * eye).L
    columns = divide(lower.mH, divide(lower, target.mT[:, :, None], upper=False), upper=True)
    return columns, divide(lower, columns, upper=False)


def by_factors(covariance: Matrices, target: Beams) -> tuple[Beams, Float[Tensor, "B L"]]:
    """Solve as `by_eigenvectors` does, by Cholesky factors. Unlike `eigh`, they never stall a GPU's host."""

    def spent(multiplier: Tensor) -> tuple[Tensor, Tensor]:
        power, slope = (abs2(x).sum((3, 4)) for x in _shifted(covariance, target, multiplier))
        return power, slope

    least = _least_shift(covariance)[..., None]
    most = abs2(target).sum((2, 3)).sqrt()[..., None]
    multiplier = _least_multiplier(spent, least, most, FACTORED_GUESSES)
    columns, _ = _shifted(covariance, target, multiplier[..., None])
    return limit_power(columns[:, :, 0].mT.contiguous()), multiplier


def update_beams(channel: Complex[Tensor, "B L U M"], receivers: Receivers) -> Beams:
    """Return w = ω·u·v·(S + μI)⁻¹·h^H, equation (25), within unit power. The result is differentiable."""
    covariance, target = normal_equations(channel, receivers)
    with torch.no_grad():
        solve = by_eigenvectors if channel.is_cpu else by_factors
        beams, multiplier = solve(covariance, target)
    if not target.requires_grad and not covariance.requires_grad:
        return beams

    # The gradient of eigenvectors fails at repeated eigenvalues. A Newton step in μ from the root changes
    # nothing, but gives μ its gradient.
    least = _least_shift(covariance.detach())
    shift = torch.maximum(multiplier, least)[..., None]
    power, slope = (abs2(x).sum((3, 4)) for x in _shifted(covariance, target, shift))
    step = (power - power.detach()) / floor(2 * slope.detach()) * (multiplier > least)[..., None]
    columns, _ = _shifted(covariance, target, shift + step)
    return straight_through(beams, columns[:, :, 0].mT)
