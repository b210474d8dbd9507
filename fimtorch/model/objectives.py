"""Objectives: the functions that judge a design."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_number, overridden
from fimtorch.model.constraints import Constraint, MinRate
from fimtorch.model.reception import Reception
from fimtorch.model.roles import Role
from fimtorch.model.shares import SHARINGS, Sharing, to_heaviest, to_weakest, to_weakest_by_weight
from fimtorch.model.tensors import floor

SILENCE = 1e-100  # an SNR that only the guards against division by 0 can give
TARGET_SLACK = 1e-6  # of a rate: a target that is missed by less counts as met


class Objective:
    """A differentiable function of a `Reception`, which `joint` maximises.

    A subclass implements `of`, and sets `label` and `unit` for tables and figures. One that depends on
    the rates and the power alone may implement `value` instead.

    Examples:
        >>> class Leakage(fimtorch.Objective):
        ...     def of(self, x):
        ...         return x.rates.sum((1, 2)) - x.heard[:, -1, 0].log1p()
        >>> solution = fimtorch.Joint()(problem.replace(objective=Leakage()))
    """

    label: ClassVar[str] = "Objective"
    unit: ClassVar[str] = ""
    rule: ClassVar[str] = "smooth"  # how `joint` finds W: `free`, or a name in `algorithms.beams.RULES`
    serves_everyone: ClassVar[bool] = False  # the value is positive just if every user has a rate
    needs: ClassVar[Role | None] = None  # a receiver without which it has no meaning
    splits: ClassVar[bool] = False  # whether each base station adds a common stream

    def __init_subclass__(cls, **options: Any) -> None:
        """Reset `rule` and `serves_everyone` in a subclass that overrides `of` or `value` but not them."""
        super().__init_subclass__(**options)
        for name in ("serves_everyone", "rule"):
            owner: Any = next(base for base in cls.__mro__ if name in vars(base))
            if cls.rule == "targeted":  # the plan refuses a subclass that changes it
                break
            if (cls.of, cls.value) != (owner.of, owner.value):
                setattr(cls, name, getattr(Objective, name))
        if cls.rule == "smooth" and cls.of is not Objective.of:
            cls.rule = "free"

    @property
    def budgeted(self) -> bool:
        """Whether the base stations have power budgets. If not, `value` is their power, to be minimised."""
        return self.rule != "targeted"

    @property
    def is_sum_rate(self) -> bool:
        return self.rule == "weighted"

    @property
    def sharings(self) -> tuple[Sharing, ...]:
        """Ways to share a common rate. Each design takes the one that gives it the highest value."""
        return SHARINGS

    def of(self, x: Reception) -> Float[Tensor, " B"]:
        """Return the objective's value, one number per drop."""
        return x.wsr if self.is_sum_rate else self.value(x.rates, x.power, x.weights)

    def merit(self, x: Reception) -> Float[Tensor, " B"]:
        """Return the quantity that gradient steps on W maximise. It rises as the design gets better."""
        value = self.of(x)
        if not isinstance(value, Tensor) or value.shape != x.d.shape[:1] or not value.is_floating_point():
            found = (
                f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise InputError(f"{type(self).__name__}.of: found {found}, expected one real number per drop")
        return value

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints that the objective itself imposes, such as SINR targets."""
        return ()

    def value(
        self, rates: Float[Tensor, "B L K"], power: Float[Tensor, "B L"], weights: Float[Tensor, "B L K"]
    ) -> Float[Tensor, " B"]:
        """Return the objective's value, for an objective that needs only rates, powers and weights.

        Args:
            rates: Each user's, in bit/s/Hz.
            power: What each base station sends, in watts.
            weights: The problem's.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs a method of(x), or value(rates, power, weights)"
        )

    def is_met(self, rates: Float[Tensor, "B L K"], weights: Float[Tensor, "B L K"]) -> Bool[Tensor, " B"]:
        """Whether the rates meet the objective's targets, if it has any."""
        return torch.ones_like(rates[:, 0, 0], dtype=torch.bool)

    def is_defined(self, x: Reception) -> Bool[Tensor, " B"]:
        """Return false for a drop that has no value to put in a mean. It then counts as not `feasible`."""
        return torch.ones_like(x.d[:, 0], dtype=torch.bool)

    def derived_data(self, problem: Any) -> dict[str, Tensor]:
        """Return the arrays that the objective derives from the channel, and later reads in `x.data`."""
        return {}

    def probing_streams(self, problem: Any) -> int:
        """How many streams without data each base station needs, beside those of the problem's receivers."""
        return 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


