"""The rule where W is free. It only scores designs, for a user's network: `algorithms.free` finds them."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.rule import BeamRule, Effective, Score
from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.algorithms.common.design import Design
from fimtorch.model.constraints import are_met, slack_of
from fimtorch.model.feasible import in_watts, start_surface
from fimtorch.model.problem import Problem
from fimtorch.model.rates import amplitudes
from fimtorch.model.reception import Reception
from fimtorch.model.tensors import abs2


class Free(BeamRule):
    """The rule for a free W. Each unit of slack that is missing costs the score a typical value."""

    sets_powers = True

    @staticmethod
    def _typical(problem: Problem, snr: Float[Tensor, " B"]) -> object:
        surface = start_surface(problem)
        W = regularised(problem, *surface, torch.ones_like(problem.weights))
        return problem.objective.merit(problem.receive(W, *surface))

    @property
    def is_sum_rate(self) -> bool:
        return False

    def _receive(self, channel: Effective, design: Design) -> Reception:
        W = in_watts(design.beams, self.power)
        heard = abs2(amplitudes(channel, design.beams))
        return Reception(
            W, design.phases.to(W), design.shape.to(heard), self._problem_weights(), heard, self.roles
        )

    def value_of(self, channel: Effective, design: Design) -> Float[Tensor, " B"]:
        return self.objective.of(self._receive(channel, design))

    def merit(self, channel: Effective, design: Design) -> Float[Tensor, " B"]:
        x = self._receive(channel, design)
        return self.objective.of(x).masked_fill(~are_met(self.constraints, x), -math.inf)

    def score_design(self, channel: Effective, design: Design) -> Score:
        x = self._receive(channel, design)
        return self._positive(
            self.objective.of(x) / self.typical + slack_of(self.constraints, x).clamp_max(0).sum(1)
        )
