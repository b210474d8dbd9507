"""Streams of no user: common ones, and those that probe. Each has a receiver that hears nothing."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fimtorch.errors import InputError, warn
from fimtorch.model.axes import ALL_AXES, AXES, filler
from fimtorch.model.channel import Channel
from fimtorch.model.constraints import Constraint, are_met
from fimtorch.model.objectives import Objective
from fimtorch.model.reception import Reception
from fimtorch.model.roles import Roles
from fimtorch.model.shares import HUGE, CommonRate, Rates, up_to_floors

TIE = 1e-9  # of the objective: a later way of sharing must gain more than this
KEPT_PRIVATE = 0.25  # of each private rate, in a check of the shares
SHIFTS = (0.05, 0.5)  # of the common rate, which a check moves to each user in turn
NOTABLE_GAIN = 0.005  # of the mean value


@dataclass(frozen=True)
class SplitRoles(Roles):
    """Roles under rate splitting, where the last stream of each cell is common.

    Its rate serves the constraints first, and then the objective.
    """

    objective: Objective = field(compare=False, repr=False)
    constraints: tuple[Constraint, ...] = field(compare=False, repr=False)
    splits = True

    def rates(self, x: Reception) -> Rates:
        return self.shared(x, *private_and_common(x))

    def shared(self, x: Reception, rates: Rates, common: CommonRate) -> Rates:
        """The private rates, with each user's share of the common one added."""
        floors = [least for each in self.constraints if (least := each.least_rates(x)) is not None]
        if floors:
            highest = functools.reduce(torch.maximum, floors) * (x.weights > 0)
            rates, common = up_to_floors(x, rates, common, highest)
        best, *others = (share(x, rates, common) for share in self.objective.sharings)
        if others:
            merit = self.objective.merit(with_rates(x, best))
            for other in others:
                new = self.objective.merit(with_rates(x, other))
                wins = new > merit + TIE * new.abs()
                best = torch.where(wins[:, None, None], other, best)
                merit = torch.where(wins, new, merit)
        return best


def private_and_common(x: Reception) -> tuple[Rates, CommonRate]:
    """Each user's private rate, and the rate at which all of a cell's users decode its last stream."""
    cells, streams = x.weights.shape[1:]
    counts = x.weights > 0
    number = torch.arange(cells * streams, device=x.d.device)
    own = number[:, None] == number
    common = (number[:, None] // streams + 1) * streams - 1 == number
    private, shared = (
        x.rate_of(wanted, ~(wanted | common)).view_as(counts) * counts for wanted in (own, common)
    )
    return private, (x.smallest(torch.where(counts, shared, HUGE)) * counts.any(2))[..., None]


def with_rates(x: Reception, rates: Rates) -> Reception:
    """A copy of the reception in which the users have these rates."""
    other = copy.copy(x)
    vars(other)["rates"] = rates
    return other


def warn_of_poor_shares(x: Reception) -> None:
    """Warn if another share of the common rate gives a higher value, or matters to a constraint unheard.

    A design adapts to a poor way of sharing, and hides it. So the check makes most of its rate common.
    """
    roles = x.roles
    assert isinstance(roles, SplitRoles)
    private, common = private_and_common(x)
    common = common + (1 - KEPT_PRIVATE) * private.sum(2, keepdim=True)
    private = KEPT_PRIVATE * private
    x = with_rates(x, roles.shared(x, private, common))
    others = []
    for user in x.users:
        taker = (torch.arange(private[0].numel(), device=x.d.device) == user).view_as(private[0])
        towards = (private + taker * common - x.rates) * (taker & (x.weights > 0)).any(2, keepdim=True)
        others += [with_rates(x, x.rates + shift * towards) for shift in SHIFTS]

    floors = [each for each in roles.constraints if each.least_rates(x) is not None]
    for each in roles.constraints:
        if each not in floors and not all(each.slack(y).allclose(each.slack(x)) for y in others):
            warn(
                f"{type(each).__name__}: depends on how the common rate is shared, but has no say in that;"
                " state the rate that it asks for each user in a method least_rates(x)"
            )
    value = best = roles.objective.of(x)
    for other in others:
        best = torch.where(are_met(floors, other), best.maximum(roles.objective.of(other)), best)
    if (best - value).mean() > NOTABLE_GAIN * value.abs().mean():
        warn(
            f"{type(roles.objective).__name__}: no built-in way of sharing the common rate suits it, so its"
            " value may fall short; state one in its attribute sharings"
        )


def with_silent_receivers(arrays: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    """Append `count` zeros to each array's axis K. The arrays may have further axes before their own."""

    def padded(name: str, x: Tensor) -> Tensor:
        axes = ALL_AXES.get(name, "")
        return (
            torch.nn.functional.pad(x, (0, 0) * axes[::-1].index("K") + (0, count), value=filler(name))
            if "K" in axes
            else x
        )

    return {name: padded(name, x) for name, x in arrays.items()}


def why_not_widened(channel: Channel) -> str | None:
    """Return the reason why the channel cannot take silent receivers, or None if it can."""
    try:
        channel.require_cells(
            "needs cells; in a scene, add a user for each common stream, and state the rates in an Objective"
            " of your own"
        )
    except InputError as error:
        return str(error)
    if own := channel.arrays().keys() - {*AXES, *channel.physics_arrays}:
        return (
            f"cannot tell which axis of {type(channel).__name__}.{min(own)} is the users'; derive that"
            " array in forward, from the usual ones"
        )
    return None


def widened(channel: Channel, count: int) -> Channel:
    """Return the channel with `count` silent receivers added to each cell."""
    if reason := why_not_widened(channel):
        raise InputError(f"objective: rate splitting {reason}")
    return channel.replace(**with_silent_receivers(channel.arrays(), count))