class SumRate(Objective):
    """The weighted sum rate, equation (16).

    Examples:
        >>> problem.objective  # the default
        SumRate()
    """

    label, unit = "Weighted sum rate", "bit/s/Hz"
    rule = "weighted"

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return (weights * rates).sum((1, 2))


class ProportionalFair(Objective):
    """The weighted geometric mean of the rates.

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(objective=fimtorch.ProportionalFair()))
    """

    label, unit = "Geometric mean rate", "bit/s/Hz"
    serves_everyone = True

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        mean = ((weights * floor(rates).log()).sum((1, 2)) / floor(weights.sum((1, 2)))).exp()
        return mean * (_smallest(rates, weights) > 0)


class MaxMin(Objective):
    """The smallest rate of the users whose weight is not 0.

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(objective=fimtorch.MaxMin()))
    """

    label, unit = "Smallest rate", "bit/s/Hz"
    rule = "balanced"
    serves_everyone = True

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return _smallest(rates, weights)

    def merit(self, x: Reception) -> Float[Tensor, " B"]:
        if self.rule != "balanced":  # a subclass with a value of its own
            return super().merit(x)
        counts = (x.weights > 0).flatten(1)
        return x.smallest(torch.where(counts, x.rates.flatten(1), 1e30)) * counts.any(1)


_UTILITIES: dict[str, tuple[Objective, Sharing]] = {
    "sum_rate": (SumRate(), to_heaviest),
    "max_min": (MaxMin(), to_weakest),
    "proportional_fair": (ProportionalFair(), to_weakest_by_weight),
}


class RateSplitting(Objective):
    """An objective of the rates, when each base station adds a common stream that all its users decode first.

    W then has K + 1 beamformers for each base station, of which the last is the common one. A user's rate
    includes its share of the common rate. That first lifts the users to any `MinRate`, and the rest goes
    where the objective gains most. A subclass may implement `of` or `value` for another objective.

    Examples:
        >>> fimtorch.Joint()(problem.replace(objective=fimtorch.RateSplitting("max_min"))).W.shape
        torch.Size([8, 2, 3, 4])

    Args:
        utility: `sum_rate`, which is the default, `max_min` or `proportional_fair`.
    """

    label, unit = SumRate.label, SumRate.unit
    splits = True
    utility = "sum_rate"

    def __init__(self, utility: str | None = None) -> None:
        if utility is not None and utility != self.utility:
            check_choice("objective.utility", utility, _UTILITIES)
            if self.has_own_value:
                raise InputError(f"objective.utility: has no effect on {type(self).__name__}'s own value")
            vars(self).update(utility=utility, label=_UTILITIES[utility][0].label)

    @property
    def has_own_value(self) -> bool:
        return overridden(self, RateSplitting, "of", "value") is not None

    @property
    def unsplit(self) -> Objective:
        """The objective that `utility` names."""
        return _UTILITIES[self.utility][0]

    @property
    def sharings(self) -> tuple[Sharing, ...]:
        return SHARINGS if self.has_own_value else (_UTILITIES[self.utility][1],)

    def of(self, x: Reception) -> Float[Tensor, " B"]:
        return self.value(x.rates, x.power, x.weights)

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return self.unsplit.value(rates, power, weights)

    def merit(self, x: Reception) -> Float[Tensor, " B"]:
        return super().merit(x) if self.has_own_value else self.unsplit.merit(x)

    def __repr__(self) -> str:
        shown = (f"{name}={x!r}" for name, x in vars(self).items() if name != "label")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True)
