"""Which of two designs is better: on the channel in hand, or over the channels that an estimate allows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from fimtorch.algorithms.free.lagrangian import Lagrangian, Value, moments
from fimtorch.algorithms.free.records import AnyClimber, ReceivedDesign
from fimtorch.model.constraints import worst_miss
from fimtorch.model.record import Record

MISSES_SEEN = 40  # the channels that check a design are so many that this number may fail
AIM = 0.75  # of the outage that passes the check


@dataclass(frozen=True, eq=False)
class RatedDesign(Record):
    """A design with its exact objective, and how far it misses the constraints."""

    trial: ReceivedDesign
    value: Value  # the exact objective
    miss: Value  # 0 if the constraints are met, and else 1 more than by how much they are missed

    @property
    def merit(self) -> Value:
        return torch.where(self.miss == 0, self.value, -math.inf)

    def beats(self, other: Self) -> Bool[Tensor, " G"]:
        return (self.miss < other.miss) | ((self.miss == other.miss) & (self.value > other.value))

    def or_better(self, other: Self) -> Self:
        return other.where(other.beats(self), self)


class Judge:
    """Rates designs on the channels in hand, where every member must keep every constraint."""

    patience = 12  # rounds that may fail to improve on a feasible design

    def __call__(
        self, drop: Int[Tensor, "G S"], lagrangian: Lagrangian, trial: ReceivedDesign
    ) -> tuple[RatedDesign, Lagrangian]:
        """Return the rated design, and the Lagrangian, which a subclass may update."""
        value, slack = lagrangian.measure(trial, math.inf)
        miss = worst_miss(slack.flatten(1))
        return _rated(trial, value, torch.where(lagrangian.is_safe(slack), 0, miss + 1)), lagrangian


@dataclass(frozen=True)
class ChanceJudge(Judge):
    """Rates designs on further possible channels, which no climb has seen.

    All constraints together may fail on the share `outage` of those channels.

    Args:
        climber: Holds the channels, which are, for each group, the members and then the `checks`.
    """

    patience = 4  # from some point on, the steps only fit the members in hand
    climber: AnyClimber
    outage: float
    checks: int

    @staticmethod
    def checks_for(outage: float) -> int:
        return 2 * math.ceil(MISSES_SEEN / outage / 2)

    def __call__(
        self, drop: Int[Tensor, "G S"], lagrangian: Lagrangian, trial: ReceivedDesign
    ) -> tuple[RatedDesign, Lagrangian]:
        """Return the rated design, and the Lagrangian with the `deviations` that would just have passed."""
        others = drop[:, -1:] + 1 + torch.arange(self.checks, device=drop.device)
        W, theta, d = (
            x[:, :1].expand(-1, self.checks, *x.shape[2:]) for x in (trial.W, trial.theta, trial.d)
        )
        value, slack = lagrangian.each(self.climber.receive(others, W, theta, d), math.inf)
        # One standard error below the promise, since the best of many rounds is taken.
        allowed = self.outage - math.sqrt(self.outage * (1 - self.outage) / self.checks)
        failed = (~(slack >= 0).all(2)).double().mean(1)
        depth = (-slack / lagrangian.slack_unit).clamp_min(0).sum(2).mean(1)
        rated = _rated(trial, value.mean(1), torch.where(failed <= allowed, 0, 1 + failed + depth))
        if lagrangian.deviations is None or slack.shape[2] == 0:
            return rated, lagrangian
        mean, spread = moments(lagrangian.each(trial, math.inf)[1])
        spare = (mean / spread - lagrangian.deviations[:, None, None]).clamp_min(0)
        varies = spread > 1e-9 * lagrangian.slack_unit
        needed = torch.where(varies, (mean - slack) / spread - spare, 0).nan_to_num(0).amax(2)
        deviations = needed.quantile(1 - AIM * allowed, 1).clamp(0, 2 / math.sqrt(self.outage))
        return rated, replace(lagrangian, deviations=deviations)


def _rated(trial: ReceivedDesign, value: Value, miss: Value) -> RatedDesign:
    return RatedDesign(trial, value, torch.where(value.isnan() | miss.isnan(), math.inf, miss))
