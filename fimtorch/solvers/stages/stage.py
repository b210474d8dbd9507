"""What a stage is, and the ways to combine stages."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from jaxtyping import Bool
from torch import Tensor

from fimtorch.model.solution import Stop, pad_history
from fimtorch.solvers import loop
from fimtorch.solvers.attempt import Attempt
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.task import Task

Pose = Callable[[Task], Task]


class Stage:
    name: str
    engine: Engine
    has_stop_rule = True  # if not, it passes on the verdict of the stage before

    def __call__(self, task: Task) -> Attempt:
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


class Posed(Combined):
    """A stage on a changed task."""

    def __init__(self, stage: Stage, pose: Pose) -> None:
        super().__init__(stage)
        self.pose = pose

    def __call__(self, task: Task) -> Attempt:
        return self.stages[0](self.pose(task))


class Chain(Combined):
    """Each stage starts from the one before. Only the last is scored, recorded and differentiated."""

    def __call__(self, task: Task) -> Attempt:
        *first, last = self.stages
        for stage in first:
            with torch.no_grad():
                task = replace(task, start=stage(task.unscored()))
        found = last(task)
        if last.has_stop_rule or not first or task.start is None:
            return found
        return replace(found, converged=task.start.converged, stop=task.start.stop)


class Best(Combined):
    """Stages from the same start. Each drop takes the answer of the highest merit, or the last of equals."""

    def __call__(self, task: Task) -> Attempt:
        best, *others = (stage(task) for stage in self.stages)
        for other in others:
            drops = (other.merit >= best.merit).nonzero()[:, 0]
            best = best.updated(drops, other[drops])
        return best


class Retry(Combined):
    """The second stage has another try at the drops whose first answer is `doubtful`.

    It finds that answer in `start`, and replaces it where it is better. Its iterations count either way.
    With no second stage, those drops have ended at the iteration limit.
    """

    def __init__(
        self, first: Stage, doubtful: Callable[[Task, Attempt], Bool[Tensor, " B"]], second: Stage | None
    ) -> None:
        super().__init__(first, *filter(None, [second]))
        self.doubtful = doubtful

    def __call__(self, task: Task) -> Attempt:
        found = self.stages[0](task)
        with torch.no_grad():
            doubtful = self.doubtful(task, found)
        if loop.count_running(~doubtful) == 0:
            return found
        if len(self.stages) == 1:
            stop = torch.where(doubtful, Stop.ITERATION_LIMIT, found.stop)
            return replace(found, stop=stop, converged=found.converged & ~doubtful)
        drops = doubtful.nonzero()[:, 0]
        old = found[drops]
        new = self.stages[1](replace(task[drops], start=old.map(torch.detach)))
        wins = new.beats(old).nonzero()[:, 0]
        best = replace(old.updated(wins, new[wins]), iterations=old.iterations + new.iterations)
        if old.history is not None and best.history is not None:  # the gain shows when the second try ends
            steps = torch.arange(int(best.iterations.max()) + 1, device=drops.device)
            before = pad_history(old.history, len(steps))
            best = replace(
                best, history=torch.where(steps < best.iterations[:, None], before, best.history[:, -1:])
            )
        return found.updated(drops, best)
