"""The stages for drops that stand alone, and whose beamformers follow the channel."""

import math

import torch

from fimtorch.algorithms.average import Average
from fimtorch.algorithms.bcd.method import BCDMethod
from fimtorch.algorithms.common.iteration import Iteration, Step
from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.iterations import AtFixedPowers
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.model.roles import Role
from fimtorch.solvers.engines import Engine, pick_engine
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.continuation import Continuation, limited_by_interference
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.stages.link_selection import SelectLinks, has_interference, is_dense
from fimtorch.solvers.stages.rounding import round_and_refit, search_elements
from fimtorch.solvers.stages.stage import Best, Chain, Restate, Restated, Retry, RetryCondition, Stage
from fimtorch.solvers.stages.streams import Streams, from_block_diagonalisation

STIFF = 0.1  # wavelengths between neighbours
IN_A_VALLEY = 0.05  # times the tolerance: where the surface holds nulls, many rounds each gain little
THOROUGH_FROM = 100  # `max_iterations`; a lower limit asks for a run that is cut short, with no second try

ALWAYS = RetryCondition("then, if it is better", lambda task, found: torch.ones_like(found.converged))
INTERFERED = RetryCondition("for drops that are limited by interference", limited_by_interference)
CROWDED = RetryCondition("for drops whose cells disturb each other", has_interference)


def one_ascent(solver: JointMethod, task: Task) -> Stage:
    return iteration("optimise", solver, task, pick_engine(solver, task.problem))


def streams(solver: JointMethod, task: Task) -> Stage:
    """The sum rate of users with several antennas, on an ideal surface.

    Block diagonalisation is a second start where it can null all interference, or the surface is fixed.
    """
    problem = task.problem
    engine = pick_engine(solver, problem, task.truth)
    found, again = (
        Streams(x, engine, solver, problem.user_antennas)
        for x in ("optimise", "optimise from block diagonalisation")
    )
    fixed = not (task.scheme.phases == "free" or task.allowed.morphs)
    if task.start is not None or not (fixed or problem.sizes["L"] == 1):
        return found
    return Retry(found, ALWAYS, Restated(again, from_block_diagonalisation))


def iteration(title: str, solver: JointMethod, task: Task, engine: Engine) -> Stage:
    steps = _rounding(solver, task, levels=task.allowed.slope is None)
    return Iterate(title, engine, Iteration(solver, steps), restatements.within_limits)


def flat_may_win(task: Task) -> bool:
    """Whether to solve the flat surface too, and keep the better answer.

    The search is local, so on a nearly rigid surface, or with a poor estimate, it can end below the
    rigid design.
    """
    allowed = task.allowed
    hardware = allowed.hardware
    if not allowed.can_be_flat:
        return False
    if task.error and (task.error.is_large or hardware.shape_levels or hardware.phase_bits):
        return True
    stiff = min(2 * allowed.d_max, math.inf if allowed.slope is None else allowed.slope.step) < STIFF
    rough = (
        task.error or hardware.phase_bits or hardware.shape_levels or not task.problem.objective.is_sum_rate
    )
    return stiff and bool(rough)


def baseline(solver: Method, task: Task, engine: Engine) -> Stage:
    """Solve as if the hardware were ideal; then flatten and round the surface, and fit the rest again."""
    if (antennas := task.problem.user_antennas) > 1:
        assert isinstance(solver, BCDMethod)
        first, again = (
            Streams(x, engine, solver, antennas) for x in ("optimise", "round the surface and refit")
        )
        if not task.allowed.limits_free_variables:
            return first
        ideal = Restated(
            Restated(first, restatements.ignoring_slope) if task.allowed.morphs else first,
            restatements.relaxed,
            "on ideal hardware",
        )
        return Chain(ideal, Restated(again, restatements.rounded))
    free, fixed = (_rounding(solver, task, levels) for levels in (True, False))
    if task.allowed.slope is None or task.scheme.shape != "free":
        return Iterate("optimise", engine, Iteration(solver, free), restatements.within_limits)
    unlimited = Iterate(
        "optimise without the slope limit", engine, Iteration(solver, free), restatements.ignoring_slope
    )
    flatten, refit = (
        Iterate(x, engine, Iteration(solver, fixed), restatements.flattened) for x in ("flatten", "refit")
    )
    found = Chain(unlimited, flatten)
    return Chain(found if task.start is None or task.posterior else Best(found, flatten), refit)


def nominal_ascent(solver: JointMethod, task: Task, engine: Engine) -> Stage:
    """One ascent, which keeps a slope limit itself, and a second try for the drops that need one."""
    problem = task.problem
    steep = task.allowed.slope is not None
    found = iteration("optimise", solver, task, engine)
    if task.start is not None:
        return found
    thorough = solver.max_iterations >= THOROUGH_FROM
    again = iteration("optimise again", solver, task, engine)
    can_null = task.scheme.phases == "free" or (task.allowed.morphs and not steep)
    if can_null and len(problem.roles.having(Role.USER)) > 1:
        lower = Iterate("lower the noise in steps", engine, AtFixedPowers(solver), restatements.within_limits)
        last = iteration("optimise again", solver.with_tolerance(IN_A_VALLEY), task, engine)
        found = Retry(found, INTERFERED, Continuation(lower, last) if thorough else None)
    if problem.objective.is_sum_rate and is_dense(problem):
        found = Retry(found, CROWDED, Chain(SelectLinks(), again) if thorough else None)
    return found


def robust_ascent(solver: JointMethod, task: Task, engine: Engine) -> Stage:
    """From the nominal design, ascend the mean over the channels that the estimate leaves possible."""
    method = Average(solver)
    sampling = pick_engine(solver, task.problem, task.truth, sampled=True)
    average = Iterate("average over the CSI error", sampling, method, restatements.continued)
    refit = Iterate("round the shape and average again", sampling, method, restatements.flattened)

    def nominal(restate: Restate) -> Stage:
        return Restated(
            nominal_ascent(solver, restate(task.nominal()), engine),
            lambda task: restate(task.nominal()),
            "on the estimate",
        )

    if not task.allowed.rounds_shape:
        return Chain(nominal(restatements.unchanged), average)
    # A step to the next level is too large for a gradient to judge. So the shape is the nominal one, or
    # else it is averaged without levels and then rounded.
    relaxed = Restated(
        Chain(nominal(restatements.ignoring_levels), average), restatements.ignoring_levels, "without levels"
    )
    return Best(Chain(nominal(restatements.unchanged), refit), Chain(relaxed, refit))


def group_average(solver: JointMethod) -> Stage:
    engine = Engine("torch", "there are no kernels for the errors of a group")
    return Iterate(
        "average over the CSI error and the group", engine, Average(solver), restatements.continued
    )


def _rounding(solver: Method, task: Task, levels: bool) -> dict[str, Step]:
    """The steps that bring a continuous answer onto discrete hardware."""
    if not ((levels and task.allowed.rounds_shape) or task.allowed.rounds_phases):
        return {}
    if isinstance(solver, JointMethod) and solver.discrete_search:
        return {"round": round_and_refit, "search": search_elements}
    return {"round": round_and_refit}
