"""An objective and its constraints as one score: the augmented Lagrangian of Hestenes and Powell (1969).

Each function is measured in its own sensitivity to small relative changes of the design, so no unit matters.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.free.records import Feedback, ReceivedDesign, within_pool
from fimtorch.model import draws
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.constraints import Constraint, slack_of
from fimtorch.model.objectives import Objective
from fimtorch.model.reception import Data, MatrixReception, Reception
from fimtorch.model.record import Record
from fimtorch.model.roles import Roles
from fimtorch.model.tensors import abs2, drops_innermost, floor, phasor, total
from fimtorch.model.variables import OwnVariables, prefixed

Slack = Float[Tensor, "G _ _"]  # of each member, or of the group
Value = Float[Tensor, " G"]
FIRST_PENALTY = 0.3
PENALTY_GROWTH = 2.5
HIGHEST_PENALTY = 1e4
PROGRESS = 0.25  # a penalty grows unless its constraint's miss has shrunk to this much
MARGIN = 1e-3  # what aiming inside the constraints may cost the score
SAFE = 1e-9  # a smaller slack may be rounding error; in a climb, so may one below a tenth of the margin
PROBES = 6  # random changes of the design, which measure each function's unit
NUDGE = 1e-4  # their relative size
NUDGE_OF_D = 0.2  # wavelengths that count as a relative change of 1
FAR = 0.3  # of a slack: the least unit of its constraint


@dataclass(frozen=True)
class Criteria:
    """The objective and the constraints, with what else all drops share to evaluate them."""

    objective: Objective
    constraints: tuple[Constraint, ...]
    roles: Roles
    absorb_phases: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    layout: Layout
    variables: OwnVariables = field(default_factory=OwnVariables)


@dataclass(frozen=True, eq=False)
class Lagrangian(Record):
    """The augmented Lagrangian of each group: its units, multipliers and penalties."""

    criteria: Criteria
    weights: Float[Tensor, "G S L K"]
    # If set, a constraint binds the group: its mean slack must be this many standard deviations.
    deviations: Float[Tensor, " G"] | None
    sharpness: Value  # of a smooth minimum. It is the same in all groups that are still searched.
    pool: Float[Tensor, "G 1 L"] | None  # see `Bounds`
    data: dict[str, Tensor]  # the problem's, with the axes G and S
    value_unit: Value
    slack_unit: Slack
    multiplier: Slack
    penalty: Slack
    miss: Slack  # how far from stationary each constraint was at the last update

    @classmethod
    def at(
        cls,
        trial: ReceivedDesign,
        criteria: Criteria,
        weights: Tensor,
        deviations: Tensor | None,
        sharpness: float | Value,
        pool: Tensor | None = None,
        data: dict[str, Tensor] | None = None,
    ) -> Self:
        """Return the first Lagrangian of a search, in the units that hold at `trial`."""
        empty = trial.d[:, :1, :0]
        blank = cls(
            criteria=criteria,
            weights=weights,
            deviations=deviations,
            sharpness=torch.full_like(empty.sum((1, 2)), 1.0) * sharpness,
            pool=pool,
            data=data or {},
            value_unit=empty.sum((1, 2)),
            slack_unit=empty,
            multiplier=empty,
            penalty=empty,
            miss=empty,
        ).rescaled(trial)
        zeros = torch.zeros_like(blank.slack_unit)
        return replace(blank, multiplier=zeros, penalty=zeros + FIRST_PENALTY, miss=zeros + math.inf)

    @functools.cached_property
    def _weights(self) -> Float[Tensor, "members L K"]:
        return drops_innermost(self.weights.flatten(0, 1))

    def each(
        self, trial: ReceivedDesign, sharpness: float | Tensor
    ) -> tuple[Float[Tensor, "G S"], Float[Tensor, "G S C"]]:
        """Return each member's objective and slacks."""
        criteria = self.criteria
        groups, size = trial.d.shape[:2]
        if self.pool is not None:
            factor = within_pool(abs2(trial.W).sum((3, 4)).mean(1, keepdim=True), self.pool)[..., None, None]
            root = factor.sqrt()
            trial = replace(
                trial,
                W=trial.W * root,
                by_station=trial.by_station * factor,
                amplitudes=trial.amplitudes * root,
            )
        W, theta, d, heard, received, amplified = (x.flatten(0, 1) for x in vars(trial).values())
        weights = (
            self._weights if size == self.weights.shape[1] else self.weights[:, 0].repeat_interleave(size, 0)
        )
        data = {
            name: (x if x.shape[1] == size else x[:, :1].expand(-1, size, *x.shape[2:])).flatten(0, 1)
            for name, x in self.data.items()
        }
        if criteria.variables:
            d, shares = d.split([d.shape[1] - criteria.variables.size, criteria.variables.size], 1)
            data |= prefixed(criteria.variables.at(shares))
        design = (*criteria.absorb_phases(W, theta), d, weights)
        more: dict[str, Any] = {"data": Data(data), "layout": criteria.layout, "amplified": amplified}
        if W.shape[2] > weights.shape[2]:
            x: Reception = MatrixReception.of(
                *design, drops_innermost(received), criteria.roles, sharpness, **more
            )
        elif received.numel():
            x = Reception(*design, abs2(received), criteria.roles, sharpness, received=received, **more)
        else:
            x = Reception(*design, drops_innermost(heard), criteria.roles, sharpness, **more)
        value = criteria.objective.merit(x).view(groups, size)
        return value, slack_of(criteria.constraints, x).unflatten(0, (groups, size))

    def measure(self, trial: ReceivedDesign, sharpness: float | Tensor | None = None) -> tuple[Value, Slack]:
        """Return each group's mean objective, and the slacks: its members', or the group's own."""
        value, slack = self.each(trial, self.sharpness.amax() if sharpness is None else sharpness)
        if self.deviations is not None:
            mean, spread = moments(slack)
            slack = mean - self.deviations[:, None, None] * spread
        return value.mean(1), slack

    def rescaled(self, trial: ReceivedDesign) -> Self:
        """Return the Lagrangian with the units that hold at this trial."""
        W, theta, d, heard, received, amplified = (
            NUDGE * _probes(name, tuple(x.shape[2:]), x.device) for name, x in vars(trial).items()
        )
        nudged = (
            trial.W[:, None] * (1 + W / 2),
            trial.theta[:, None] * phasor(theta),
            trial.d[:, None] + NUDGE_OF_D * d,
            trial.by_station[:, None] * (1 + heard),
            trial.amplitudes[:, None] * (1 + received / 2),
            trial.amplified[:, None] * (1 + amplified),
        )
        found = self.repeat(PROBES + 1).measure(ReceivedDesign(*(x.flatten(0, 1) for x in nudged)))
        value, slack = (x.unflatten(0, (-1, PROBES + 1)) for x in found)
        value_unit, slack_unit = (
            ((x[:, 1:] - x[:, :1]).square().mean(1).sqrt() / NUDGE).nan_to_num(0, 0, 0)
            for x in (value, slack)
        )
        slack_unit = torch.maximum(slack_unit, FAR * slack[:, 0].abs().nan_to_num(0, 0, 0))
        return replace(self, value_unit=_or_one(value_unit), slack_unit=_or_one(slack_unit))

    @functools.cached_property
    def margin(self) -> Float[Tensor, "G 1 1"]:
        """By how much the steps aim inside each constraint."""
        return MARGIN / self.multiplier.sum(2, keepdim=True).mean(1, keepdim=True).clamp_min(1)

    def _pull(self, slack: Slack) -> Slack:
        """Return the multipliers that hold at this slack."""
        return (self.multiplier - self.penalty * (slack / self.slack_unit - self.margin)).clamp_min(0)

    def score(self, value: Value, slack: Slack) -> Value:
        cost = (self._pull(slack).square() - self.multiplier.square()) / self.penalty
        return (value / self.value_unit - cost.sum(2).mean(1) / 2).nan_to_num(-math.inf, -math.inf, -math.inf)

    def is_safe(self, slack: Slack, least: float | Tensor = SAFE) -> Bool[Tensor, " G"]:
        """Return the groups whose slacks all reach `least`, or are exactly 0 as a fixed variable's may be."""
        return ((slack >= least * self.slack_unit) | (slack == 0)).flatten(1).all(1)

    def score_and_value(self, value: Value, slack: Slack) -> tuple[Value, Value]:
        """Return the score, and the value, which is −inf unless the constraints are safely kept."""
        return self.score(value, slack), torch.where(self.is_safe(slack, self.margin / 10), value, -math.inf)

    def __call__(self, trial: ReceivedDesign) -> Feedback:
        """Evaluate the Lagrangian and its gradient at `trial`."""
        leaves = [x.detach().requires_grad_() for x in vars(trial).values()]
        with torch.enable_grad():
            value, slack = self.measure(ReceivedDesign(*leaves))
        size = trial.d.shape[1]
        fixed = slack.detach()
        by_slack = self._pull(fixed) / self.slack_unit * (size / slack.shape[1])
        parts = [(x, by) for x, by in ((value, size / self.value_unit), (slack, by_slack)) if x.requires_grad]
        gradients = torch.autograd.grad(
            [x for x, _ in parts], leaves, [by for _, by in parts], allow_unused=True
        )
        if trial.amplitudes.numel():
            gradients = (
                *gradients[:3],
                *_by_amplitudes(trial, gradients[4], self.weights.shape[3]),
                *gradients[5:],
            )
        return Feedback(
            *self.score_and_value(value.detach(), fixed),
            tuple(x if x is None else x.resolve_conj().nan_to_num(0, 0, 0) for x in gradients),
        )

    def updated(self, slack: Slack) -> Self:
        """Return the Lagrangian with the multipliers and penalties of the next round."""
        slack = slack.nan_to_num(0, 0, 0)
        multiplier = self._pull(slack)
        miss = (multiplier - self.multiplier).abs() / self.penalty
        grown = (PENALTY_GROWTH * self.penalty).clamp_max(HIGHEST_PENALTY)
        penalty = torch.where((miss > PROGRESS * self.miss) & (miss > self.margin), grown, self.penalty)
        return replace(self, multiplier=multiplier, penalty=penalty, miss=miss)


