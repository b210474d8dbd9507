"""What a design must keep, beside the budgets and the hardware's limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.errors import InputError, check_number
from fimtorch.model.reception import Reception
from fimtorch.model.roles import Role
from fimtorch.model.tensors import floor

UNASKED = 100.0  # the slack of a user whose weight is 0


class Constraint:
    """A differentiable function of a `Reception` that must not be negative. A subclass implements `slack`.

    Examples:
        >>> class Sag(fimtorch.Constraint):
        ...     def slack(self, x):
        ...         return 0.04 - x.d.square().mean(1, keepdim=True)
        >>> fimtorch.Joint()(problem.replace(constraints=[Sag()])).feasible.all().item()
        True
    """

    needs: ClassVar[Role | None] = None  # a receiver without which it has no meaning

    def slack(self, x: Reception) -> Float[Tensor, "B ..."]:
        """Return any number of entries per drop, in any unit. The constraint is met if none is negative."""
        raise NotImplementedError(f"{type(self).__name__} needs a method slack(x)")

    def derived_data(self, problem: Any) -> dict[str, Tensor]:
        """Return the arrays that the constraint derives from the channel, and later reads in `x.data`."""
        return {}

    def probing_streams(self, problem: Any) -> int:
        """Return how many extra streams without data each base station needs for this constraint."""
        return 0

    def least_rates(self, x: Reception) -> Float[Tensor, "B L K"] | None:
        """The rate that each user must get, if any. Under rate splitting, the common rate serves it first."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


@dataclass(frozen=True)
class MinRate(Constraint):
    """Each user whose weight is not 0 gets this rate, in bit/s/Hz.

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(constraints=[fimtorch.MinRate(4)]))
    """

    needs = Role.USER
    rate: float

    def __post_init__(self) -> None:
        check_number("constraints.min_rate", self.rate, 0, 100)

    def slack(self, x: Reception) -> Float[Tensor, "B U"]:
        """Return log(rate / floor). The logarithm keeps a gradient for a user who gets next to nothing."""
        if self.rate == 0:
            return torch.full_like(x.weights, UNASKED).flatten(1)
        return torch.where(x.weights > 0, floor(x.rates).log() - math.log(self.rate), UNASKED).flatten(1)

    def least_rates(self, x: Reception) -> Float[Tensor, "B L K"]:
        return torch.full_like(x.weights, self.rate)


@dataclass(frozen=True)
class MinTargetSnr(Constraint):
    """Each sensing target gets this SNR, in dB.

    Examples:
        >>> sensed = problem.replace(role=["user", "target"], constraints=[fimtorch.MinTargetSnr(15)])
    """

    needs = Role.TARGET
    setting = "constraints.min_target_snr_db"
    db: float

    def __post_init__(self) -> None:
        check_number(self.setting, self.db, -200, 200)

    def slack(self, x: Reception) -> Float[Tensor, "B targets"]:
        return 10 * floor(x.target_snr).log10() - self.db


@dataclass(frozen=True)
class AntennaPower(Constraint):
    """No antenna sends more than this, in dBm. The base station's budget holds too.

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(constraints=[fimtorch.AntennaPower(24)]))
    """

    dbm: float

    def __post_init__(self) -> None:
        check_number("constraints.antenna_power_dbm", self.dbm, -200, 200)

    def slack(self, x: Reception) -> Float[Tensor, "B L M"]:
        return 1 - x.antenna_power / 10 ** (self.dbm / 10 - 3)


def slack_of(constraints: Sequence[Constraint], x: Reception) -> Float[Tensor, "B C"]:
    """Return the slack entries of all the constraints, side by side."""
    columns = [x.d[:, :0]]
    for constraint in constraints:
        slack = constraint.slack(x)
        if not isinstance(slack, Tensor) or slack.shape[:1] != x.d.shape[:1] or not slack.is_floating_point():
            found = (
                f"{slack.dtype} {list(slack.shape)}" if isinstance(slack, Tensor) else type(slack).__name__
            )
            raise InputError(
                f"{type(constraint).__name__}.slack: found {found}, expected real numbers, drops first"
            )
        columns.append(slack.reshape(len(slack), -1))
    return torch.cat(columns, 1)


def are_met(constraints: Sequence[Constraint], x: Reception) -> Bool[Tensor, " B"]:
    """Return whether each drop meets all the constraints."""
    return (slack_of(constraints, x) >= 0).all(1)


def worst_miss(slack: Float[Tensor, "B C"]) -> Float[Tensor, " B"]:
    """How far the most negative slack lies below 0. Of two designs that miss, the smaller one is better."""
    return torch.cat([-slack, slack.new_zeros(len(slack), 1)], 1).amax(1)
