"""What a recipe works with. Most recipes relax their task, and ask the planner for the stages of that."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.solvers import engines
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.plan.ascents import flat_may_win
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.stage import Best, Restate, Restated, Stage

StagesFor = Callable[[Task], Stage]


@dataclass(frozen=True)
class Planner:
    """Called with a task, it returns the stages that `recipe` gives for this solver."""

    solver: JointMethod
    recipe: Callable[["Planner", Task], Stage]

    def __call__(self, task: Task) -> Stage:
        return self.recipe(self, task)

    def search_engine(self, task: Task) -> Engine:
        """Return the engine on which a search with a free W takes this task."""
        return engines.search_engine(self.solver, task.problem, task.groups.size, bool(task.error))

    def with_tolerance(self, factor: float) -> Self:
        """Return the planner for a solver whose tolerance is multiplied by the factor."""
        return replace(self, solver=self.solver.with_tolerance(factor))


def restated(stages_for: StagesFor, task: Task, heading: str, *changes: Restate) -> Stage:
    """Return the stages for the task after the changes. The heading names them in the printed plan."""

    def restate(task: Task) -> Task:
        return functools.reduce(lambda x, change: change(x), changes, task)

    return Restated(stages_for(restate(task)), restate, heading)


def on_flat_surface(stages_for: StagesFor, task: Task, *changes: Restate) -> Stage:
    """Return the stages for the task's rigid baseline."""
    return restated(stages_for, task, "on the flat surface", *changes, restatements.flat)


def or_flat(stages_for: StagesFor, task: Task, found: Stage) -> Stage:
    """Where morphing may end below the flat surface, solve that too and keep the better answer."""
    return Best(on_flat_surface(stages_for, task), found) if flat_may_win(task) else found
