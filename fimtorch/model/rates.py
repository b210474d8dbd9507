"""Rates from effective channels and beamformers, equations (12) to (15). The noise has power 1."""

import math

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.model.tensors import abs2, contract, drops_innermost, total

NATS_PER_BIT = math.log(2)


def amplitudes(
    channel: Complex[Tensor, "B L U M"], beams: Complex[Tensor, "B L K M"]
) -> Complex[Tensor, "B L U K"]:
    """h[b,u]·W[b,k]: the amplitude of base station b's stream k at user u."""
    return contract(channel[:, :, :, None], beams[:, :, None], 4)


def served(x: Tensor) -> Tensor:
    """Select each base station's own users, which takes [B, L, U, ...] to [B, L, K, ...]."""
    return x.unflatten(2, (x.shape[1], -1)).diagonal(dim1=1, dim2=2).movedim(-1, 1)


def wanted(power: Float[Tensor, "B L U K"]) -> Bool[Tensor, "1 L U K"]:
    """Whether stream (b, k) is meant for user u."""
    _, cells, users, _ = power.shape
    eye = torch.eye(users, dtype=torch.bool, device=power.device)
    return eye.view(1, users, cells, -1).transpose(1, 2)


def signal_and_disturbance(
    power: Float[Tensor, "B L U K"],
) -> tuple[Float[Tensor, "B U"], Float[Tensor, "B U"]]:
    """Each user's wanted power, and its interference plus noise.

    The interference is summed, not found as total minus signal, which cancels at high SNR.
    """
    signal = served(power).diagonal(dim1=2, dim2=3).flatten(1)
    return drops_innermost(signal), total(total(power.masked_fill(wanted(power), 0), 1), 2) + 1


def rate(signal: Float[Tensor, "*S"], disturbance: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """log2(1 + SINR), in bit/s/Hz."""
    return torch.log1p(signal / disturbance) / NATS_PER_BIT


def user_rates(
    channel: Complex[Tensor, "B L U M"], beams: Complex[Tensor, "B L K M"]
) -> Float[Tensor, "B U"]:
    """Each user's rate in bit/s/Hz."""
    return rate(*signal_and_disturbance(abs2(amplitudes(channel, beams))))


def log2_det(matrix: Complex[Tensor, "*S R R"]) -> Float[Tensor, "*S"]:
    """Return log2 det of positive definite matrices by elimination, which on tiny ones far outruns LAPACK."""
    result = matrix[..., 0, 0].real.log2()
    while matrix.shape[-1] > 1:
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * (matrix[..., :1, 1:] / matrix[..., :1, :1].real)
        result = result + matrix[..., 0, 0].real.log2()
    return result


def covariances(received: Complex[Tensor, "B L UR KR"], antennas: int) -> Complex[Tensor, "B U U R R"]:
    """Return the covariance of each user's streams at each receiver's antennas: [drop, receiver, sender]."""
    blocks = (
        received.transpose(1, 2)
        .flatten(2)
        .unflatten(2, (-1, antennas))
        .unflatten(1, (-1, antennas))
        .transpose(2, 3)
    )
    return contract(blocks[..., :, None, :], blocks.conj()[..., None, :, :], 5)


def matrix_rate(own: Complex[Tensor, "*S R R"], others: Complex[Tensor, "*S R R"]) -> Float[Tensor, "*S"]:
    """log2 det(I + others + own) − log2 det(I + others)."""
    disturbance = others + torch.eye(own.shape[-1], device=own.device)
    return (log2_det(disturbance + own) - log2_det(disturbance)).clamp_min(0)


def matrix_rates(heard: Complex[Tensor, "B U U R R"]) -> Float[Tensor, "B U"]:
    """Return each user's rate in bit/s/Hz, from the result of `covariances`."""
    is_other = 1 - torch.eye(heard.shape[1], device=heard.device)[..., None, None]
    return matrix_rate(heard.diagonal(dim1=1, dim2=2).movedim(-1, 1), total(heard * is_other, 2))
