"""What a design is judged by."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.errors import check_number
from fimtorch.model.tensors import floor

TARGET_SLACK = 1e-6  # of a rate: a target that is missed by less counts as met


class Objective:
    """A differentiable function of the users' rates and the power spent, which `joint` maximises.

    A subclass implements `value`, and sets `label` and `unit` for tables and figures.

    Examples:
        >>> class Efficiency(fimtorch.Objective):
        ...     def value(self, rates, power, weights):
        ...         return rates.sum((1, 2)) / (0.5 + power.sum(1))
        >>> solution = fimtorch.Joint()(problem.replace(objective=Efficiency()))
    """

    label: ClassVar[str] = "Objective"
    unit: ClassVar[str] = ""
    rule: ClassVar[str] = "smooth"  # how `joint` finds W: a name in `solvers.beams.RULES`
    serves_everyone: ClassVar[bool] = False  # the value is positive just if every user has a rate

    def __init_subclass__(cls, **options: Any) -> None:
        """What a class says of its `value` does not hold for a subclass with another one."""
        super().__init_subclass__(**options)
        for name in ("rule", "serves_everyone"):
            owner: Any = next(base for base in cls.__mro__ if name in vars(base))
            if cls.value is not owner.value and cls.rule != "targeted":  # the plan refuses that one
                setattr(cls, name, getattr(Objective, name))

    @property
    def budgeted(self) -> bool:
        """If not, the base stations have no budget, and `value` is their power, to be minimised."""
        return self.rule != "targeted"

    @property
    def is_sum_rate(self) -> bool:
        return self.rule == "weighted"

    def value(
        self, rates: Float[Tensor, "B L K"], power: Float[Tensor, "B L"], weights: Float[Tensor, "B L K"]
    ) -> Float[Tensor, " B"]:
        """One number per drop.

        Args:
            rates: Each user's, in bit/s/Hz.
            power: What each base station sends, in watts.
            weights: The problem's.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method value(rates, power, weights)")

    def is_met(self, rates: Float[Tensor, "B L K"], weights: Float[Tensor, "B L K"]) -> Bool[Tensor, " B"]:
        """Whether the rates meet the objective's targets, if it has any."""
        return torch.ones_like(rates[:, 0, 0], dtype=torch.bool)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


class SumRate(Objective):
    """The weighted sum rate, equation (16).

    Examples:
        >>> problem.objective  # the default
        SumRate()
    """

    label, unit, rule = "Weighted sum rate", "bit/s/Hz", "weighted"

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return (weights * rates).sum((1, 2))


class ProportionalFair(Objective):
    """The weighted geometric mean of the rates.

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(objective=fimtorch.ProportionalFair()))
    """

    label, unit, serves_everyone = "Geometric mean rate", "bit/s/Hz", True

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        mean = ((weights * floor(rates).log()).sum((1, 2)) / floor(weights.sum((1, 2)))).exp()
        return mean * (_smallest(rates, weights) > 0)


class MaxMin(Objective):
    """The smallest rate of the users whose weight is not 0.

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(objective=fimtorch.MaxMin()))
    """

    label, unit, rule, serves_everyone = "Smallest rate", "bit/s/Hz", "balanced", True

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return _smallest(rates, weights)


@dataclass(frozen=True)
class MinPower(Objective):
    """The least total power that gives each user whose weight is not 0 its SINR. It has no budget.

    Examples:
        >>> watts = fimtorch.Joint()(problem.replace(objective=fimtorch.MinPower(sinr_db=10))).value

    Args:
        sinr_db: Every such user's target.
    """

    label, unit, rule, serves_everyone = "Transmit power", "W", "targeted", True
    sinr_db: float = 5.0

    def __post_init__(self) -> None:
        check_number("objective.sinr_db", self.sinr_db, -60, 60)

    @property
    def sinr(self) -> float:
        return 10 ** (self.sinr_db / 10)

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return power.sum(1)

    def is_met(self, rates: Tensor, weights: Tensor) -> Bool[Tensor, " B"]:
        return ((rates >= (1 - TARGET_SLACK) * math.log2(1 + self.sinr)) | (weights == 0)).all((1, 2))


def _smallest(rates: Float[Tensor, "B L K"], weights: Float[Tensor, "B L K"]) -> Float[Tensor, " B"]:
    """0 if no user has a weight."""
    return torch.where(weights > 0, rates, torch.inf).amin((1, 2)).nan_to_num(posinf=0)
