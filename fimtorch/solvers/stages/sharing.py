"""One shape for a group of fading blocks, with W and theta chosen anew in each block."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.common.method import PRECISIONS, Method
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.evaluation import evaluate
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.algorithms.joint.viterbi import best_shape
from fimtorch.model.groups import Groups
from fimtorch.model.schemes import flat_scheme
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import unit
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import Stage

# Each round moves the elements that gain more than this fraction of the most.
THRESHOLDS = (0.1, 0.2, 0.3, 0.5, 0.5, 0.7)
# Under a slope limit: the part of its worth that an element gains by staying.
INERTIA = (0.0, 0.0, 0.02, 0.05, 0.0, 0.0)


@dataclass(frozen=True)
class ShareShape(Stage):
    """Each round solves every block at the present shape, averages the blocks' linearised gains, and
    moves the elements that gain most. A group keeps the move only if its mean WSR rises."""

    name, engine = "share the shape", Engine("torch", "there are no kernels for a shared shape")
    solver: Method

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        drops, blocks = len(task.problem), task.groups.size
        note(self.name, self.engine, drops)
        size = blocks * max(1, self.solver.chunk_size(task.problem) // (4 * blocks))
        return RankedSolution.join(
            [self._share(task[first : first + size]) for first in range(0, drops, size)]
        )

    def _share(self, task: Task) -> RankedSolution:
        problem, allowed, blocks, solver = (
            task.problem,
            replace(task.allowed, groups=Groups()),
            task.groups,
            self.solver,
        )
        best = solver(problem, flat_scheme(problem), shape=allowed.nearest_shape(0 * allowed.reach))
        for threshold, inertia in zip(THRESHOLDS, INERTIA, strict=True) if allowed.d_max > 0 else ():
            system = System.build(problem, allowed, PRECISIONS[solver.precision], best)
            theta, d = _moved(system, blocks, best, threshold, inertia)
            W, theta = problem.channel.absorb_phases(best.W, theta)
            trial = solver(problem, flat_scheme(problem), shape=d, start=replace(best, W=W, theta=theta, d=d))
            best = trial.where(blocks.common(trial.wsr - best.wsr) > 0, best)
        return RankedSolution(**vars(best), merit=blocks.common(best.wsr))


def _moved(
    system: System, blocks: Groups, best: Solution, threshold: float, inertia: float
) -> tuple[Complex[Tensor, "B N"], Float[Tensor, "B N"]]:
    slope, point = system.allowed.slope, evaluate(system, Variables.start(system))
    grid = system.hardware.round_shape(system.allowed.grid(POINTS_PER_WAVELENGTH), system.d_max)
    terms = system.links.terms_on_grid(system.phases, point.by_path, grid.to(system.shape))
    worth, present = (
        blocks.common(x.abs() * system.wsr_unit[:, None, None]) for x in (terms, point.term[:, None])
    )
    if slope is None:
        gain, choice = (worth - present).max(1)
        go = gain > threshold * gain.amax(1, keepdim=True).clamp_min(0)
    else:
        here = (grid[:, None] - best.d[:, None]).abs().argmin(1, keepdim=True)
        choice = best_shape(slope, worth.scatter_add(1, here, inertia * present))
        go = grid[choice] != best.d
    go, theta = go & (system.reach > 0), unit(terms.gather(1, choice[:, None])[:, 0]).conj()
    return torch.where(go, theta, best.theta), torch.where(go, grid[choice], best.d)
