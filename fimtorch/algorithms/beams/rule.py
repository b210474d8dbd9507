"""The rule for any smooth function of the rates, and its closed form for the sum rate.

Solvers maximise a *score*: the objective, mapped to a positive number near 1, because their tolerances
are relative. The objective enters the gradient only as marginal weights of the rates.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Allocation, Following
from fimtorch.algorithms.common.design import Design
from fimtorch.errors import InputError
from fimtorch.model.constraints import Constraint
from fimtorch.model.feasible import Beams, Phases, Shape, limit_power
from fimtorch.model.objectives import Objective, SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.rates import user_rates
from fimtorch.model.record import Record
from fimtorch.model.roles import Roles
from fimtorch.model.tensors import abs2, choose, drops_innermost, floor

Effective = Complex[Tensor, "B L U M"]
Score = Float[Tensor, " B"]
BLOCKED_SNR = 1e-200  # below it no link is open, and weights in units of the rate would overflow
LINEAR_ABOVE = 1e-4  # of the typical value
NEGLIGIBLE_POWER = 1e-3  # of the strongest stream's
MOST_BOOST = 3.0  # of a weak user's weight, in a step of the continuation
TIE = 1e-12  # so that rounding does not decide whether an idle stream gets exactly 0


@dataclass(frozen=True, eq=False)
class BeamRule(Record):
    """The objective of a batch of drops, at unit power and noise, with the beamformers that serve it."""

    sets_powers: ClassVar[bool] = False  # if so they follow the directions, and the value has no gradient
    precision: ClassVar[str | None] = None  # the precision that this rule needs, if any
    # The steps are scaled for the sum rate, so this rule takes more starts and a smaller tolerance.
    starts_factor: ClassVar[int] = 2
    tolerance_factor: ClassVar[float] = 0.2

    objective: Objective
    weights: Float[Tensor, "B U"]  # divided by `wsr_unit`
    wsr_unit: Float[Tensor, " B"]  # bit/s/Hz; keeps the WSR and its gradients near 1 at any SNR
    power: Float[Tensor, "B L"]  # watts per unit of power
    typical: Float[Tensor, " B"]  # the size of the objective's value
    log_prices: Float[Tensor, "B L"]  # of the base stations' budgets, for `Balanced`
    roles: Roles
    constraints: tuple[Constraint, ...]

    @classmethod
    def build(cls, problem: Problem, snr: Float[Tensor, " B"]) -> Self:
        """Return the rule for a problem's drops. `snr` is that of a typical link."""
        objective, weights, power = problem.objective, problem.weights, problem.power
        wsr_unit = floor(weights.sum((1, 2)) * torch.where(snr > BLOCKED_SNR, snr.log1p(), 1))
        typical = cls._typical(problem, snr)
        if not isinstance(typical, Tensor) or typical.shape != snr.shape:
            found = list(typical.shape) if isinstance(typical, Tensor) else type(typical).__name__
            raise InputError(f"{type(objective).__name__}.value: found {found}, expected one number per drop")
        typical = torch.where(typical.abs() > 0, typical.abs(), 1)
        scaled = drops_innermost(weights.flatten(1) / wsr_unit[:, None])
        prices = torch.zeros_like(power).log_softmax(1)
        return cls(
            objective=objective,
            weights=scaled,
            wsr_unit=wsr_unit,
            power=power,
            typical=typical,
            log_prices=prices,
            roles=problem.roles,
            constraints=problem.constraints,
        )

    @staticmethod
    def _typical(problem: Problem, snr: Float[Tensor, " B"]) -> object:
        rates = snr.log1p()[:, None, None].expand_as(problem.weights)
        return problem.objective.value(rates, problem.power, problem.weights)

    @staticmethod
    def in_units(problem: Problem, theta: Phases, d: Shape) -> Problem:
        """Return the problem whose `power` is this rule's unit of power, for a start on this surface."""
        return problem

    @staticmethod
    def headroom_db(problem: Problem, signal: Float[Tensor, "B U"]) -> Float[Tensor, " B"]:
        """Return how far a design's strongest signal lies above the noise, in dB."""
        return 10 * floor(signal.amax(1)).log10()

    @staticmethod
    def eased(problem: Problem, db: Float[Tensor, " B"], rates: Float[Tensor, "B L K"] | None) -> Problem:
        """Return a problem with `db` less headroom, so that interference matters less.

        Its objective is a sum rate in which a user counts more the lower its last `rates` were. Otherwise the
        surface would give up on a weak user, whose nulls no gradient brings back.
        """
        boost = torch.ones_like(problem.weights)
        if rates is not None:
            boost = (floor(rates.amax((1, 2), keepdim=True)) / floor(rates)).sqrt().clamp_max(MOST_BOOST)
        noise = problem.noise * 10 ** (db[:, None, None] / 10)
        return problem.replace(noise=noise, weights=problem.weights * boost, objective=SumRate())

    @staticmethod
    def limit(beams: Beams) -> Beams:
        """Scale the beamformers down into the budgets."""
        return limit_power(beams)

    @property
    def is_sum_rate(self) -> bool:
        return self.objective.is_sum_rate

    def _problem_weights(self) -> Float[Tensor, "B L K"]:
        return (self.weights * self.wsr_unit[:, None]).unflatten(1, (self.power.shape[1], -1))

    def value(self, rates: Float[Tensor, "B U"], spent: Float[Tensor, "B L"]) -> Float[Tensor, " B"]:
        """Return the objective in its own unit."""
        weights = self._problem_weights()
        return self.objective.value(
            self.roles.only_users(rates.view_as(weights)), spent * self.power, weights
        )

    def merit(self, channel: Effective, design: Design) -> Float[Tensor, " B"]:
        """Return a design's merit, higher if better. Unlike a score, it compares different systems."""
        return self.value_of(channel, design)

    def score(self, rates: Float[Tensor, "B U"], spent: Float[Tensor, "B L"]) -> Score:
        """Return the positive score. It changes by the same ratio as the value, except very near 0."""
        return self._positive(self.value(rates, spent) / self.typical)

    def _positive(self, value: Float[Tensor, " B"]) -> Score:
        if self.objective.serves_everyone and not self.constraints:
            return value
        return LINEAR_ABOVE / 2 * (value / LINEAR_ABOVE).asinh().exp()

    def score_beams(self, channel: Effective, beams: Beams) -> Score:
        return self.score(user_rates(channel, beams), abs2(beams).sum((2, 3)))

    def score_design(self, channel: Effective, design: Design) -> Score:
        return self.score_beams(channel, design.beams)

    def value_of(self, channel: Effective, design: Design) -> Float[Tensor, " B"]:
        """Return a design's objective, in its own unit."""
        return self.value(user_rates(channel, design.beams), abs2(design.beams).sum((2, 3)))

    def follow(self, channel: Effective, allocation: Allocation) -> Following:
        """Return the beamformers of an allocation, with their score and its marginal weights."""
        found = Following(channel, self.weights, allocation)
        with torch.enable_grad():
            rates, level = (x.detach().requires_grad_() for x in (found.rates, allocation.level))
            score = self.score(rates, level.exp())
            by = torch.autograd.grad(score.sum(), (rates, level), materialize_grads=True)
        found.score = score.detach().nan_to_num(0)
        found.weights, found.by_level = (x.nan_to_num(0, 0, 0) for x in by)
        return found

    def start(self, channel: Effective, beams: Beams | None) -> Allocation:
        """Return an ascent's first allocation. Unless the rule sets the powers, `beams` must be given."""
        assert beams is not None
        allocation = Allocation.from_beams(channel, self.weights, beams)
        if self.is_sum_rate:
            return allocation
        return Allocation.from_beams(channel, self.follow(channel, allocation).weights, beams)

    def final_beams(self, channel: Effective, beams: Beams) -> Beams:
        """Switch off negligible streams, whose log power only tends to −∞, and hand on their power."""
        power = abs2(beams).sum(3)
        keep = power > NEGLIGIBLE_POWER * power.amax((1, 2), keepdim=True)
        refill = (power.sum(2) / floor((power * keep).sum(2))).sqrt()
        return beams * (keep * refill[..., None])[..., None]

    def finish(self, channel: Effective, beams: Beams) -> tuple[Beams, Score]:
        """Return `final_beams` where they are no worse and `beams` elsewhere, with their score."""
        final = self.final_beams(channel, beams)
        before, after = (self.score_beams(channel, x) for x in (beams, final))
        better = after >= before * (1 - TIE)
        return choose(better, final, beams), torch.where(better, after, before)


class Weighted(BeamRule):
    """The rule for the sum rate, whose score is the WSR in units of `wsr_unit`."""

    starts_factor = 1
    tolerance_factor = 1.0

    def score(self, rates: Float[Tensor, "B U"], spent: Float[Tensor, "B L"]) -> Score:
        return (self.weights * rates).sum(1)

    def follow(self, channel: Effective, allocation: Allocation) -> Following:
        return Following(channel, self.weights, allocation)
