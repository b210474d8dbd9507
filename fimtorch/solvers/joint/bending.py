"""`joint` under a slope limit. Ascents hold the shape, and walks between them bend it.

A walk takes the best allowed shape and phases under a running average of the gradient. One gradient
alone would send the surface to and fro.
"""

from dataclasses import replace

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.model.tensors import floor, unit
from fimtorch.solvers.joint.ascent import Ascent, Progress
from fimtorch.solvers.joint.restarts import search
from fimtorch.solvers.joint.variables import Variables, pack, unpack
from fimtorch.solvers.joint.viterbi import best_shape, slope_grid
from fimtorch.solvers.system import System

WALKS = 3  # from the held shape's answer, from the free one, and then from the best so far
WALK_STEPS = 8
PACE = 0.7  # step t gives its gradient this weight over t
POWER_PACE = 0.25  # the fraction of their plain step that the powers take
ROUGH = 4.0  # times the tolerance, for the free answer, which is only a start


def bend(ascent: Ascent, system: System, start: Variables) -> Progress:
    """`search`, for a system with a `slope`. The start's shape must keep it."""
    rough = replace(ascent, tolerance=ROUGH * ascent.tolerance, history=None)
    free = search(rough, replace(system, slope=None), start).best
    progress = search(ascent, system, start)
    for walk in range(WALKS if ascent.max_iterations else 0):
        progress = _walk(ascent, system, progress, free if walk == 1 else progress.best)
        progress = replace(ascent, opening=False, may_pause=False)(system, progress, progress.last)
    return progress


def _walk(ascent: Ascent, system: System, progress: Progress, start: Variables) -> Progress:
    """It ends at `progress.last`."""
    assert system.slope is not None
    grid, point = slope_grid(system.slope)[0].to(system.shape), ascent.evaluate(system, start)
    average = torch.zeros_like(point.by_path)
    for step in range(WALK_STEPS):
        pace = PACE / (1 + step)
        average = _normalised((1 - pace) * average + pace * _normalised(point.by_path))
        phases = point.variables.surface(system)[0]
        terms = system.links.terms_on_grid(phases, average, grid) * phases[:, None]
        choice = best_shape(system.slope, terms.abs() if system.free_phases else terms.real)
        choice = torch.where(system.slope.movable, choice, grid.abs().argmin())
        angle, shape, share, level = unpack(system, POWER_PACE * point.gradient * point.step_scale)
        moved = point.variables.moved(
            system, pack(system, angle, shape, share, level), point.multiplier_step / 2
        )
        phases = phases * unit(terms.gather(1, choice[:, None])[:, 0]).conj()
        variables = Variables.at(
            system, phases, grid[choice] * system.slope.movable, moved.allocation(system)
        )
        point, running = ascent.evaluate(system, variables), progress.iterations < ascent.max_iterations
        progress = replace(progress.seen(point, running), iterations=progress.iterations + running)
        ascent.record(system, progress)
    return replace(progress, last=point.variables.where(running, progress.best))


def _normalised(by_path: Complex[Tensor, "B U LQ"]) -> Complex[Tensor, "B U LQ"]:
    return by_path / floor(by_path.norm(dim=(1, 2), keepdim=True))
