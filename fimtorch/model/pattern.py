"""The power that a design radiates towards each direction."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer
from fimtorch.model.channel import Channel, PathChannel
from fimtorch.model.solution import Solution
from fimtorch.model.steering import line_response, morph_rate, path_response
from fimtorch.model.tensors import abs2, phasor
from fimtorch.model.transmit import TransmitChannel


def _towards(
    azimuth: Float[Tensor, " A"], ny: int, nz: int, d: Float[Tensor, " N"]
) -> Complex[Tensor, "A N"]:
    """conj(s) at elevation 0."""
    level = torch.zeros_like(azimuth)
    return (
        path_response(phasor(level), azimuth, level, ny, nz) * phasor(morph_rate(azimuth, level)[:, None] * d)
    ).conj()


def radiated(
    channel: Channel, design: Solution, azimuth: Float[Tensor, " A"], station: int | None
) -> Float[Tensor, " A"]:
    """Of all streams of one drop: from the surface, or from a base station."""
    W, theta, d = design.W[0], design.theta[0], design.d[0]
    if station is not None:
        check_integer("station", station, 0, len(W) - 1)
    if isinstance(channel, TransmitChannel):
        fields = (
            _towards(azimuth, channel.ny, channel.nz, d.view(len(W), -1)[station or 0]) @ W[station or 0].T
        )
    elif station is not None:
        fields = line_response(-azimuth.sin(), W.shape[2]) @ W[station].T
    elif isinstance(channel, PathChannel) and channel.is_path_sum:
        arriving = (channel.matrices(design.d)[0][0] @ W.mT).transpose(0, 1).flatten(1)
        fields = (_towards(azimuth, *channel.grid, d) * theta) @ arriving
    else:
        raise InputError("beam_pattern: the surface's pattern needs a PathChannel; a base station's does not")
    return abs2(fields).sum(1)
