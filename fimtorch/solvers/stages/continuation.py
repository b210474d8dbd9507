"""Continuation in the noise, for drops that are limited by interference.

At a high SINR the optimum lies in a narrow valley where the surface nulls the cross links, and an ascent
from the usual start stalls. More noise widens the valley. So the noise is raised, and lowered again
step by step, each starting from the answer of the last.
"""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from fimtorch.algorithms.beams import RULES
from fimtorch.algorithms.beams.infeasible import proven_infeasible
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model import draws
from fimtorch.model.feasible import Phases
from fimtorch.model.hardware import Hardware
from fimtorch.model.roles import Role
from fimtorch.model.solution import Stop
from fimtorch.solvers.stages.stage import Composite

FIRST_DB, STEP_DB, MOST_STEPS = 4.0, 7.5, 24  # the headroom on the first step is at most FIRST_DB
BLOCKED = 1e-3  # of the strongest signal: direct links below this and the noise count as blocked
AUDIBLE, LOUD = 10.0, 10**3.5  # powers over the noise


def _steps(task: Task, found: RankedSolution) -> Int[Tensor, " B"]:
    headroom = RULES[task.problem.objective.rule].headroom_db(task.problem, found.signal)
    return ((headroom - FIRST_DB) / STEP_DB).ceil().clamp(0, MOST_STEPS).long()


def limited_by_interference(task: Task, found: RankedSolution) -> Bool[Tensor, " B"]:
    """The drops where the surface must null what the antennas cannot. The others skip the stage."""
    problem = task.problem
    # In NumPy, where this does not slow a call with one drop.
    signal, disturbance, merit = (x.numpy(force=True) for x in (found.signal, found.disturbance, found.merit))
    sizes = problem.sizes
    users = len(problem.roles.having(Role.USER))
    strongest = signal.max(1)
    doubtful = strongest > AUDIBLE
    # Each stream has U − M more users to avoid than its antennas can. Is the surface large enough to matter?
    if not 0 < users * (users - sizes["M"]) <= 2 * sizes["N"]:
        W, gain, noise = (
            x.numpy(force=True) for x in (found.W, problem.channel.direct_gain(), problem.noise)
        )
        direct = (gain * (abs(W) ** 2).sum((2, 3))[..., None, None] / noise[:, None]).max((1, 2, 3))
        doubtful &= direct < np.minimum(BLOCKED * strongest, 1)  # else the antennas have paths to null with
    if (loud := strongest > LOUD).any():
        disturbed = ((disturbance > AUDIBLE) & (signal > disturbance)).any(1)
        doubtful |= loud & (disturbed | (found.stop.numpy(force=True) != Stop.CONVERGED))
    if (unmet := merit == -np.inf).any():
        doubtful |= unmet & ~proven_infeasible(problem.double(), None).numpy(force=True)
    if doubtful.any():
        doubtful &= _steps(task, found).numpy(force=True) > 0
    return torch.from_numpy(doubtful).to(problem.device)


class Continuation(Composite):
    """Runs its first stage at each level of the noise, and its second at the true noise.

    The louder a drop, the more a poor valley costs. So a loud one also descends from other phases.
    """

    def __call__(self, task: Task) -> RankedSolution:
        assert isinstance(task.start, RankedSolution)
        count = len(task.start)
        loud = (task.start.signal.amax(1) > LOUD) & (task.scheme.phases == "free")
        twice = loud.nonzero()[:, 0]
        both = task[torch.cat([torch.arange(count, device=twice.device), twice])]
        other = draws.circle(both.problem.keys[count:], "continuation", task.problem.sizes["N"])
        with torch.no_grad():
            start, spent = self._descend(both, torch.cat([task.allowed.theta0, other]))
        found = self.stages[1](replace(both, start=start))
        spent = spent + found.iterations
        wins = found[count:].beats(found[twice]).nonzero()[:, 0]
        best = found[:count].updated(twice[wins], found[count:][wins])
        return replace(best, iterations=spent[:count].index_add(0, twice, spent[count:]))

    def _descend(self, task: Task, theta0: Phases) -> tuple[RankedSolution, Int[Tensor, " B"]]:
        """Lower the noise in steps, on continuous hardware. Under a slope limit the shape stays as it is."""
        assert isinstance(task.start, RankedSolution)
        found = replace(task.start, history=None)
        rule = RULES[task.problem.objective.rule]
        problem = task.problem.double().replace(hardware=Hardware(), theta0=theta0)
        if task.scheme.phases != "free":
            problem = problem.replace(theta0=found.theta)
        if task.allowed.slope is not None or task.scheme.shape == "random":
            task = task.with_fixed_shape(found.d)
        task = replace(
            task.unscored(), allowed=replace(task.allowed, hardware=Hardware(), theta0=problem.theta0)
        )
        left = _steps(task, found)
        spent = torch.zeros_like(found.iterations)
        for number in range(int(left.max())):
            drops = (left > number).nonzero()[:, 0]
            start = found[drops] if number else None
            db = STEP_DB * (left[drops] - number).double()
            eased = rule.eased(problem[drops], db, None if start is None else start.rates)
            step = self.stages[0](replace(task[drops], problem=eased, start=start))
            found = found.updated(drops, step)
            spent = spent.index_add(0, drops, step.iterations)
        return found, spent
