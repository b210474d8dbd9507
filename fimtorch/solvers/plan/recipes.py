"""From a solver and a task to stages."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fimtorch.errors import InputError, warn
from fimtorch.model.features import Feature
from fimtorch.model.roles import Role
from fimtorch.solvers.attempt import Attempt
from fimtorch.solvers.base import Solver
from fimtorch.solvers.engines import Engine, pick_engine
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.joint.group import GroupAscent
from fimtorch.solvers.plan.refusals import engine_of, frees_beams, refuse_lacking, refuse_task
from fimtorch.solvers.plan.running import Plan
from fimtorch.solvers.stages import starts
from fimtorch.solvers.stages.average import Average
from fimtorch.solvers.stages.continuation import Continuation, Rung, limited_by_interference
from fimtorch.solvers.stages.free import Checked, FreeBeams, leads_by_little, misses_a_constraint
from fimtorch.solvers.stages.iterate import Iterate, Step
from fimtorch.solvers.stages.link_selection import SelectLinks, has_interference, is_dense
from fimtorch.solvers.stages.members import FromLead, Refit
from fimtorch.solvers.stages.own import OwnDesign
from fimtorch.solvers.stages.rounding import round_and_refit, search_elements
from fimtorch.solvers.stages.sharing import ShareShape
from fimtorch.solvers.stages.stage import Best, Chain, Pose, Posed, Retry, Stage
from fimtorch.solvers.task import Task

Recipe = Callable[[Joint, Task], Stage]
RANDOM_STARTS = 2  # of a search with a free W, unless it starts from a fallback too
STIFF = 0.1  # wavelengths between neighbours
THOROUGH_FROM = 100  # `max_iterations`; a lower limit asks for a run that is cut short, with no second try


def plan(solver: Solver, task: Task) -> Plan:
    """What happens to a task, from the first stage to the last."""
    solver = solver.for_csi_error() if task.error else solver
    engine = engine_of(solver, task.problem, task.truth, bool(task.error))
    refuse_task(solver, task, engine)
    if solver.by_design:
        return Plan(solver, task, OwnDesign(engine, solver))
    if isinstance(solver, Joint):
        return Plan(solver, task, _any_problem(solver, task))
    if not _shares(task):
        return Plan(
            solver,
            task,
            Posed(_baseline(solver, task, engine), starts.ungrouped)
            if task.groups
            else _baseline(solver, task, engine),
        )
    if task.groups.predicted:
        warn(
            f"{type(solver).__name__} takes the middle member's surface and fits the rest to each member;"
            " joint chooses it for the whole group"
        )
    return Plan(
        solver,
        task,
        FromLead(*(_baseline(solver, x(task), engine) for x in (starts.ungrouped, starts.each_member))),
    )


def plan_shape(solver: Solver, task: Task) -> Plan:
    """For `shared_shape`, where every solver chooses the shape for the whole group."""
    if isinstance(solver, Joint) and (task.problem.constraints or not task.problem.objective.is_sum_rate):
        return plan(solver, task)
    plan(solver, starts.ungrouped(task))  # it may refuse
    if solver.by_design:
        refuse_lacking(type(solver).__name__, Feature.START, task.problem)
    if task.problem.constraints or not task.problem.objective.is_sum_rate:
        raise InputError(
            f"fading.shared_shape: found the objective {task.problem.objective}, expected the sum rate"
        )
    return Plan(solver, task, ShareShape(solver))


def _shares(task: Task) -> bool:
    """Whether the members of a group have anything to choose together."""
    phases = task.scheme.phases == "free" and task.groups.share_theta and not task.problem.channel.transmits
    return bool(task.groups) and (phases or task.allowed.morphs or task.groups.pooled)


def _grouped(solver: Joint, task: Task) -> Stage:
    """From the baseline to the group's best mean. The sum rate on an ideal surface has its own ascent."""
    if not _shares(task):
        return Posed(_any_problem(solver, starts.ungrouped(task)), starts.ungrouped)
    problem, groups, cold = task.problem, task.groups, replace(task, start=None)
    baseline = FromLead(
        _any_problem(solver, starts.ungrouped(task)), _any_problem(solver, starts.each_member(cold))
    )
    if not groups.predicted:
        return baseline
    plain = problem.objective.is_sum_rate and not (problem.constraints or groups.pooled)
    if (
        not (plain and groups.share_theta and problem.channel.is_path_sum)
        or task.allowed.limits_free_variables
    ):
        others: list[Stage] = [
            Posed(_any_problem(solver, starts.split_evenly(task)), starts.split_evenly)
            if groups.pooled
            else baseline
        ]
        if plain and not groups.share_theta and task.scheme.name == "fim":
            others.append(ShareShape(solver))
        return _free(solver, task, others=others)
    engine, each = pick_engine(solver, problem, task.truth), starts.each_member(cold)
    refit = Refit(_iterate("fit W to each member", solver, each, engine))
    ascent = Chain(
        Iterate("ascend the group's mean", engine, solver, GroupAscent(solver), starts.within_limits), refit
    )
    found = Retry(baseline if task.start is None else refit, _always, ascent)
    return (
        Best(Posed(_grouped(solver, starts.flat(task)), starts.flat), found) if _flat_may_win(task) else found
    )


