"""What a stage is, and the ways to combine stages."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool
from torch import Tensor

from fimtorch.algorithms.common import batching
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model.solution import Stop, pad_history
from fimtorch.solvers.engines import Engine

Restate = Callable[[Task], Task]


class RetryCondition(NamedTuple):
    """Which drops get a second try, given their first answer."""

    text: str  # for the printed plan
    test: Callable[[Task, RankedSolution], Bool[Tensor, " B"]]


def under(heading: str, *stages: "Stage") -> list[str]:
    """The outlines of some stages, indented below a heading."""
    lines = [line for stage in stages for line in stage.outline()]
    return [f"{heading}:", *(f"  {line}" for line in lines)] if heading and lines else lines


class Stage:
    """One part of a plan. Called with a task, it returns an answer for every drop."""

    name: str
    engine: Engine
    has_stop_rule = True  # if not, it passes on the verdict of the stage before

    def __call__(self, task: Task) -> RankedSolution:
        raise NotImplementedError

    def leaves(self) -> Iterator["Stage"]:
        """The stages that do the work, in order."""
        yield self

    def outline(self) -> list[str]:
        """The lines that a printed plan has for this stage."""
        return [f"{self.name}: {self.engine}"]

    def warm_up(self, task: Task) -> None:
        """Load the kernels."""


class Composite(Stage):
    """A stage that is made of others."""

    heading = ""

    def __init__(self, *stages: Stage) -> None:
        self.stages = stages

    def leaves(self) -> Iterator[Stage]:
        return (leaf for stage in self.stages for leaf in stage.leaves())

    def outline(self) -> list[str]:
        return under(self.heading, *self.stages)

    def warm_up(self, task: Task) -> None:
        for stage in self.stages:
            stage.warm_up(task)


class Restated(Composite):
    """Runs a stage on a changed task. The heading names the change in the printed plan."""

    def __init__(self, stage: Stage, restate: Restate, heading: str = "") -> None:
        super().__init__(stage)
        self.restate, self.heading = restate, heading

    def __call__(self, task: Task) -> RankedSolution:
        return self.stages[0](self.restate(task))


class Chain(Composite):
    """Each stage starts from the one before. Only the last is scored, recorded and differentiated."""

    def __call__(self, task: Task) -> RankedSolution:
        earlier: list[RankedSolution] = []
        for stage in self.stages:
            is_last = len(earlier) == len(self.stages) - 1
            with torch.set_grad_enabled(is_last and torch.is_grad_enabled()):
                found = stage(task if is_last else task.unscored())
            if earlier and not stage.has_stop_rule:
                found = replace(found, converged=earlier[-1].converged, stop=earlier[-1].stop)
            earlier.append(found)
            task = replace(task, start=found)
        return found.after(*earlier[:-1])


class Best(Composite):
    """Stages from the same start. Each drop takes the answer of the highest merit, or the last of equals."""

    def outline(self) -> list[str]:
        first, *others = self.stages
        return [*under("the better of", first), *(line for stage in others for line in under("and", stage))]

    def __call__(self, task: Task) -> RankedSolution:
        best, *others = (stage(task) for stage in self.stages)
        for other in others:
            wins = (other.merit > best.merit) | ((other.merit == best.merit) & (other.miss <= best.miss))
            drops = wins.nonzero()[:, 0]
            best = (
                best.after(other).updated(drops, other[drops].after(best[drops]))
                if len(drops)
                else best.after(other)
            )
        return best


class Retry(Composite):
    """The second stage has another try at the drops whose first answer is in doubt.

    It finds that answer in `start`, and replaces it where it is better. Its iterations count either way.
    With no second stage, those drops have ended at the iteration limit.
    """

    def __init__(self, first: Stage, doubt: RetryCondition, second: Stage | None) -> None:
        super().__init__(first, *filter(None, [second]))
        self.doubt = doubt

    def outline(self) -> list[str]:
        return [*self.stages[0].outline(), *under(self.doubt.text, *self.stages[1:])]

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](task)
        with torch.no_grad():
            doubtful = self.doubt.test(task, found)
        if batching.count_running(~doubtful) == 0:
            return found
        if len(self.stages) == 1:
            stop = torch.where(doubtful, Stop.ITERATION_LIMIT, found.stop)
            return replace(found, stop=stop, converged=found.converged & ~doubtful)
        drops = doubtful.nonzero()[:, 0]
        old, part = (found, task) if len(drops) == len(found) else (found[drops], task[drops])
        new = self.stages[1](replace(part, start=old.map(torch.detach)))
        wins = new.beats(old).nonzero()[:, 0]
        best = old.updated(wins, new[wins])
        cut = (old.stop == Stop.ITERATION_LIMIT) | (new.stop == Stop.ITERATION_LIMIT)
        stop = best.stop.masked_fill(cut, Stop.ITERATION_LIMIT)
        converged = best.converged & ~cut
        best = replace(best, iterations=old.iterations + new.iterations, stop=stop, converged=converged)
        if old.history is not None and best.history is not None:  # the gain shows when the second try ends
            steps = torch.arange(int(best.iterations.max()) + 1, device=drops.device)
            before = pad_history(old.history, len(steps))
            best = replace(
                best, history=torch.where(steps < best.iterations[:, None], before, best.history[:, -1:])
            )
        return found.updated(drops, best)