def _by_amplitudes(trial: ReceivedDesign, gradient: Tensor | None, users: int) -> tuple[Tensor, Tensor]:
    """Return how much the score cares for each stream's power at a user, and the gradient itself."""
    gradient = torch.zeros_like(trial.amplitudes) if gradient is None else gradient
    antennas = trial.W.shape[3] // users
    by, power = (total(x.unflatten(3, (-1, antennas)), 4) for x in (abs2(gradient), trial.by_station))
    return (by / floor(4 * power)).sqrt().repeat_interleave(antennas, 3), gradient


def moments(slack: Float[Tensor, "G S C"]) -> tuple[Slack, Slack]:
    """Return the mean and the standard deviation over the members."""
    mean = slack.mean(1, keepdim=True)
    return mean, floor((slack - mean).square().mean(1, keepdim=True)).sqrt()


def _or_one(unit: Tensor) -> Tensor:
    return torch.where(unit > 0, unit, 1)


@functools.lru_cache(32)
def _probes(name: str, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return an array [1 + PROBES, 1, *shape]: zeros, and then standard normal numbers."""
    with torch.inference_mode(False):
        numbers = draws.normal(draws.drop_keys(PROBES, 0), name, 1, *shape)
        return torch.cat([0 * numbers[:1], numbers]).to(device)
