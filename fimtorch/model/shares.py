"""Ways to share a cell's common rate among its users. Each returns their rates with the shares added.

They are closed formulas, so the gradient in W passes through the shares and the kernels can run them.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model.reception import Reception

Rates = Float[Tensor, "B L K"]
CommonRate = Float[Tensor, "B L 1"]
Sharing = Callable[[Reception, Rates, CommonRate], Rates]

TINY, HUGE = 1e-30, 1e30
ABOVE_FLOOR = 1e-6  # of the floor, so that a user who is brought up to it keeps it safely
SHARPER = 16.0  # than the search's other minima, or the floors would take all of a young common stream
HEADROOM = 3.0  # over the sharpness: how far above its floor a search lifts a user, if the rate suffices


def to_heaviest(x: Reception, rates: Rates, common: CommonRate) -> Rates:
    """Give the common rate to the users of the highest weight. That maximises the weighted sum rate."""
    heaviest = ((x.weights > 0) & (x.weights >= x.weights.amax(2, keepdim=True))).to(rates)
    return rates + _divided(common, heaviest)


def to_weakest(x: Reception, rates: Rates, common: CommonRate) -> Rates:
    """Fill the lowest rates to one level. That maximises any concave function that treats users alike."""
    return _water_filled(x, rates, common, (x.weights > 0).to(rates))


def to_weakest_by_weight(x: Reception, rates: Rates, common: CommonRate) -> Rates:
    """Fill the lowest rates per weight to one level. That maximises the weighted geometric mean."""
    return _water_filled(x, rates, common, x.weights)


SHARINGS: tuple[Sharing, ...] = (to_heaviest, to_weakest, to_weakest_by_weight)


def up_to_floors(x: Reception, rates: Rates, common: CommonRate, floors: Rates) -> tuple[Rates, CommonRate]:
    """Lift each user to its floor, or all to the same fraction of it. Also return what is left.

    A search must feel the common rate run out before it has, or the constraint would be flat up to a wall.
    So it aims above the floors, by less as the sharpness rises.
    """
    x = replace(x, sharpness=SHARPER * x.sharpness)
    level = _water_level(rates, common, floors)
    aim = torch.ones_like(level) * (1 + ABOVE_FLOOR + HEADROOM / x.sharpness)
    lack = _shortfall(x, rates, floors * x.smallest(torch.stack([level, aim]), 0))
    spent = torch.minimum(lack.sum(2, keepdim=True), common)
    return rates + _divided(spent, lack), common - spent


def _water_filled(x: Reception, rates: Rates, common: CommonRate, widths: Rates) -> Rates:
    return rates + _divided(common, _shortfall(x, rates, widths * _water_level(rates, common, widths)))


def _water_level(rates: Rates, common: CommonRate, widths: Rates) -> CommonRate:
    """The λ with Σ max(0, λ·width − rate) = common: the least level of any set of the lowest users."""
    counts = widths > 0
    depth = rates / widths.clamp_min(TINY)
    below = ((depth[..., None, :] <= depth[..., None]) & counts[..., None, :]).to(rates)
    volume = common + (below * rates[..., None, :]).sum(3)
    levels = volume / (below * widths[..., None, :]).sum(3).clamp_min(TINY)
    return torch.where(counts, levels, HUGE).amin(2, keepdim=True)


def _shortfall(x: Reception, rates: Rates, aims: Rates) -> Rates:
    """Return how far each rate falls short of its aim."""
    return (x.largest(torch.stack([rates, aims]), 0) - rates).clamp_min(0) * (aims > 0)


def _divided(amount: CommonRate, parts: Rates) -> Rates:
    """Divide an amount among a cell's users, in proportion to `parts`."""
    return amount * parts / parts.sum(2, keepdim=True).clamp_min(TINY)
