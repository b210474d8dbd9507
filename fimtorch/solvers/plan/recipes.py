"""From a solver and a task to stages."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

from fimtorch.errors import InputError, warn
from fimtorch.model.features import Feature, features_of
from fimtorch.solvers.base import Solver
from fimtorch.solvers.engines import pick_engine
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.joint.group import GroupAscent
from fimtorch.solvers.plan.ascents import (
    always,
    baseline,
    flat_may_win,
    iteration,
    nominal_ascent,
    one_ascent,
    robust_ascent,
    streams,
)
from fimtorch.solvers.plan.refusals import engine_of, frees_beams, refuse_lacking, refuse_task
from fimtorch.solvers.plan.running import Plan
from fimtorch.solvers.stages import starts
from fimtorch.solvers.stages.free import Checked, FreeBeams, leads_by_little, misses_a_constraint
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.stages.members import Apart, FromLead, Refit
from fimtorch.solvers.stages.own import OwnDesign
from fimtorch.solvers.stages.sharing import ShareShape
from fimtorch.solvers.stages.stage import Best, Chain, Pose, Posed, Retry, Stage
from fimtorch.solvers.task import Task

Recipe = Callable[[Joint, Task], Stage]
ROUGH = 10.0  # times the tolerance, for the quick design of a flat surface
RANDOM_STARTS = 2  # of a search with a free W, unless it starts from a fallback too


def plan(solver: Solver, task: Task) -> Plan:
    """What happens to a task, from the first stage to the last."""
    solver = solver.for_csi_error() if task.error else solver
    engine = engine_of(solver, task.problem, task.truth, bool(task.error))
    refuse_task(solver, task, engine)
    if solver.by_design:
        return Plan(solver, task, OwnDesign(engine, solver))
    if isinstance(solver, Joint):
        return Plan(solver, task, _any_problem(solver, task))
    if not task.groups:
        return Plan(solver, task, baseline(solver, task, engine))
    alone = baseline(solver, starts.ungrouped(task), engine)
    if not _shares(task):
        return Plan(solver, task, Apart(alone))
    if task.groups.predicted:
        warn(
            f"{type(solver).__name__} takes the middle member's surface and fits the rest to each member;"
            " joint chooses it for the whole group"
        )
    return Plan(solver, task, FromLead(alone, baseline(solver, starts.each_member(task), engine)))


def plan_shape(solver: Solver, task: Task) -> Plan:
    """For `shared_shape`, where every solver chooses the shape for the whole group."""
    if isinstance(solver, Joint) and (
        task.problem.constraints or not task.problem.objective.is_sum_rate or task.problem.user_antennas > 1
    ):
        return plan(solver, task)
    plan(solver, starts.ungrouped(task))  # it may refuse
    refuse_lacking(type(solver).__name__, features_of(task.problem) & Feature.ANTENNAS, task.problem)
    if solver.by_design:
        refuse_lacking(type(solver).__name__, Feature.START, task.problem)
    if task.problem.constraints or not task.problem.objective.is_sum_rate:
        raise InputError(
            f"fading.shared_shape: found the objective {task.problem.objective}, expected the sum rate"
        )
    return Plan(solver, task, ShareShape(solver))


def _shares(task: Task) -> bool:
    """Whether the members of a group have anything to choose together."""
    phases = task.scheme.phases == "free" and task.groups.share_theta
    return bool(task.groups) and (phases or task.allowed.morphs or task.groups.pooled)


def _any_problem(solver: Joint, task: Task) -> Stage:
    """`joint`: W follows the channel wherever that is optimal, and is free elsewhere."""
    problem = task.problem
    if task.groups:
        return _grouped(solver, task)
    if problem.user_antennas > 1 and not frees_beams(problem, bool(task.error)):
        return _free(solver, task) if task.allowed.limits_free_variables else streams(solver, task)
    if not frees_beams(problem, bool(task.error)):
        engine = pick_engine(solver, problem, task.truth)
        recipe = robust_ascent if task.posterior else nominal_ascent
        stages = recipe(solver, task, engine)
        flat = flat_may_win(task) and Posed(recipe(solver, starts.flat(task), engine), starts.flat)
        return Best(flat, stages) if flat else stages
    if task.error or task.start is not None or problem.objective.rule == "free" or not problem.constraints:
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
    if (allowed.rounds_phases or allowed.rounds_shape) and not (
        task.error or task.groups or task.problem.user_antennas > 1
    ):
        seeds = _seeds(solver, task, starts.unchanged, everyone=mixed)
        fallbacks.append(FreeBeams("free W on the hardware", engine, solver, seeds, (), 0, relaxes=False))
    seeds = _seeds(solver, task, starts.relaxed, users=not has_seed, everyone=mixed)
    random = solver.starts - 1 + (0 if task.error else int(not mixed) if fallbacks else RANDOM_STARTS)
    found = FreeBeams("free W", engine, solver, seeds, tuple(fallbacks), random, relaxes=True)
    if not can_be_flat:
        return found
    doubtful = always if flat_may_win(task) else leads_by_little
    return Retry(found, doubtful, _posed(solver, task, _any_problem, starts.cold, starts.flat))


def _quick(solver: Joint, task: Task) -> Stage:
    engine = pick_engine(solver, starts.seed_problem(task.problem))
    seeds = _seeds(solver, task, starts.relaxed, quick=True)
    rough = copy.copy(solver)
    rough.tolerance *= ROUGH
    return FreeBeams("free W from one start", engine, rough, seeds, (), 0, relaxes=True)


def _seeds(
    solver: Joint,
    task: Task,
    hardware: Pose,
    users: bool = True,
    everyone: bool = False,
    quick: bool = False,
) -> tuple[Stage, ...]:
    """The nominal design, or else the sum-rate ones that serve the `users`, and `everyone`."""
    if task.error:
        return (_posed(solver, task, _quick if quick else _any_problem, Task.nominal, hardware),)
    poses: list[Pose] = [*[starts.serving_users] * users, *[starts.serving_everyone] * everyone]
    if task.problem.user_antennas > 1 and not task.problem.channel.is_path_sum:
        poses = [functools.partial(_as_users, pose) for pose in poses]
    if task.groups or task.problem.user_antennas > 1:  # these must not come back to a search with a free W
        lifted = (starts.ignoring_slope, starts.split_evenly, *[starts.unpredicted] * (not _can_ascend(task)))
        return tuple(_posed(solver, task, _any_problem, pose, hardware, *lifted) for pose in poses)
    recipes: dict[Pose, Recipe] = {
        starts.serving_users: one_ascent if quick else _any_problem,
        starts.serving_everyone: one_ascent,
    }
    return tuple(_posed(solver, task, recipes[pose], pose, hardware) for pose in poses)


def _grouped(solver: Joint, task: Task) -> Stage:
    """From one member's surface to the group's best mean. The sum rate has an ascent of its own."""
    problem, groups, alone = task.problem, task.groups, _any_problem(solver, starts.ungrouped(task))
    if not _shares(task):
        return Apart(alone)
    each = starts.each_member(starts.cold(task))
    lead = FromLead(alone, _any_problem(solver, each))
    if not groups.predicted:
        return lead
    if groups.pooled:
        return _free(solver, task, others=[_posed(solver, task, _any_problem, starts.split_evenly)])
    ascends = problem.objective.is_sum_rate and not problem.constraints and _can_ascend(task)
    if not ascends or task.allowed.limits_free_variables:
        return _free(solver, task, others=[lead])
    engine = pick_engine(solver, problem, task.truth)
    ascent = Iterate("ascend the group's mean", engine, solver, GroupAscent(solver), starts.within_limits)
    refit = Refit(iteration("fit W to each member", solver, each, engine))
    found = Retry(lead if task.start is None else refit, always, Chain(ascent, refit))
    return Best(_posed(solver, task, _grouped, starts.flat), found) if flat_may_win(task) else found


def _as_users(pose: Pose, task: Task) -> Task:
    """No combiner can go before a channel of one's own, so its seed serves each antenna as a user."""
    task = pose(task)
    return replace(task, problem=task.problem.per_antenna())


def _can_ascend(task: Task) -> bool:
    return task.groups.share_theta and task.problem.channel.is_path_sum and task.problem.user_antennas == 1


def _posed(solver: Joint, task: Task, recipe: Recipe, *poses: Pose) -> Stage:
    def pose(task: Task) -> Task:
        return functools.reduce(lambda x, change: change(x), poses, task)

    return Posed(recipe(solver, pose(task)), pose)
