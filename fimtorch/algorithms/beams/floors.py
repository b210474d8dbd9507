"""Beamformers that keep some users exactly at a floor on the SINR, and give all other power to the rest.

With more users than antennas the best design under a floor is of this kind. A gradient hardly finds it: at a
high SNR, the slightest excess over the floor takes most of the favoured users' rate.
"""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Directions
from fimtorch.algorithms.beams.rule import Effective
from fimtorch.model.feasible import Beams
from fimtorch.model.rates import amplitudes, user_rates
from fimtorch.model.tensors import abs2, floor, solve

STEPS = 10  # of directions and powers in turn, in the dual uplink
EVERY_SET_UP_TO = 5  # users
MOST_FAVOURED = 8  # of more users, the strongest: each is favoured alone, and along with those before it
MOST_CHOICES = max(2**EVERY_SET_UP_TO, 2 * MOST_FAVOURED)


def best_above_floor(channel: Effective, weights: Float[Tensor, "B U"], sinr: float) -> Beams:
    """Return the best beamformers among some choices of whom to favour, at unit power and noise.

    They are 0 if no choice keeps the floor.
    """
    drops, cells, users, _ = channel.shape
    own = abs2(channel).sum(3).view(drops, cells, cells, -1).diagonal(dim1=1, dim2=2).mT.flatten(1)
    place = (weights * own.log1p()).argsort(dim=1, descending=True, stable=True).argsort(1)[:, None]
    if users <= EVERY_SET_UP_TO:
        favoured = (torch.arange(1, 2**users, device=place.device)[:, None] >> place) & 1 == 1
    else:
        ranks = torch.arange(min(users, MOST_FAVOURED), device=place.device)[:, None]
        favoured = torch.cat([place == ranks, place <= ranks[1:-1]], 1)
    channel, weights = (x.repeat_interleave(favoured.shape[1], 0) for x in (channel, weights))
    beams = _favouring(channel, weights, favoured.flatten(0, 1), sinr)
    rates = user_rates(channel, beams)
    kept = ((rates >= (1 - 1e-6) * math.log2(1 + sinr)) | (weights == 0)).all(1)  # by the favoured too
    beams = beams * kept[:, None, None, None]
    wsr = ((weights * rates).sum(1) * kept).view(drops, -1)
    return beams.unflatten(0, (drops, -1))[torch.arange(drops, device=channel.device), wsr.argmax(1)]


def _favouring(channel: Effective, weights: Tensor, favoured: Bool[Tensor, "B U"], sinr: float) -> Beams:
    """Return beamformers that hold all but the favoured users at the floor, or 0 if no powers do.

    The directions are those of the dual uplink, under the sum of the budgets.
    """
    cells = channel.shape[1]
    held = (weights > 0) & ~favoured
    uplink = cells * (weights > 0) / (weights > 0).sum(1, keepdim=True).clamp_min(1).to(weights)
    all_cells = weights.new_full((1, weights.shape[1]), 1 / cells)
    each_cell = torch.eye(cells).to(weights).repeat_interleave(weights.shape[1] // cells, 1)
    for step in range(STEPS + 1):
        directions = Directions(channel, floor(uplink).log()[:, None].expand(-1, cells, -1)).directions
        directions = directions * floor(abs2(directions).sum(3, keepdim=True)).rsqrt()
        gains = abs2(amplitudes(channel, directions)).transpose(1, 2).flatten(2)  # by receiver and stream
        if step < STEPS:
            powers, exist = _powers(gains.mT, held, weights * favoured, sinr, all_cells)
            received = (gains.mT @ uplink[..., None])[..., 0] + 1
            needed = received / floor(gains.diagonal(dim1=1, dim2=2)) - uplink
            balanced = floor(needed * uplink).sqrt() * (weights > 0)  # a damped step towards equal SINRs
            uplink = torch.where(exist, powers, cells * balanced / floor(balanced.sum(1, keepdim=True)))
    powers, exist = _powers(gains, held, weights * favoured, sinr, each_cell)
    return directions * torch.where(exist, powers, 0).sqrt().view(*directions.shape[:3], 1)


def _powers(
    gains: Float[Tensor, "B U U"], held: Tensor, shares: Tensor, sinr: float, budgets: Float[Tensor, "_ U"]
) -> tuple[Float[Tensor, "B U"], Bool[Tensor, "B 1"]]:
    """Return the powers that give the `held` users that SINR, and whether such powers exist.

    The other users get the most power in these `shares` that the budgets allow. The held users' powers
    are affine in the others', so one linear system gives both parts.
    """
    eye = torch.eye(gains.shape[1]).to(gains)
    cost = sinr * held / floor(gains.diagonal(dim1=1, dim2=2))
    matrix = eye - cost[..., None] * gains * (1 - eye)
    parts = solve(matrix, torch.stack([cost, shares], 2))
    least, further = (budgets @ parts).unbind(2)
    scale = ((1 - least) / floor(further)).amin(1, keepdim=True)
    powers = parts[..., 0] + scale * parts[..., 1]
    positive = ((powers > 0) | ~held).all(1, keepdim=True) & (scale > 0)
    return powers.clamp_min(0), positive & powers.isfinite().all(1, keepdim=True)
