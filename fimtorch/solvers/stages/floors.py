"""Easier problems whose designs keep, or nearly keep, a floor on every user's rate."""

import math
from dataclasses import replace

import torch

from fimtorch.algorithms.beams.floors import MOST_CHOICES, best_above_floor
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model.chunks import drops_within_memory, split
from fimtorch.model.constraints import MinRate
from fimtorch.model.feasible import in_watts
from fimtorch.model.objectives import MaxMin, MinPower, Objective
from fimtorch.model.roles import Role
from fimtorch.model.tensors import choose
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import RetryCondition, Stage

AIM_ABOVE = 1e-5  # of the floor, so that rounding errors leave it kept
LEAST_ADVANTAGE = 1e-3  # see `RankedSolution.advantage`

# A search may follow a start that never reaches the floor, and then return its fallback as it was.
STUCK = RetryCondition(
    "for drops that miss the floor, or gain nothing on max_min",
    lambda task, found: ~(found.advantage > LEAST_ADVANTAGE),
)


class KeepFloor(Stage):
    """Holds most users at the floor, on the surface so far. Only W is new: it is a start for a search."""

    name = "hold some users at the floor"
    has_stop_rule = False
    engine = Engine("torch", "there are no kernels for this choice")

    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem.double()
        found = task.start
        assert isinstance(found, RankedSolution)
        note(self.name, self.engine, len(found))
        gain = problem.power.sqrt()[:, :, None] * problem.noise.flatten(1).rsqrt()[:, None]
        channel = problem.channel(found.theta, found.d).flatten(2, 3) * gain[..., None]
        weights = problem.weights.flatten(1)
        size = drops_within_memory(
            MOST_CHOICES * (channel[0].numel() + weights.shape[1] ** 2), problem.device
        )
        beams = torch.cat(
            [best_above_floor(channel[x], weights[x], _sinr(task)) for x in split(len(found), size)]
        )
        W = choose(beams.flatten(1).any(1), in_watts(beams, problem.power), found.W)
        return replace(found, W=W, iterations=0 * found.iterations)


def _sinr(task: Task) -> float:
    return 2 ** (rate_floor(task) * (1 + AIM_ABOVE)) - 1


def is_crowded(task: Task) -> bool:
    """Whether there is a floor, and a base station has more users to mind than antennas."""
    problem = task.problem
    plain = task.stands_alone and problem.user_antennas == 1
    return plain and rate_floor(task) > 0 and len(problem.roles.having(Role.USER)) > problem.sizes["M"]


def rate_floor(task: Task) -> float:
    """The highest `MinRate` that binds within the budgets; 0 if there is none."""
    rates = (x.rate for x in task.problem.constraints if isinstance(x, MinRate))
    return max(rates, default=0.0) if task.problem.objective.budgeted else 0.0


def _with_objective(task: Task, objective: Objective) -> Task:
    return replace(task.unscored().changed(objective=objective, constraints=()), start=None)


def fairest(task: Task) -> Task:
    return _with_objective(task, MaxMin())


def thriftiest(task: Task) -> Task:
    """Ask for the least power that reaches the floor. If that is within the budgets, it can be kept."""
    sinr_db = 10 * math.log10(_sinr(task))
    task = _with_objective(task, MinPower(min(max(sinr_db, -60), 60)))
    return replace(
        task, allowed=replace(task.allowed, budget=None, groups=replace(task.groups, pooled=False))
    )
