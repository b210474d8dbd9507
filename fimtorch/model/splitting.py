"""Rate splitting. A common stream is that of one more receiver in each cell, which hears nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model.axes import AXES
from fimtorch.model.channel import Channel
from fimtorch.model.roles import Roles
from fimtorch.model.tensors import floor

ABOVE_FLOOR = 1e-3  # of the floor, so that a user who is brought up to it keeps it safely


@dataclass(frozen=True)
class SplitRoles(Roles):
    """The last stream of each cell is common. `least` is the rate that its sharing first gives each user."""

    least: float = 0.0
    splits = True

    def rates(self, x: Any) -> Float[Tensor, "B L K"]:
        cells, streams = x.weights.shape[1:]
        number, counts = torch.arange(cells * streams, device=x.d.device), x.weights > 0
        own, common = number[:, None] == number, (number[:, None] // streams + 1) * streams - 1 == number
        private, shared = (
            x.rate_of(wanted, ~(wanted | common)).view_as(counts) * counts for wanted in (own, common)
        )
        shared = (x.smallest(torch.where(counts, shared, 1e30)) * counts.any(2))[..., None]

        lack = ((1 + ABOVE_FLOOR) * self.least - private).clamp_min(0) * counts
        lack = lack * (shared / lack.sum(2, keepdim=True).clamp_min(1e-30)).clamp_max(1)
        first = (counts & (x.weights >= x.weights.amax(2, keepdim=True))).to(private)
        return (
            private + lack + (shared - lack.sum(2, keepdim=True)) * first / floor(first.sum(2, keepdim=True))
        )


def with_silent_receivers(arrays: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    """With that many zeros at the end of each axis K. The arrays may have further axes before their own."""

    def padded(x: Tensor, axes: str) -> Tensor:
        return torch.nn.functional.pad(x, (0, 0) * axes[::-1].index("K") + (0, count)) if "K" in axes else x

    return {name: padded(x, AXES.get(name, "")) for name, x in arrays.items()}


def widened(channel: Channel, count: int) -> Channel:
    """The channel with that many silent receivers in each cell."""
    if channel.scene_layout:
        raise InputError(
            "objective: rate splitting needs cells; in a scene, add a user for each common stream, and state"
            " the rates in an Objective of your own"
        )
    if own := channel.arrays().keys() - AXES.keys():
        raise InputError(
            f"objective: rate splitting cannot tell which axis of {type(channel).__name__}.{min(own)} is"
            " the users'; derive that array in forward, from the usual ones"
        )
    return channel.replace(**with_silent_receivers(channel.arrays(), count))