class MinPower(Objective):
    """The least total power that gives each user whose weight is not 0 its SINR. It has no budget.

    Examples:
        >>> watts = fimtorch.Joint()(problem.replace(objective=fimtorch.MinPower(sinr_db=10))).value

    Args:
        sinr_db: Every such user's target.
    """

    label, unit = "Transmit power", "W"
    rule = "targeted"
    serves_everyone = True
    sinr_db: float = 5.0

    def __post_init__(self) -> None:
        check_number("objective.sinr_db", self.sinr_db, -60, 60)

    @property
    def sinr(self) -> float:
        return 10 ** (self.sinr_db / 10)

    def value(self, rates: Tensor, power: Tensor, weights: Tensor) -> Float[Tensor, " B"]:
        return power.sum(1)

    def merit(self, x: Reception) -> Float[Tensor, " B"]:
        return -self.of(x)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return (MinRate((1 - TARGET_SLACK / 2) * math.log2(1 + self.sinr)),)

    def is_met(self, rates: Tensor, weights: Tensor) -> Bool[Tensor, " B"]:
        return ((rates >= (1 - TARGET_SLACK) * math.log2(1 + self.sinr)) | (weights == 0)).all((1, 2))


class Sensing(Objective):
    """The smallest SNR of the sensing targets, in dB. Only a constraint makes it serve the users.

    Examples:
        >>> sensed = problem.replace(role=["user", "target"], objective=fimtorch.Sensing())
        >>> solution = fimtorch.Joint()(sensed.replace(constraints=[fimtorch.MinRate(2)]))
    """

    label, unit = "Smallest target SNR", "dB"
    needs = Role.TARGET

    def of(self, x: Reception) -> Float[Tensor, " B"]:
        return 10 * floor(x.smallest(x.target_snr)).log10()

    def is_defined(self, x: Reception) -> Bool[Tensor, " B"]:
        """Return whether every target hears something. One that hears nothing has no SNR in dB."""
        return (x.target_snr > SILENCE).all(1)


class Secrecy(Objective):
    """Σ weights·max(0, rate − leak), where a leak is the highest rate at which an eavesdropper decodes.

    Examples:
        >>> spied_on = problem.replace(role=["user", "eavesdropper"], objective=fimtorch.Secrecy())
    """

    label, unit = "Weighted secrecy rate", "bit/s/Hz"
    needs = Role.EAVESDROPPER

    def of(self, x: Reception) -> Float[Tensor, " B"]:
        leak = x.largest(x.overheard(x.eavesdroppers), 1)
        secret = x.largest(torch.stack([x.rates.flatten(1), leak]), 0) - leak
        return (x.weights.flatten(1) * secret).sum(1)


@dataclass(frozen=True)
class EnergyEfficiency(Objective):
    """The WSR over Σ‖W‖²/`efficiency` + `static_w` + `element_w`·N + `holding_w`·Σd².

    Examples:
        >>> solution = fimtorch.Joint()(problem.replace(objective=fimtorch.EnergyEfficiency(holding_w=0)))

    Args:
        efficiency: Of the amplifiers.
        static_w: What the network draws in any case.
        element_w: Per element. Under the scheme `none` there are no elements.
        holding_w: Per squared wavelength of displacement; 0 for a mechanism that latches.
    """

    label, unit = "Energy efficiency", "bit/J/Hz"
    efficiency: float = 0.4
    static_w: float = 1.0
    element_w: float = 0.005
    holding_w: float = 0.02

    def __post_init__(self) -> None:
        check_number("objective.efficiency", self.efficiency, 1e-6, 1)
        for name in ("static_w", "element_w", "holding_w"):
            check_number(f"objective.{name}", getattr(self, name), 0)

    def of(self, x: Reception) -> Float[Tensor, " B"]:
        elements = (x.theta != 0).any(1) * (x.layout.powered_elements if x.layout else x.d.shape[1])
        surface = self.element_w * elements.to(x.d) + self.holding_w * x.d.square().sum(1)
        sent = x.power.sum(1)
        if x.amplified is not None and x.amplified.shape[1]:
            sent = sent + x.amplified.sum(1)
        return x.wsr / floor(sent / self.efficiency + self.static_w + surface)


def _smallest(rates: Float[Tensor, "B L K"], weights: Float[Tensor, "B L K"]) -> Float[Tensor, " B"]:
    """Return the smallest rate of the users whose weight is not 0, or 0 if there is no such user."""
    return torch.where(weights > 0, rates, torch.inf).amin((1, 2)).nan_to_num(posinf=0)
