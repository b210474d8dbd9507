"""`joint` under a slope limit. Ascents keep the shape fixed, and shape searches between them bend it.

A search takes the best allowed shape and phases under a running average of the gradient. One gradient
alone would send the surface to and fro.
"""

from dataclasses import replace

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.ascent import Ascent, Progress
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.algorithms.joint.restarts import search
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.algorithms.joint.viterbi import best_shape
from fimtorch.model.tensors import floor, unit

SHAPE_SEARCHES = 3  # from the start shape's answer, from the free one, and then from the best so far
SEARCH_STEPS = 8
PACE = 0.7  # step t gives its gradient this weight over t
POWER_PACE = 0.25  # the fraction of their plain step that the powers take
ROUGH = 4.0  # times the tolerance, for the free answer, which is only a start


def bend(ascent: Ascent, system: System, start: Variables) -> Progress:
    """Do the work of `search` for a system under a slope limit. The start's shape must keep the limit."""
    rough = Ascent(ROUGH * ascent.tolerance, ascent.max_iterations)
    free = search(rough, replace(system, allowed=system.allowed.without_slope_limit()), start).best
    progress = search(ascent, system, start)
    for number in range(SHAPE_SEARCHES if ascent.max_iterations else 0):
        progress = _search_shape(ascent, system, progress, free if number == 1 else progress.best)
        polish = replace(ascent, opening=(), may_pause=False)
        progress = polish(FollowingModel(system), progress.last, progress)
    return progress


def _search_shape(ascent: Ascent, system: System, progress: Progress, start: Variables) -> Progress:
    """Run one shape search from `start`. The returned progress holds its end in `last`."""
    model = FollowingModel(system)
    slope = system.allowed.slope
    assert slope is not None
    grid = slope.grid()[0].to(system.shape)
    point = model.evaluate(start)
    average = torch.zeros_like(point.by_path)
    for step in range(SEARCH_STEPS):
        pace = PACE / (1 + step)
        average = _normalised((1 - pace) * average + pace * _normalised(point.by_path))
        phases = point.variables.surface(system)[0]
        terms = system.on_grid(phases, average, grid) * phases[:, None]
        choice = best_shape(slope, terms.abs() if system.free_phases else terms.real)
        choice = torch.where(slope.movable, choice, grid.abs().argmin())
        plain = POWER_PACE * point.gradient * point.step_scale
        moved = point.variables.moved(system, plain, point.multiplier_step / 2)
        phases = phases * unit(terms.gather(1, choice[:, None])[:, 0]).conj()
        variables = Variables.at(system, phases, grid[choice] * slope.movable, moved.allocation(system))
        point = model.evaluate(variables)
        running = progress.iterations < ascent.max_iterations
        progress = replace(progress.seen(point, running), iterations=progress.iterations + running)
        ascent.watch(model, progress)
    return replace(progress, last=point.variables.where(running, progress.best))


def _normalised(by_path: Complex[Tensor, "B U LQ"]) -> Complex[Tensor, "B U LQ"]:
    return by_path / floor(by_path.norm(dim=(1, 2), keepdim=True))
