"""One shape for a group of fading blocks, with W and theta chosen anew in each block."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.errors import InputError, check_integer
from fimtorch.model.problem import Problem
from fimtorch.model.slope import Slope
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import unit
from fimtorch.solvers.base import PRECISIONS, Solver
from fimtorch.solvers.feasible import absorb_phases, within_slope
from fimtorch.solvers.joint.evaluation import evaluate
from fimtorch.solvers.joint.jumps import jump_grid
from fimtorch.solvers.joint.variables import Variables
from fimtorch.solvers.joint.viterbi import best_shape, slope_grid
from fimtorch.solvers.schemes import Scheme, find_scheme, flat_scheme
from fimtorch.solvers.system import System

# Each round moves the elements that gain more than this fraction of the most.
THRESHOLDS = (0.1, 0.2, 0.3, 0.5, 0.5, 0.7)
# Under a slope limit: the part of its merit that an element gains by staying.
INERTIA = (0.0, 0.0, 0.02, 0.05, 0.0, 0.0)


@torch.no_grad()
def shared_shape(solver: Solver, problem: Problem, blocks: int) -> Float[Tensor, "G N"]:
    """The shape that serves each group of `blocks` consecutive drops best on average.

    Each round solves every block at the present shape, sums the blocks' linearised gains, and
    moves the elements that gain most. A group keeps the move only if its mean WSR rises.
    """
    check_integer("blocks", blocks, 1)
    if len(problem) % blocks:
        raise InputError(f"blocks: found {len(problem)} drops, expected a multiple of {blocks}")
    if problem.objective.method != "weights":
        raise InputError(
            f"fading.shared_shape: found the objective {problem.objective}, expected the sum rate"
        )
    scheme = find_scheme("fim", problem)
    size = blocks * max(1, solver.chunk_size(problem) // (4 * blocks))
    return torch.cat(
        [_share(solver, problem[i : i + size], scheme, blocks) for i in range(0, len(problem), size)]
    )


def _share(solver: Solver, problem: Problem, scheme: Scheme, blocks: int) -> Float[Tensor, "G N"]:
    flat = System.build(problem, scheme, PRECISIONS[solver.precision])
    shape = flat.hardware.round_shape(flat.shape, flat.d_max) * (flat.reach > 0)
    slope = Slope.of(problem)
    best = solver(problem, flat_scheme(problem), shape=within_slope(problem, shape))
    for threshold, inertia in zip(THRESHOLDS, INERTIA, strict=True) if flat.free_shape else ():
        system = System.build(problem, scheme, PRECISIONS[solver.precision], best)
        start = (
            _jumps(system, best, threshold, blocks)
            if slope is None
            else _bent(system, slope, best, inertia, blocks)
        )
        trial = solver(problem, flat_scheme(problem), shape=start.d, start=absorb_phases(problem, start))
        best = trial.where(
            ((trial.wsr - best.wsr).view(-1, blocks).sum(1) > 0).repeat_interleave(blocks), best
        )
    return best.d[::blocks]


def _linearised(
    system: System, grid: Float[Tensor, " G"], blocks: int
) -> tuple[Complex[Tensor, "B G N"], Float[Tensor, "B G N"], Float[Tensor, "B 1 N"]]:
    """Each block's terms on the grid, and its group's merit there and where the elements stand."""
    point = evaluate(system, Variables.start(system))
    terms = system.links.terms_on_grid(system.phases, point.by_path, grid.to(system.shape))
    merit, present = (
        (x.abs() * system.wsr_unit[:, None, None])
        .unflatten(0, (-1, blocks))
        .sum(1)
        .repeat_interleave(blocks, 0)
        for x in (terms, point.term[:, None])
    )
    return terms, merit, present


def _moved(
    best: Solution, terms: Tensor, grid: Tensor, choice: Int[Tensor, "B N"], go: Bool[Tensor, "B N"]
) -> Solution:
    theta = torch.where(go, unit(terms.gather(1, choice[:, None])[:, 0]).conj(), best.theta)
    return replace(best, theta=theta, d=torch.where(go, grid[choice], best.d))


def _jumps(system: System, best: Solution, threshold: float, blocks: int) -> Solution:
    grid = system.hardware.round_shape(jump_grid(system), system.d_max)
    terms, merit, present = _linearised(system, grid, blocks)
    gain, choice = (merit - present).max(1)
    go = (gain > threshold * gain.amax(1, keepdim=True).clamp_min(0)) & (system.reach > 0)
    return _moved(best, terms, grid, choice, go)


def _bent(system: System, slope: Slope, best: Solution, inertia: float, blocks: int) -> Solution:
    grid = slope_grid(slope)[0]
    terms, merit, present = _linearised(system, grid, blocks)
    choice = best_shape(
        slope,
        merit.scatter_add(
            1, (grid[:, None] - best.d[:, None]).abs().argmin(1, keepdim=True), inertia * present
        ),
    )
    return _moved(best, terms, grid, choice, (grid[choice] != best.d) & slope.movable)
