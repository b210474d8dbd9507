"""The recipes for groups, whose members share a surface."""

from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.iterations import GroupMean
from fimtorch.solvers.engines import pick_engine
from fimtorch.solvers.plan.ascents import (
    ALWAYS,
    group_average,
    iteration,
)
from fimtorch.solvers.plan.free import beams_follow, free_search, shares_one_surface
from fimtorch.solvers.plan.planner import Planner, or_flat, restated
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.stages.members import SERVES_OTHERS, Apart, FromReference, Refit
from fimtorch.solvers.stages.stage import Best, Chain, Retry, Stage

ROUGHER = 1.75  # times the tolerance


def members_share(task: Task) -> bool:
    """Whether the members of a group have anything to choose together."""
    phases = task.scheme.phases == "free" and task.groups.share_theta
    return bool(task.groups) and (phases or task.allowed.morphs or task.groups.pooled)


def group_can_ascend(task: Task) -> bool:
    plain = task.problem.objective.is_sum_rate and not task.problem.constraints
    return bool(task.groups) and plain and shares_one_surface(task) and not task.allowed.limits_free_variables


def apart(planner: Planner, task: Task) -> Stage:
    return Apart(planner(restatements.ungrouped(task)))


def from_reference(planner: Planner, task: Task) -> Stage:
    """Choose the surface for one member, and fit the rest to each."""
    each = restatements.each_member(restatements.cold(task))
    return FromReference(planner(restatements.ungrouped(task)), planner(each))


def pooled_budget(planner: Planner, task: Task) -> Stage:
    """A search with a free W, which never ends below an even split of the budget."""
    even = restated(planner, task, "with even budgets", restatements.split_evenly)
    return free_search(planner, task, others=[even])


def group_ascent(planner: Planner, task: Task) -> Stage:
    """Ascend the members' mean from the design for one of them, and then fit W to each.

    The fit also chooses whom each member serves. Under beam squint the members differ so much that the
    surface then has more to gain, so two rougher ascents take the place of one.
    """
    engine = pick_engine(planner.solver, task.problem, task.truth)
    each = restatements.each_member(restatements.cold(task))
    squints = "frequency" in task.problem.channel.arrays()
    solver = planner.solver.with_tolerance(ROUGHER if squints else 1)
    ascent = Iterate("ascend the group's mean", engine, GroupMean(solver), restatements.within_limits)
    refit = Refit(iteration("fit W to each member", planner.solver, each, engine))
    once = Chain(ascent, refit)
    first = from_reference(planner, task) if task.start is None else refit
    found = Retry(first, ALWAYS, Retry(once, SERVES_OTHERS, once) if squints else once)
    return or_flat(planner, task, found)


def robust_group(planner: Planner, task: Task) -> Stage:
    """The better of two surfaces, each with robust designs of the rest. Then the group's mean is ascended."""
    found: Stage = Refit(planner(restatements.each_member(restatements.warm(task))))
    if task.start is None:
        nominal = restated(planner, task, "on the estimate", Task.nominal)
        found = Best(from_reference(planner, task), Chain(nominal, found))
    if beams_follow(task) and task.problem.user_antennas == 1 and not task.allowed.rounds_shape:
        found = Chain(found, group_average(planner.solver))
    return or_flat(planner, task, found)


def free_group(planner: Planner, task: Task) -> Stage:
    return free_search(planner, task, others=[from_reference(planner, task)])
