"""The `joint` solver: jumps and quasi-Newton steps over all variables, and moves over who is served."""

import math
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_choice, check_integer, check_number
from fimtorch.model.objectives import MaxMin
from fimtorch.model.problem import Problem
from fimtorch.model.slope import Slope
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import abs2, choose, drops_innermost, floor
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.base import Solver
from fimtorch.solvers.chunks import split
from fimtorch.solvers.feasible import reach_of, start_surface
from fimtorch.solvers.joint.ascent import Ascent
from fimtorch.solvers.joint.balancing import POWER_CAP, best_allocation
from fimtorch.solvers.joint.bending import bend
from fimtorch.solvers.joint.discrete import DiscreteSearch
from fimtorch.solvers.joint.following import Allocation, Following
from fimtorch.solvers.joint.objectives import sets_powers
from fimtorch.solvers.joint.restarts import search
from fimtorch.solvers.joint.variables import Variables, start_allocation
from fimtorch.solvers.joint.viterbi import slope_grid
from fimtorch.solvers.loop import History, only_where
from fimtorch.solvers.robust import STEPS, Robust
from fimtorch.solvers.system import Design, Outcome, System, best_of, power_without_interference
from fimtorch.solvers.task import Task

NEGLIGIBLE_POWER = 1e-3
# The steps are scaled for the sum rate. Any other smooth objective gets this much of the tolerance,
# and twice the starts.
UNKNOWN_CURVATURE = 0.2
TIE = 1e-12  # so that rounding does not decide whether an idle stream gets exactly 0


