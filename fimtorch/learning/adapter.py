"""An adapter that gives training the methods of a `System`, for the problems that have none."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.rule import LINEAR_ABOVE
from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.algorithms.common.design import Design
from fimtorch.algorithms.common.system import System
from fimtorch.model.constraints import slack_of
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.features import Feature, features_of
from fimtorch.model.problem import Problem
from fimtorch.model.reception import Reception
from fimtorch.model.record import Record
from fimtorch.model.schemes import Scheme, find_scheme
from fimtorch.model.tensors import floor

MISS_COST = 8.0  # in the log of a power, for each unit of a target's slack that is missing

_BEYOND_A_SYSTEM = Feature.GROUPS | Feature.ANTENNAS | Feature.SCENE | Feature.TARGETS


def needs_adapter(problem: Problem) -> bool:
    """Return whether a `System` cannot describe this problem, so that a `ProblemAdapter` must."""
    return bool(features_of(problem) & _BEYOND_A_SYSTEM or problem.all_data or problem.objective.splits)


@dataclass(frozen=True, eq=False)
class ProblemAdapter(Record):
    """A `Problem` with the methods of `System` that training needs. Its designs' beams are W, in √W."""

    problem: Problem
    truth: Problem | None
    allowed: FeasibleSet
    typical: Float[Tensor, " B"]  # the size of the objective's value

    @classmethod
    def of(cls, problem: Problem, scheme: str | Scheme | None, truth: Problem | None = None) -> Self:
        problem, truth = problem.double(), truth and truth.double()
        blank = cls(problem, truth, FeasibleSet.of(problem, scheme), torch.ones_like(problem.power[:, 0]))
        with torch.no_grad():
            typical = problem.objective.of(blank.actual().receive(blank.start())).abs()
        return replace(blank, typical=torch.where(typical > 0, typical, 1))

    def __len__(self) -> int:
        return len(self.problem)

    @property
    def scheme(self) -> Scheme:
        return self.allowed.scheme

    def start(self) -> Design:
        problem = self.actual().problem.per_antenna()
        surface = self.allowed.start()
        return self.feasible(
            Design(regularised(problem, *surface, torch.ones_like(problem.weights)), *surface)
        )

    def actual(self) -> Self:
        return self if self.truth is None else replace(self, problem=self.truth, truth=None)

    def feasible(self, design: Design) -> Design:
        return Design(*self.allowed.project(design.beams, design.phases, design.shape))

    def receive(self, design: Design) -> Reception:
        return self.problem.receive(design.beams, design.phases, design.shape)

    def score_of(self, design: Design) -> Float[Tensor, " B"]:
        """Return a positive number that rises with the objective, and falls as constraints are missed."""
        objective = self.problem.objective
        x = self.receive(design)
        missing = slack_of((*objective.constraints, *self.problem.constraints), x).clamp_max(0).sum(1)
        if not objective.budgeted:
            return self.typical / floor(objective.of(x)) * (1 - missing) ** -MISS_COST
        return LINEAR_ABOVE / 2 * ((objective.of(x) / self.typical + missing) / LINEAR_ABOVE).asinh().exp()

    def true_value(self, design: Design) -> Float[Tensor, " B"]:
        """Return the objective on the true channel; or the score there, if a lower objective is better."""
        actual = self.actual()
        objective = self.problem.objective
        return objective.of(actual.receive(design)) if objective.budgeted else actual.score_of(design)


def system_for(
    problem: Problem, scheme: str | None, by_design: bool, truth: Problem | None = None
) -> System | ProblemAdapter:
    """Return a network's input: a `System`, or for `design` an adapter of a problem that has none."""
    if by_design and needs_adapter(problem):
        return ProblemAdapter.of(problem, scheme, truth)
    problem = problem.double()
    system = System.build(problem, find_scheme(scheme, problem), torch.float32, truth=truth)
    return replace(system, problem=problem if by_design else None)
