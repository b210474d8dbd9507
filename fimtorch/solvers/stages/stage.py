"""What a stage is, and the two ways to combine stages."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from fimtorch.model.solution import Solution
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.task import Task


class Stage:
    name: str
    engine: Engine
    has_stop_rule = True  # if not, it passes on the verdict of the stage before

    def __call__(self, task: Task) -> Solution:
        raise NotImplementedError

    def leaves(self) -> Iterator["Stage"]:
        """The stages that do the work, in order."""
        yield self

    def warm_up(self, task: Task) -> None:
        """Load the kernels."""


class Combined(Stage):
    def __init__(self, *stages: Stage) -> None:
        self.stages = stages

    def leaves(self) -> Iterator[Stage]:
        return (leaf for stage in self.stages for leaf in stage.leaves())


class Chain(Combined):
    """Each stage starts from the one before. Only the last is scored, recorded and differentiated."""

    def __call__(self, task: Task) -> Solution:
        *first, last = self.stages
        for stage in first:
            with torch.no_grad():
                task = replace(task, start=stage(task.unscored()))
        found = last(task)
        if last.has_stop_rule or not first or task.start is None:
            return found
        return replace(found, converged=task.start.converged)


class Best(Combined):
    """Stages from the same start. Each drop takes the best answer, or the last of equals."""

    def __call__(self, task: Task) -> Solution:
        best, *others = (stage(task) for stage in self.stages)
        sign = 1 if task.problem.objective.budgeted else -1
        for other in others:
            best = best.where(sign * best.value > sign * other.value, other)
        return best