class Joint(Solver):
    """Optimises phases, shape, powers and the choice of users, with beamformers that follow the channel.

    Args:
        tolerance: An ascent stops once its rounds gain less than this fraction of the WSR, or
            √(32 / N) of it on a surface of more than 32 elements, and their gains are falling.
        max_iterations: An iteration is one step, with one evaluation of the WSR and its gradient.
        discrete_search: On discrete hardware, search the discrete sets instead of only rounding.
        robust_steps: The stochastic steps that follow if a call has `robust`.
        starts, precision, chunk, engine: See `Solver`.
    """

    kernel = "joint"

    def __init__(
        self,
        *,
        starts: int = 1,
        tolerance: float = 5e-3,
        max_iterations: int = 500,
        discrete_search: bool = True,
        robust_steps: int = STEPS,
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

    def optimise(self, system: System, history: bool) -> Outcome:
        return self._optimise(
            system, history, self.starts * (2 if system.goal.objective.method == "gradient" else 1)
        )

    def quantise(self, system: System, design: Design) -> Design:
        if system.slope is not None:  # the shape is on the levels already
            system = replace(system, shape=design.shape).with_fixed_shape()
            if not system.discrete_phases:
                return design
        design = super().quantise(system, design)
        if not self.discrete_search:
            return design
        return DiscreteSearch(lambda held: self._optimise(held, False, 1).design)(system, design, self.starts)

    def check_robust(self, problem: Problem, error: CsiError | None) -> None:
        if error and not problem.objective.budgeted:
            raise InputError(f"robust: no design meets the targets of {problem.objective} on every channel")
        if error:
            error.check(problem)

    def settings(self) -> dict[str, object]:
        """Stored labels are found under these, so a later setting counts only if it was changed."""
        return {name: x for name, x in super().settings().items() if (name, x) != ("robust_steps", STEPS)}

    def _on_hardware(self, task: Task) -> Solution:
        if task.error is None:
            return super()._on_hardware(task)
        with torch.no_grad():
            trusting = super()._on_hardware(replace(task, truth=None, history=False, error=None))
        free, held = task.scheme.shape == "free", replace(task, scheme=task.scheme.held, shape=trusting.d)
        task = replace(task, slope=Slope.of(task.problem)) if free else held
        found = Robust(self, self.robust_steps)._on_engine(replace(task, start=trusting))
        return replace(found, converged=trusting.converged)

    def _bend(self, task: Task, slope: Slope) -> Solution:
        problem, start = task.problem, task.start
        shape = task.shape if start is None else start.d
        if shape is not None or slope.level is not None:
            reach = reach_of(problem.double())
            shape = (0 * reach if shape is None else shape.to(reach)).clamp(-reach, reach)
            shape = slope.flatten(problem.hardware.round_shape(shape, slope.d_max) * slope.movable)
            start = start and replace(start, d=shape)
        return self._on_engine(replace(task, start=start, shape=shape, slope=slope))

    def entries(self, problem: Problem) -> int:
        """With the terms on the grid of a slope limit."""
        slope = problem.hardware.max_slope is not None and Slope.of(problem[:1])
        points = len(slope_grid(slope)[0]) if slope else 0
        return (
            super().entries(problem)
            + self.starts * points * problem.sizes["N"] * problem.weights[0].numel() // 4
        )

    def _on_kernels(self, task: Task) -> Solution:
        """The kernels ascend only from a start that meets the targets. Torch takes the other drops."""
        problem, actual = task.problem, task.actual
        if problem.objective.budgeted:
            return super()._on_kernels(task)
        with torch.no_grad():
            theta, d = start_surface(problem.double(), task.scheme)
            unit = power_without_interference(problem.double(), theta, d)
            truth = None if task.truth is None else task.truth.replace(power=unit)
            found = super()._on_kernels(replace(task, problem=problem.replace(power=unit), truth=truth))
            spent, met = abs2(found.W).sum((1, 2, 3)), actual.objective.is_met(found.rates, actual.weights)
            history = None if found.history is None else unit.sum(1, keepdim=True) / found.history
            found = replace(found, value=torch.where(met, spent, torch.inf), feasible=met, history=history)
            unmet = (spent == 0).nonzero()[:, 0]
            again = [
                self._on_torch(task[unmet[part]])
                for part in (split(len(unmet), self.chunk_size(problem)) if len(unmet) else ())
            ]
        rows = torch.arange(len(found)).index_put((unmet,), len(found) + torch.arange(len(unmet)))
        return Solution.join([found, *again])[rows]

    def _optimise(self, system: System, history: bool, starts: int) -> Outcome:
        system = system.scattered(starts)
        system = system if system.goal.objective.budgeted else self._within_reach(system)
        allocation = start_allocation(system)
        if starts > 1 and not sets_powers(system.goal):
            even = Allocation.from_weights(system.weights, allocation.level.shape[1])
            share, level = system.random_log_powers()
            allocation = allocation.where(
                system.is_first_of(starts), replace(even, share=even.share + share, level=level)
            )
        record = History() if history else None
        start = Variables.start(system, allocation.map(drops_innermost))
        tolerance = self.tolerance * (UNKNOWN_CURVATURE if system.goal.objective.method == "gradient" else 1)
        progress = (bend if system.slope else search)(
            Ascent(tolerance, self.max_iterations, record), system, start
        )
        finish = _exact_beams if sets_powers(system.goal) else _switch_off_idle
        design, wsr = finish(system, progress.best.design(system))
        curves = None if record is None else record.curves(progress.iterations)
        outcome = Outcome(design, progress.iterations, progress.converged, curves)
        return outcome if starts == 1 else outcome[best_of(wsr, starts)]

    def _within_reach(self, system: System) -> System:
        """Where the start cannot meet the targets, start from the surface with the best smallest SINR."""

        def balance(part: System) -> System:
            gain = torch.full_like(part.goal.power, math.sqrt(POWER_CAP) / 10)
            strong = replace(
                part,
                links=part.links.scaled(gain, torch.ones_like(part.weights).to(part.shape)),
                truth=None,
                beams=None,
            )
            goal = replace(part.goal, objective=MaxMin(), typical=torch.ones_like(part.wsr_unit))
            design = self._optimise(replace(strong, goal=goal), False, 1).design
            return replace(part, phases=design.phases, shape=design.shape)

        if not system.free_surface:
            return system
        return only_where(Variables.start(system).following(system).wsr == 0, balance, system)


def _exact_beams(system: System, design: Design) -> tuple[Design, Float[Tensor, " B"]]:
    """The optimal beamformers for the design's surface, with their score."""
    channel = system.at(design.shape).effective(design.phases)
    allocation = best_allocation(channel, system.goal)
    active = (system.weights > 0).view_as(allocation.share)
    beams = Following(channel, system.weights, allocation).beams() * active[..., None]
    design = system.better(replace(design, beams=beams), design)
    return design, system.wsr(design)


def _switch_off_idle(system: System, design: Design) -> tuple[Design, Float[Tensor, " B"]]:
    """A log power only tends to zero. Hand the remainder to the other users, if that is no worse."""
    power = abs2(design.beams).sum(3)
    keep = power > NEGLIGIBLE_POWER * power.amax((1, 2), keepdim=True)
    refill = (power.sum(2) / floor((power * keep).sum(2))).sqrt()
    beams = design.beams * (keep * refill[..., None])[..., None]
    channel = system.at(design.shape).effective(design.phases)
    before, after = (system.score(channel, x) for x in (design.beams, beams))
    better = after >= before * (1 - TIE)
    return replace(design, beams=choose(better, beams, design.beams)), torch.where(better, after, before)