def _any_problem(solver: Joint, task: Task) -> Stage:
    """`joint`: W follows the channel wherever that is optimal, and is free elsewhere."""
    problem = task.problem
    if task.groups:
        return _grouped(solver, task)
    if not frees_beams(problem, bool(task.error)):
        engine = pick_engine(solver, problem, task.truth)
        recipe = _robust if task.posterior else _joint
        stages = recipe(solver, task, engine)
        flat = _flat_may_win(task) and Posed(recipe(solver, starts.flat(task), engine), starts.flat)
        return Best(flat, stages) if flat else stages
    if task.error or task.start is not None or problem.objective.rule == "free":
        return _free(solver, task)
    unconstrained = Checked(_any_problem(solver, task.unconstrained()))
    return Retry(unconstrained, misses_a_constraint, _free(solver, task, has_seed=True))


def _free(solver: Joint, task: Task, has_seed: bool = False, others: Sequence[Stage] = ()) -> Stage:
    """A search from the designs of easier problems. With `has_seed`, the task will bring the first.

    No drop ends below the answers of the `others`. Nor below a quick one for the flat surface; and where it
    is not clearly above that, the flat surface gets its own whole search.
    """
    allowed, warm, mixed = task.allowed, task.start is not None, not task.problem.roles.all_users
    engine = pick_engine(solver, starts.seed_problem(task.problem))
    if warm:
        return FreeBeams("free W", engine, solver, (), (), solver.starts - 1, relaxes=True, is_warm=True)
    can_be_flat = allowed.morphs and (allowed.hardware.shape_levels or 1) % 2 == 1
    fallbacks = [*([_posed(solver, task, _quick, starts.flat)] if can_be_flat else []), *others]
    if (allowed.rounds_phases or allowed.rounds_shape) and not (task.error or task.groups):
        seeds = _seeds(solver, task, starts.unchanged, everyone=mixed)
        fallbacks.append(FreeBeams("free W on the hardware", engine, solver, seeds, (), 0, relaxes=False))
    seeds = _seeds(solver, task, starts.relaxed, users=not has_seed, everyone=mixed)
    random = solver.starts - 1 + (0 if task.error else int(not mixed) if fallbacks else RANDOM_STARTS)
    found = FreeBeams("free W", engine, solver, seeds, tuple(fallbacks), random, relaxes=True)
    if not can_be_flat:
        return found
    doubtful = _always if _flat_may_win(task) else leads_by_little
    return Retry(found, doubtful, _posed(solver, task, _any_problem, starts.cold, starts.flat))


def _quick(solver: Joint, task: Task) -> Stage:
    engine, seeds = (
        pick_engine(solver, starts.seed_problem(task.problem)),
        _seeds(solver, task, starts.relaxed, recipe=_one_ascent),
    )
    return FreeBeams("free W from one start", engine, solver, seeds, (), 0, relaxes=True)


def _seeds(
    solver: Joint,
    task: Task,
    hardware: Pose,
    users: bool = True,
    everyone: bool = False,
    recipe: Recipe | None = None,
) -> tuple[Stage, ...]:
    """The nominal design, or else the sum-rate ones that serve the `users`, and `everyone`."""
    if task.error:
        return (_posed(solver, task, _quick if recipe else _any_problem, Task.nominal, hardware),)
    poses = [starts.serving_users] * users + [starts.serving_everyone] * everyone
    if task.groups:  # these must not come back to a search with a free W
        ascends = task.groups.share_theta and task.problem.channel.is_path_sum
        lifted = (starts.ignoring_slope, starts.split_evenly, *[starts.unpredicted] * (not ascends))
        return tuple(_posed(solver, task, _any_problem, pose, hardware, *lifted) for pose in poses)
    recipes = {starts.serving_users: recipe or _any_problem, starts.serving_everyone: _one_ascent}
    return tuple(_posed(solver, task, recipes[pose], pose, hardware) for pose in poses)


