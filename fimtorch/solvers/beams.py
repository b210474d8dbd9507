"""The beamformer block of the paper's algorithm, equations (24) to (26)."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.rates import served
from fimtorch.model.tensors import abs2, drops_innermost, floor, total
from fimtorch.solvers.wmmse import Receivers

NEWTON_STEPS = 12
NULL_EIGENVALUE = 1e-14  # relative to the largest


def zero_forcing(channel: Complex[Tensor, "B L U M"]) -> Complex[Tensor, "B L K M"]:
    """The paper's start: zero forcing within each cell, with equal powers."""
    beams = torch.linalg.pinv(served(channel)).mT
    return beams * floor(beams.shape[2] * total(abs2(beams), 3)).rsqrt()[..., None]


def power_multiplier(values: Float[Tensor, "B L M"], energy: Float[Tensor, "B L M"]) -> Float[Tensor, "B L"]:
    """The least μ ≥ 0 with Σ energy / (values + μ)² ≤ 1, equation (26).

    The power to the exponent −1/2 is concave and nearly linear in μ, so Newton's method climbs to
    the root from any lower bound in a few steps. A fixed count needs no synchronisation.
    """
    multiplier = (energy.sqrt() - values).amax(2).clamp_min(0)
    values, energy, multiplier = map(drops_innermost, (values, energy, multiplier))
    for _ in range(NEWTON_STEPS):
        shifted = values + multiplier[..., None]
        parts = energy / shifted.square()
        power = total(parts, 2)
        step = power * (power.sqrt() - 1) / floor(total(parts / shifted, 2))
        multiplier = (multiplier + step).clamp_min(0)
    return multiplier


def update_beams(channel: Complex[Tensor, "B L U M"], receivers: Receivers) -> Complex[Tensor, "B L K M"]:
    """w = ω·u·v·(S + μI)⁻¹·h^H, equation (25), within unit power."""
    conjugate = channel.conj().resolve_conj()
    values, vectors = torch.linalg.eigh((conjugate * receivers.price[:, None, :, None]).mT @ channel)
    gain = (receivers.mse_weight * receivers.decoder).view(len(channel), channel.shape[1], -1, 1)
    target = (served(conjugate) * gain) @ vectors.conj()
    # With more antennas than users S is singular, and its null space holds only rounding error.
    live = values > floor(NULL_EIGENVALUE * values[..., -1:])
    values, target = torch.where(live, values, 1), target * live[:, :, None]
    multiplier = power_multiplier(values, total(abs2(target), 2))
    return drops_innermost((target / (values + multiplier[..., None])[:, :, None]) @ vectors.mT)
