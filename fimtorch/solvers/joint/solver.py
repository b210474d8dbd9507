"""The `joint` solver: jumps and quasi-Newton steps over all variables, and moves over who is served."""

import math
from dataclasses import replace

import torch

from fimtorch.errors import check_choice, check_integer, check_number
from fimtorch.model.features import Feature
from fimtorch.model.objectives import MaxMin
from fimtorch.model.problem import Problem
from fimtorch.model.slope import Slope
from fimtorch.model.tensors import drops_innermost
from fimtorch.solvers.base import Solver
from fimtorch.solvers.beams.balanced import Balanced
from fimtorch.solvers.beams.balancing import POWER_CAP
from fimtorch.solvers.beams.following import Allocation
from fimtorch.solvers.beams.targeted import Targeted
from fimtorch.solvers.joint.ascent import Ascent, Progress
from fimtorch.solvers.joint.bending import bend
from fimtorch.solvers.joint.restarts import search
from fimtorch.solvers.joint.variables import Variables, start_allocation
from fimtorch.solvers.loop import History, only_where
from fimtorch.solvers.stages.average import STEPS
from fimtorch.solvers.system import Outcome, System, best_of

OUTAGE = 0.1


class Joint(Solver):
    """Optimises phases, shape, powers and the choice of users, with beamformers that follow the channel.

    Examples:
        >>> fimtorch.Joint(starts=4)(problem, "fim").d.shape
        torch.Size([8, 30])

    Args:
        tolerance: An ascent stops once its rounds gain less than this fraction of the score, or
            √(32 / N) of it on a surface of more than 32 elements, and their gains are falling.
        max_iterations: An iteration is one step, with one evaluation of the score and its gradient.
        discrete_search: On discrete hardware, search the discrete sets instead of only rounding.
        robust_steps: The stochastic steps that follow if a call has `robust`.
        outage: With `robust`: the probability that the error may break any constraint or target.
        starts, precision, chunk, engine: See `Solver`.
    """

    kernel, lacks = "joint", Feature.NONE

    def __init__(
        self,
        *,
        starts: int = 1,
        tolerance: float = 5e-3,
        max_iterations: int = 500,
        discrete_search: bool = True,
        robust_steps: int = STEPS,
        outage: float = OUTAGE,
        precision: str = "single",
        chunk: int | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__(starts=starts, precision=precision, chunk=chunk, engine=engine)
        check_number("solver.tolerance", tolerance, 0, 1)
        check_integer("solver.max_iterations", max_iterations, 0)
        check_choice("solver.discrete_search", discrete_search, (True, False))
        self.tolerance, self.max_iterations = tolerance, max_iterations
        check_integer("solver.robust_steps", robust_steps, 1, 10**6)
        self.discrete_search, self.robust_steps = discrete_search, robust_steps
        check_number("solver.outage", outage, 0.005, 0.5)
        self.outage = outage

    def settings(self) -> dict[str, object]:
        """Stored labels are found under these, so a later setting counts only if it was changed."""
        later = (("robust_steps", STEPS), ("outage", OUTAGE))
        return {name: x for name, x in super().settings().items() if (name, x) not in later}

    def entries(self, problem: Problem) -> int:
        """With the terms on the grid of a slope limit."""
        slope = problem.hardware.max_slope is not None and Slope.of(problem.ungrouped()[:1])
        terms = (len(slope.grid()[0]) if slope else 0) * problem.sizes["N"] * problem.weights[0].numel()
        return super().entries(problem) + self.starts * terms // 4

    def optimise(self, system: System, history: bool) -> Outcome:
        return self.ascend(system, history, self.starts * system.goal.starts_factor)

    def ascend(self, system: System, history: bool = False, starts: int = 1, rounds: int = 0) -> Outcome:
        """`optimise`, from this many starts. With `rounds`, only that many of one ascent at fixed powers."""
        system = system.scattered(starts)
        if isinstance(system.goal, Targeted) and system.free_surface:
            system = only_where(Variables.start(system).following(system).score == 0, self._balanced, system)
        allocation, record = start_allocation(system), History() if history else None
        if starts > 1 and not system.goal.sets_powers:
            even = Allocation.from_weights(system.weights, allocation.level.shape[1])
            share, level = system.random_log_powers()
            uneven = replace(even, share=even.share + share, level=level)
            allocation = allocation.where(system.is_first_of(starts), uneven)
        ascent = Ascent(self.tolerance * system.goal.tolerance_factor, self.max_iterations, record)
        start = Variables.start(system, allocation.map(drops_innermost))
        if rounds:
            ascent = replace(ascent, opening=system.beams is None, fixed_power_rounds=rounds)
            progress = ascent(system, Progress.before(system, start), start)
        else:
            progress = (bend if system.free_shape and not system.morphs else search)(ascent, system, start)
        design = progress.best.design(system)
        beams, score = system.goal.finish(system.at(design.shape).effective(design.phases), design.beams)
        curves = None if record is None else record.curves(progress.iterations)
        outcome = Outcome(
            replace(design, beams=beams), progress.iterations, progress.converged, curves, progress.stalled
        )
        return outcome if starts == 1 else outcome[best_of(score, starts)]

    def _balanced(self, system: System) -> System:
        """For a start that misses its targets: the surface with the best smallest SINR at a high power."""
        gain, goal = torch.full_like(system.goal.power, math.sqrt(POWER_CAP) / 10), system.goal
        links = system.links.scaled(gain, torch.ones_like(system.weights).to(system.shape))
        fair = replace(Balanced(**vars(goal)), objective=MaxMin(), typical=torch.ones_like(goal.typical))
        design = self.ascend(replace(system, links=links, goal=fair, truth=None, beams=None)).design
        return replace(system, phases=design.phases, shape=design.shape)
