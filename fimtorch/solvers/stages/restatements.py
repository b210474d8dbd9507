"""How a stage changes its task: where it starts, and which limits it keeps."""

from dataclasses import replace

import torch

from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.common.task import Task
from fimtorch.model.groups import Groups
from fimtorch.model.objectives import SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import flat_scheme
from fimtorch.model.slope import slopes_of
from fimtorch.model.solution import Solution


def within_limits(task: Task) -> Task:
    """The task whose first shape keeps the slope limit. A random shape is also fixed there."""
    allowed = task.allowed
    start = task.start
    if allowed.slope is None:
        return task
    if task.scheme.shape != "free":
        return task.with_fixed_shape(allowed.start()[1])
    shape = task.shape if start is None else start.d
    if shape is None and allowed.slope.level is None:
        return task
    shape = allowed.nearest_shape(
        torch.zeros_like(allowed.reach) if shape is None else shape.to(allowed.reach)
    )
    return replace(task, start=start and replace(start, d=shape), shape=shape)


def unchanged(task: Task) -> Task:
    return task


def flat(task: Task) -> Task:
    """The rigid baseline of the task's scheme."""
    scheme = flat_scheme(task.problem) if task.scheme.phases == "free" else task.scheme.with_fixed_shape
    start = task.start
    return replace(
        task.allowing(task.problem, scheme), shape=None, start=start and replace(start, d=0 * start.d)
    )


def ignoring_slope(task: Task) -> Task:
    return replace(task, allowed=task.allowed.without_slope_limit())


def ignoring_levels(task: Task) -> Task:
    problem = task.problem.replace(hardware=replace(task.problem.hardware, shape_levels=None))
    return replace(task.allowing(problem, task.scheme), problem=problem)


def flattened(task: Task) -> Task:
    """The task whose shape is fixed at the hardware's nearest to the shape so far."""
    assert task.start is not None
    return task.with_fixed_shape(task.allowed.nearest_shape(task.start.d))


def continued(task: Task) -> Task:
    """The task that goes on from the design so far. A shape that is not free stays as it is there."""
    assert task.start is not None
    return task if task.scheme.shape == "free" else task.with_fixed_shape(task.start.d)


def seed_problem(problem: Problem) -> Problem:
    """The sum rate on the same channel."""
    return problem.replace(objective=SumRate(), constraints=())


def serving_users(task: Task) -> Task:
    """The sum rate, whose design is a start for any other problem."""
    problem = seed_problem(task.problem)
    if task.allowed.budget is None:
        problem = problem.replace(power=Targeted.in_units(task.problem.double(), *task.allowed.start()).power)
    allowed = replace(task.allowed, budget=problem.power.double())
    return replace(task.nominal(), problem=problem, allowed=allowed)


def serving_everyone(task: Task) -> Task:
    """The sum rate of all receivers: a target, too, gets a beam and hears little of the others."""
    task = serving_users(task)
    weights = task.problem.weights
    users = task.problem.roles.is_user(task.problem.device)
    typical = weights.amax((1, 2), keepdim=True)
    return task.changed(role=None, weights=torch.where(users, weights, torch.where(typical > 0, typical, 1)))


def relaxed(task: Task) -> Task:
    """The task without bits and levels for what the scheme leaves free."""
    allowed = task.allowed
    free = {"phase_bits": allowed.rounds_phases, "shape_levels": allowed.rounds_shape}
    task = task.changed(hardware=replace(allowed.hardware, **{name: None for name, x in free.items() if x}))
    slopes = allowed.slopes and slopes_of(task.problem)
    return replace(task, allowed=replace(allowed, hardware=task.problem.hardware, slopes=slopes))


def ungrouped(task: Task) -> Task:
    return task.regrouped(Groups())


def split_evenly(task: Task) -> Task:
    return task.regrouped(replace(task.groups, pooled=False))


def references(task: Task) -> Task:
    """The task of one member of each group."""
    return ungrouped(task.unscored())[task.groups.reference :: task.groups.size]


def each_member(task: Task) -> Task:
    """The task of each member on its own, with what the group shares fixed as it is in the start."""
    theta, d = task.allowed.start() if task.start is None else (task.start.theta, task.start.d)
    return (
        ungrouped(task).with_fixed_surface(theta, d)
        if task.groups.share_theta
        else ungrouped(task).with_fixed_shape(d)
    )


def each_band(task: Task, shape: torch.Tensor | None = None) -> Task:
    """Each moment's subcarriers as a group, perhaps on a fixed shape."""
    task = task.regrouped(task.groups.of_phases)
    return task if shape is None else task.with_fixed_shape(shape)


def reference_band(task: Task) -> Task:
    """The subcarriers of one moment of each group."""
    groups = task.groups
    rows = torch.arange(len(task.problem), device=task.problem.device)
    moment = rows % groups.size // groups.subcarriers
    return each_band(task)[rows[moment == groups.reference // groups.subcarriers]]


def carrier(task: Task) -> Task:
    """The moments of each group's middle subcarrier."""
    count = task.groups.subcarriers
    return task.regrouped(Groups(task.groups.size // count, share_theta=False))[count // 2 :: count]


def unpredicted(task: Task) -> Task:
    return task.regrouped(replace(task.groups, predicted=False))


def cold(task: Task) -> Task:
    return replace(task, start=None)


def per_antenna(task: Task) -> Task:
    antennas = task.problem.user_antennas
    task = replace(task, problem=task.problem.per_antenna(), truth=task.truth and task.truth.per_antenna())
    return replace(within_limits(task), antennas=antennas)


def rounded(task: Task) -> Task:
    """The task whose surface is fixed at the hardware's nearest to the surface so far."""
    assert task.start is not None
    allowed, theta, d = task.allowed, task.start.theta, task.start.d
    theta, d = (
        allowed.nearest_phases(theta) if allowed.rounds_phases else theta,
        allowed.nearest_shape(d) if allowed.morphs else d,
    )
    return task.with_fixed_surface(theta, d)


def fast_form(task: Task) -> Task:
    """The task whose channel is the nearest sum of plane waves."""
    return replace(
        task.unscored(), problem=task.problem.replace(channel=task.problem.channel.nearest_fast_form())
    )


def with_silent_receivers(task: Task) -> Task:
    """The task without its start, in which each of the problem's `extra_streams` has a receiver."""
    return replace(cold(task).nominal(), problem=task.problem.with_silent_receivers())


def without_blocks(task: Task) -> Task:
    """The task in which elements set only their phase and displacement."""
    problem = task.problem.replace(channel=task.problem.channel.without_blocks())
    truth = task.truth and task.truth.replace(channel=task.truth.channel.without_blocks())
    return replace(
        task,
        problem=problem,
        truth=truth,
        allowed=replace(task.allowed, layout=problem.channel.layout, blocks=()),
    )


def warm(task: Task) -> Task:
    """The task with a silent design as its start, to plan a stage whose real start comes from another."""
    problem = task.problem
    W = torch.zeros_like(problem.channel.direct[:, 0])
    rates = torch.zeros_like(problem.weights)
    iterations = torch.zeros_like(problem.keys)
    start = Solution(W, *task.allowed.start(), rates.sum((1, 2)), rates, iterations, iterations.bool())
    return replace(task, start=start)
