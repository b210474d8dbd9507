"""The rule for `min_power`."""

import math
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.balancing import POWER_CAP, CommonSinr, Coupling, DualState, with_powers
from fimtorch.algorithms.beams.following import Allocation, Directions, Following
from fimtorch.algorithms.beams.rule import Effective, Score
from fimtorch.algorithms.common.design import Design
from fimtorch.model.feasible import Beams, Phases, Shape
from fimtorch.model.objectives import MinPower
from fimtorch.model.problem import Problem
from fimtorch.model.rates import NATS_PER_BIT, served, user_rates
from fimtorch.model.tensors import abs2, floor

TARGET_STEPS = 40
TARGET_TOLERANCE = 1e-7
UNMET = 1e-30  # the score of a design that misses its targets is below this


class Targeted(CommonSinr):
    """The rule for the least power that meets SINR targets. Its score is the inverse power.

    There is no budget. The powers are 0 if none meet the targets.
    """

    precision = "double"  # where users' channels nearly coincide, single would miss a target
    start_steps = final_steps = TARGET_STEPS
    objective: MinPower

    @staticmethod
    def in_units(problem: Problem, theta: Phases, d: Shape) -> Problem:
        """Return the problem whose `power` is what would meet all targets without interference."""
        gain = abs2(served(problem.channel(theta, d).flatten(2, 3))).sum(3)
        gain = gain.unflatten(2, (-1, problem.user_antennas)).sum(3) / problem.noise
        needed = torch.where((problem.weights > 0) & (gain > 0), target_of(problem) / gain, 0).sum((1, 2))
        return problem.replace(power=torch.where(needed > 0, needed, 1)[:, None].expand_as(problem.power))

    @staticmethod
    def headroom_db(problem: Problem, signal: Float[Tensor, "B U"]) -> Float[Tensor, " B"]:
        """Return the SINR target in dB. It alone counts, since more noise would only scale the powers."""
        return torch.full_like(signal[:, 0], 10 * math.log10(target_of(problem)))

    @staticmethod
    def eased(problem: Problem, db: Float[Tensor, " B"], rates: Tensor | None) -> Problem:
        return problem.replace(objective=MinPower(10 * math.log10(target_of(problem)) - db[0].item()))

    def merit(self, channel: Effective, design: Design) -> Float[Tensor, " B"]:
        weights = self._problem_weights()
        met = self.objective.is_met(user_rates(channel, design.beams).view_as(weights), weights)
        return -torch.where(met, self.value_of(channel, design), torch.inf)

    @staticmethod
    def limit(beams: Beams) -> Beams:
        return beams

    def score(self, rates: Float[Tensor, "B U"], spent: Float[Tensor, "B L"]) -> Score:
        weights = self._problem_weights()
        smallest = torch.where(self.weights > 0, rates, torch.inf).amin(1)
        met = self.objective.is_met(rates.view_as(weights), weights)
        return torch.where(met, 1 / floor(self.value(rates, spent) / self.typical), UNMET * smallest)

    def follow(self, channel: Effective, allocation: Allocation) -> Following:
        sinr = self.objective.sinr
        found = Following(channel, self.weights, allocation, send=False)
        coupling = Coupling(found, self.weights > 0)
        powers, exist = coupling.for_target(sinr)
        dual, _ = coupling.for_target(sinr, uplink=True)
        found.send(with_powers(allocation, powers))
        spent = floor(powers.sum(1))
        found.score = torch.where(exist, coupling.cells / spent, 0)
        weights = (
            (found.score / spent)[:, None] * dual * found.disturbance * (NATS_PER_BIT * (1 + sinr) / sinr)
        )
        found.weights = torch.where(coupling.active, weights, 0)
        return found

    @staticmethod
    def dual_step(state: DualState, count: int) -> DualState:
        """Update the MMSE directions, then the uplink's powers. Until those exist, balance at the cap."""
        coupling = Coupling(Directions(state.channel, state.multiplier), state.goal.weights > 0)
        sinr = state.goal.objective.sinr  # type: ignore[attr-defined]
        ones = torch.ones_like(state.goal.weights)
        before = state.score
        powers, exist = coupling.for_target(sinr)
        dual, _ = coupling.for_target(sinr, uplink=True)
        reached, capped, _ = coupling.balanced(ones, ones[:, None] / POWER_CAP, uplink=True)
        score = torch.where(exist, 1 + POWER_CAP / floor(powers.sum(1)), reached[:, 0].clamp_max(sinr) / sinr)
        state = state.keep(powers, score)
        multiplier = (
            floor(torch.where(exist[:, None], dual, capped[:, 0])).log()[:, None].expand_as(state.multiplier)
        )
        return replace(
            state, done=state.done | (score <= (1 + TARGET_TOLERANCE) * before), multiplier=multiplier
        )


def target_of(problem: Problem) -> float:
    """Return the SINR target of a `min_power` problem, as a ratio."""
    assert isinstance(problem.objective, MinPower)
    return problem.objective.sinr
