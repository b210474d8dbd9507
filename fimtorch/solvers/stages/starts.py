"""Further starts. None depends on how many there are, so more of them never give a worse answer."""

from dataclasses import replace

import torch

from fimtorch.model import draws
from fimtorch.solvers.beams.free import regularised
from fimtorch.solvers.beams.targeted import Targeted
from fimtorch.solvers.ranked import RankedSolution
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.stage import Composite, Stage
from fimtorch.solvers.system import START_SPREAD
from fimtorch.solvers.task import Task

ROWS_AT_ONCE = 512  # drops times starts: enough to outweigh the fixed cost of a call


class BestStart(Composite):
    """Each drop takes the best answer of the stages, along with that answer's iterations."""

    heading = "the best of these starts"

    def __call__(self, task: Task) -> RankedSolution:
        best, *others = (stage(task) for stage in self.stages)
        for other in others:
            best = best.or_better(other)
        return best


class RandomStarts(Composite):
    """Runs a stage from `count` random designs, and keeps each drop's best answer."""

    def __init__(self, stage: Stage, count: int) -> None:
        super().__init__(stage)
        self.count, self.heading = count, f"from {count} random designs"

    def __call__(self, task: Task) -> RankedSolution:
        drops, best = len(task.problem), None
        keys = draws.subkeys(task.problem.keys, "random start", self.count).T
        for some in keys.split(max(1, ROWS_AT_ONCE // drops)):
            copies = task[torch.arange(drops, device=keys.device).repeat(len(some))]
            found = self.stages[0](_from_random_design(copies, some.flatten()))
            for first in range(0, len(found), drops):
                best = (best or found[:drops]).or_better(found[first : first + drops])
        assert best is not None
        return best


@torch.no_grad()
def _from_random_design(task: Task, keys: torch.Tensor) -> Task:
    """A group's members have one key, and so get one surface. Uneven powers favour different users."""
    allowed, problem = task.allowed, task.problem.double()
    theta, d = allowed.start()
    d = d if task.shape is None or allowed.scheme.shape == "random" else allowed.clip(task.shape.to(d))
    if allowed.scheme.phases == "free":
        theta = allowed.nearest_phases(allowed.coefficients(allowed.random_phases(keys)))
    d = allowed.nearest_shape(allowed.random_shape(keys)) if allowed.morphs else d
    problem = (problem if problem.objective.budgeted else Targeted.in_units(problem, theta, d)).per_antenna()
    shares = (START_SPREAD * draws.normal(keys, "powers", *problem.weights.shape[1:])).exp()
    start = restatements.warm(task).start
    assert start is not None
    return replace(task, start=replace(start, W=regularised(problem, theta, d, shares), theta=theta, d=d))
