"""What an active surface does to the pilots: it keeps its budget, and amplifies its own noise."""

import itertools

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.estimation.probes import leaving, senders
from fimtorch.model.channel import Channel
from fimtorch.model.routes.bundles import inlet_of
from fimtorch.model.tensors import abs2


def power_sent(
    channel: Channel, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B D"], pilot_watts: float
) -> Float[Tensor, " B"]:
    """Return the watts that the surface sends, its noise included, while every user's antenna sends."""
    layout = channel.layout
    (surface,) = layout.amplifiers
    taken = channel.routes().displaced(d).backwards(theta)
    spent = surface.response.noise * abs2(theta).sum(1)
    for behind, user in itertools.product((False, True), senders(layout)):
        if (amplified := taken.get(inlet_of(surface.name, behind))) is not None:
            spent = spent + pilot_watts * abs2(amplified[:, layout.receivers[user.name]]).sum((1, 2))
    return spent


def at_stations(
    channel: Channel, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B D"], noise: Complex[Tensor, "B K E"]
) -> Complex[Tensor, "B K M"]:
    """Return what the stations' antennas receive of this noise, which the elements add and then amplify."""
    eye = torch.eye(channel.sizes["M"], dtype=theta.dtype, device=theta.device).expand(len(theta), -1, -1)
    from_elements = leaving(channel.routes().displaced(d), eye, theta[:, None])[:, 0, :, : noise.shape[2]]
    return noise @ from_elements.mT