def _posed(solver: Joint, task: Task, recipe: Recipe, *poses: Pose) -> Stage:
    def pose(task: Task) -> Task:
        return functools.reduce(lambda x, change: change(x), poses, task)

    return Posed(recipe(solver, pose(task)), pose)


def _always(task: Task, found: Attempt) -> Tensor:
    return torch.ones_like(found.converged)


def _one_ascent(solver: Joint, task: Task) -> Stage:
    return _iterate("optimise", solver, task, pick_engine(solver, task.problem))


def _iterate(title: str, solver: Joint, task: Task, engine: Engine) -> Stage:
    steps = _rounding(solver, task, levels=task.allowed.slope is None)
    return Iterate(title, engine, solver, solver, starts.within_limits, steps)


def _flat_may_win(task: Task) -> bool:
    """Whether morphing may gain less than the search loses to chance. More freedom must not cost."""
    allowed, hardware = task.allowed, task.allowed.hardware
    if not allowed.morphs or (hardware.shape_levels or 1) % 2 == 0:  # an even number has no level at 0
        return False
    if task.error and (task.error.is_large or hardware.shape_levels or hardware.phase_bits):
        return True
    stiff = min(2 * allowed.d_max, math.inf if allowed.slope is None else allowed.slope.step) < STIFF
    rough = (
        task.error or hardware.phase_bits or hardware.shape_levels or not task.problem.objective.is_sum_rate
    )
    return stiff and bool(rough)


def _baseline(solver: Solver, task: Task, engine: Engine) -> Stage:
    """Solve as if the hardware were ideal; then flatten and round the surface, and fit the rest again."""
    free, fixed = (_rounding(solver, task, levels) for levels in (True, False))
    if task.allowed.slope is None or task.scheme.shape != "free":
        return Iterate("optimise", engine, solver, solver, starts.within_limits, free)
    unlimited = Iterate(
        "optimise without the slope limit", engine, solver, solver, starts.ignoring_slope, free
    )
    flatten, refit = (
        Iterate(x, engine, solver, solver, starts.flattened, fixed) for x in ("flatten", "refit")
    )
    found = Chain(unlimited, flatten)
    return Chain(found if task.start is None or task.posterior else Best(found, flatten), refit)


def _joint(solver: Joint, task: Task, engine: Engine) -> Stage:
    """One ascent, which keeps a slope limit itself, and a second try for the drops that need one."""
    problem, steep = task.problem, task.allowed.slope is not None
    found = _iterate("optimise", solver, task, engine)
    if task.start is not None:
        return found
    thorough = solver.max_iterations >= THOROUGH_FROM
    again = _iterate("optimise again", solver, task, engine)
    can_null = task.scheme.phases == "free" or (task.allowed.morphs and not steep)
    if can_null and len(problem.roles.having(Role.USER)) > 1:
        rung = Iterate("lower the noise in rungs", engine, solver, Rung(solver), starts.within_limits)
        found = Retry(found, limited_by_interference, Continuation(rung, again) if thorough else None)
    if problem.objective.is_sum_rate and is_dense(problem):
        found = Retry(found, has_interference, Chain(SelectLinks(), again) if thorough else None)
    return found


def _robust(solver: Joint, task: Task, engine: Engine) -> Stage:
    """From the nominal design, ascend the mean over the channels that the estimate leaves possible."""
    method = Average(solver.robust_steps, solver.chunk)
    average = Iterate("average over the CSI error", engine, solver, method, starts.continued)
    refit = Iterate("round the shape and average again", engine, solver, method, starts.flattened)

    def nominal(pose: Pose) -> Stage:
        return Posed(_joint(solver, pose(task.nominal()), engine), lambda task: pose(task.nominal()))

    if not task.allowed.rounds_shape:
        return Chain(nominal(starts.unchanged), average)
    # A step to the next level is too large for a gradient to judge. So the shape is the nominal one, or
    # else it is averaged without levels and then rounded.
    relaxed = Posed(Chain(nominal(starts.ignoring_levels), average), starts.ignoring_levels)
    return Best(Chain(nominal(starts.unchanged), refit), Chain(relaxed, refit))


def _rounding(solver: Solver, task: Task, levels: bool) -> dict[str, Step]:
    """The steps that bring a continuous answer onto discrete hardware."""
    if not ((levels and task.allowed.rounds_shape) or task.allowed.rounds_phases):
        return {}
    if isinstance(solver, Joint) and solver.discrete_search:
        return {"round": round_and_refit, "search": search_elements}
    return {"round": round_and_refit}
