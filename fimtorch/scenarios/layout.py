"""Where users stand, and the path loss between places. Lengths are in metres."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.tensors import phasor

REGIONS = ("disc", "hexagon", "radial")


def scatter_users(
    keys: Int[Tensor, " B"], centres: Float[Tensor, "L 3"], radius: Float[Tensor, ""], users: int, region: str
) -> Float[Tensor, "B L K 3"]:
    """Draw users uniformly in a horizontal disc, in a hexagon with corners on the x axis, or in distance."""
    first, second = (draws.uniform(keys, name, len(centres), users) for name in ("radius", "bearing"))
    if region == "disc":
        offset = first.sqrt() * phasor(math.tau * second)
    elif region == "radial":
        offset = first * phasor(math.tau * second)
    else:  # a hexagon is three rhombi, each spanned by two corners 120° apart
        corner = math.tau / 3 * (3 * draws.uniform(keys, "rhombus", len(centres), users)).floor()
        offset = first * phasor(corner) + second * phasor(corner + math.tau / 3)
    return centres[:, None] + radius * torch.stack([offset.real, offset.imag, torch.zeros_like(first)], -1)


def path_gain(
    offset: Float[Tensor, "*S 3"], at_1m_db: Float[Tensor, ""], exponent: Float[Tensor, ""]
) -> Float[Tensor, "*S"]:
    """Return the mean power gain over `offset`, equation (70). Nothing counts as nearer than 1 m."""
    return 10 ** (at_1m_db / 10) * offset.square().sum(-1).clamp_min(1) ** (-exponent / 2)
