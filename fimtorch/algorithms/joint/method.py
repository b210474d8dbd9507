"""The algorithm of `joint`: jumps and quasi-Newton steps over all variables, and moves over who is served."""

import copy
import math
from dataclasses import replace
from typing import Self

import torch

from fimtorch.algorithms.beams.balanced import Balanced
from fimtorch.algorithms.beams.balancing import POWER_CAP
from fimtorch.algorithms.beams.following import Allocation
from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.common.batching import only_where
from fimtorch.algorithms.common.loop import History
from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.system import Outcome, System, best_of
from fimtorch.algorithms.joint.ascent import OPENING, Ascent, Progress
from fimtorch.algorithms.joint.bending import bend
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.algorithms.joint.restarts import search
from fimtorch.algorithms.joint.variables import Variables, start_allocation
from fimtorch.model.features import Feature
from fimtorch.model.objectives import MaxMin
from fimtorch.model.problem import Problem
from fimtorch.model.slope import slopes_of
from fimtorch.model.tensors import drops_innermost


class JointMethod(Method):
    """The algorithm of `joint`. The public class `Joint` explains the settings."""

    lacks = Feature.NONE

    tolerance: float
    max_iterations: int
    discrete_search: bool
    robust_steps: int
    outage: float

    def with_tolerance(self, factor: float) -> Self:
        """Return a copy whose tolerance is multiplied by the factor."""
        other = copy.copy(self)
        other.tolerance = self.tolerance * factor
        return other

    def entries(self, problem: Problem) -> int:
        """Return one drop's working memory in complex numbers, with the grid of any slope limit."""
        slopes = {} if problem.hardware.max_slope is None else slopes_of(problem.ungrouped()[:1])
        terms = (
            sum(len(x.grid()[0]) for x in slopes.values()) * problem.sizes["N"] * problem.weights[0].numel()
        )
        return super().entries(problem) + self.starts * terms // 4

    def optimise(self, system: System, history: bool) -> Outcome:
        return self.ascend(system, history, self.starts * system.goal.starts_factor)

    def ascend(self, system: System, history: bool = False, starts: int = 1, rounds: int = 0) -> Outcome:
        """Solve one chunk from `starts` starts. With `rounds`, take only that many, at fixed powers."""
        system = system.scattered(starts)
        if isinstance(system.goal, Targeted) and system.free_surface:
            misses_targets = Variables.start(system).following(system).score == 0
            system = only_where(misses_targets, self._balanced, system)
        allocation = start_allocation(system)
        record = History() if history else None
        if starts > 1 and not system.goal.sets_powers:
            even = Allocation.from_weights(system.weights, allocation.level.shape[1])
            share, level = system.random_log_powers()
            uneven = replace(even, share=even.share + share, level=level)
            allocation = allocation.where(system.is_first_of(starts), uneven)

        def watch(model: FollowingModel, progress: Progress) -> None:
            if record is not None:
                record.record(
                    progress.rows, progress.iterations, model.true_value(progress.best, progress.score)
                )

        ascent = Ascent(self.tolerance * system.goal.tolerance_factor, self.max_iterations, watch)
        start = Variables.start(system, allocation.map(drops_innermost))
        if rounds:
            ascent = replace(ascent, opening=OPENING if system.beams is None else (), rounds=rounds)
            progress = ascent(FollowingModel(system, free_powers=False), start)
        elif system.free_shape and not system.morphs:  # under a slope limit
            progress = bend(ascent, system, start)
        else:
            progress = search(ascent, system, start)
        design = progress.best.design(system)
        beams, score = system.goal.finish(system.at(design.shape).effective(design.phases), design.beams)
        curves = None if record is None else record.curves(progress.iterations)
        outcome = Outcome(
            design=replace(design, beams=beams),
            iterations=progress.iterations,
            converged=progress.converged,
            history=curves,
            stalled=progress.stalled,
        )
        return outcome if starts == 1 else outcome[best_of(score, starts)]

    def _balanced(self, system: System) -> System:
        """Move a start that misses its targets to the surface with the best least SINR at a high power."""
        goal = system.goal
        gain = torch.full_like(goal.power, math.sqrt(POWER_CAP) / 10)
        links = system.links.scaled(gain, torch.ones_like(system.weights).to(system.shape))
        fair = replace(Balanced(**vars(goal)), objective=MaxMin(), typical=torch.ones_like(goal.typical))
        design = self.ascend(replace(system, links=links, goal=fair, truth=None, beams=None)).design
        return replace(system, phases=design.phases, shape=design.shape)
