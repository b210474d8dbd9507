"""The beamformer block of the paper's algorithm, equations (24) to (26)."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.rates import served
from fimtorch.model.tensors import abs2, floor
from fimtorch.solvers.bcd.wmmse import Receivers

NEWTON_STEPS, FIRST_GUESSES = 5, 40
NULL_EIGENVALUE = 1e-14  # relative to the largest
EIGH_AT_ONCE = 15_000  # matrices; users of CUDA report failures in larger batches


def equal_powers(beams: Complex[Tensor, "B L K M"]) -> Complex[Tensor, "B L K M"]:
    """The same directions, sharing unit power."""
    return beams * floor(beams.shape[2] * abs2(beams).sum(3)).rsqrt()[..., None]


def zero_forcing(channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B L K M"]:
    """The paper's start: zero forcing within each cell, with equal powers."""
    return equal_powers(torch.linalg.pinv(served(channel)).mT)


def power_multiplier(values: Float[Tensor, "B L M"], energy: Float[Tensor, "B L M"]) -> Float[Tensor, "B L"]:
    """The least μ ≥ 0 with Σ energy / (values + μ)² ≤ 1, equation (26).

    The power to the exponent −1/2 is concave and nearly linear in μ, so a Newton step from anywhere is
    a lower bound. The best from many guesses is so near that a fixed count of steps serves.
    """
    guesses = torch.logspace(-14, 0, FIRST_GUESSES, dtype=values.dtype, device=values.device)
    least = (energy.sqrt() - values).amax(2, keepdim=True).clamp_min(0)
    multiplier = least.addcmul(energy.sum(2, keepdim=True).sqrt(), guesses)
    for _ in range(NEWTON_STEPS):
        shifted = values[:, :, None] + multiplier[..., None]
        parts = energy[:, :, None] / shifted.square()
        power = parts.sum(3)
        multiplier = multiplier.addcdiv(power**1.5 - power, floor((parts / shifted).sum(3)))
        multiplier = (multiplier if multiplier.shape[2] == 1 else multiplier.amax(2, True)).maximum(least)
    return multiplier[..., 0]


def normal_equations(
    channel: Complex[Tensor, "B L U M"], receivers: Receivers
) -> tuple[Complex[Tensor, "B L M M"], Complex[Tensor, "B L K M"]]:
    """S and ω·u·v·h^H of equation (25)."""
    gain = (receivers.mse_weight * receivers.decoder).view(len(channel), channel.shape[1], -1, 1)
    return channel.mH @ (receivers.interference_cost[:, None, :, None] * channel), served(
        channel
    ).conj() * gain


def solve_within_budget(
    covariance: Complex[Tensor, "B L M M"], target: Complex[Tensor, "B L K M"]
) -> tuple[Complex[Tensor, "B L K M"], Float[Tensor, "B L"]]:
    """(S + μI)⁻¹·target, and the least μ that keeps it within unit power."""
    parts = [torch.linalg.eigh(x) for x in covariance.split(max(1, EIGH_AT_ONCE // covariance.shape[1]))]
    values, vectors = (torch.cat(x) for x in zip(*parts, strict=True))
    # With more antennas than users S is singular, and its null space holds only rounding error.
    live = values > floor(NULL_EIGENVALUE * values[..., -1:])
    values, target = torch.where(live, values, 1), (target @ vectors.conj()) * live[:, :, None]
    multiplier = power_multiplier(values, abs2(target).sum(2))
    return (target / (values + multiplier[..., None])[:, :, None]) @ vectors.mT, multiplier


def update_beams(channel: Complex[Tensor, "B L U M"], receivers: Receivers) -> Complex[Tensor, "B L K M"]:
    """w = ω·u·v·(S + μI)⁻¹·h^H, equation (25), within unit power."""
    return solve_within_budget(*normal_equations(channel, receivers))[0]
