"""Further starts. None depends on how many there are, so more of them never give a worse answer."""

from dataclasses import replace

import torch
from jaxtyping import Int
from torch import Tensor

from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.system import START_SPREAD
from fimtorch.algorithms.common.task import Task
from fimtorch.model import draws
from fimtorch.model.solution import Stop
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.stage import Composite, Stage

ROWS_AT_ONCE = 512  # drops times starts: enough to outweigh the fixed cost of a call


class BestStart(Composite):
    """Each drop takes the best answer of the stages, along with that answer's iterations."""

    heading = "the best of these starts"

    def __call__(self, task: Task) -> RankedSolution:
        best, *others = (stage(task) for stage in self.stages)
        for other in others:
            best = best.or_better(other)
        return best


class OnlyAStart(Composite):
    """A stage whose answer another goes on from, so that being cut short does not count against a drop."""

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](task)
        stop = torch.full_like(found.stop, Stop.CONVERGED)
        return replace(found, stop=stop, converged=torch.ones_like(found.converged))


class RandomStarts(Composite):
    """Runs a stage from `count` random designs, and keeps each drop's best answer."""

    def __init__(self, stage: Stage, count: int, stream: str = "random start") -> None:
        super().__init__(stage)
        self.count = count
        self.stream = stream  # of random numbers
        self.heading = f"from {count} random designs"

    def drawn(self, task: Task, keys: Int[Tensor, " B"]) -> Task:
        """The task with the start that the keys give."""
        return _from_random_design(task, keys)

    def __call__(self, task: Task) -> RankedSolution:
        drops = len(task.problem)
        best = None
        keys = draws.subkeys(task.problem.keys, self.stream, self.count).T
        for some in keys.split(max(1, ROWS_AT_ONCE // drops)):
            copies = task[torch.arange(drops, device=keys.device).repeat(len(some))]
            found = self.stages[0](self.drawn(copies, some.flatten()))
            for first in range(0, len(found), drops):
                best = (best or found[:drops]).or_better(found[first : first + drops])
        assert best is not None
        return best


class RandomPlacements(RandomStarts):
    """Runs a stage with the elements scattered in `count` ways, and keeps each drop's best answer."""

    def __init__(self, stage: Stage, count: int, stream: str) -> None:
        super().__init__(stage, count, stream)
        self.heading = f"the best of {count} random placements"

    def drawn(self, task: Task, keys: Int[Tensor, " B"]) -> Task:
        return replace(task, shape=task.allowed.nearest_shape(task.allowed.scattered_shape(keys)))


@torch.no_grad()
def _from_random_design(task: Task, keys: Int[Tensor, " B"]) -> Task:
    """Return the task with a random start, whose uneven powers favour different users.

    A group's members have one key, and so get one surface.
    """
    allowed = task.allowed
    problem = task.problem.double()
    theta, d = allowed.start()
    d = d if task.shape is None or allowed.scheme.shape == "random" else allowed.clip(task.shape.to(d))
    if allowed.scheme.phases == "free":
        theta = allowed.nearest_phases(allowed.coefficients(allowed.random_phases(keys)))
    d = allowed.nearest_shape(allowed.scattered_shape(keys)) if allowed.morphs else d
    problem = (problem if problem.objective.budgeted else Targeted.in_units(problem, theta, d)).per_antenna()
    shares = (START_SPREAD * draws.normal(keys, "powers", *problem.weights.shape[1:])).exp()
    start = restatements.warm(task).start
    assert start is not None
    return replace(task, start=replace(start, W=regularised(problem, theta, d, shares), theta=theta, d=d))
