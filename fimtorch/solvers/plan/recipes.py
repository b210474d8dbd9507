"""From a solver and a task to stages. `RECIPES` is the table for `joint`."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace

from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.algorithms.plain import Plain
from fimtorch.errors import InputError, warn
from fimtorch.model.data import check_variables
from fimtorch.model.features import Feature, is_scene
from fimtorch.model.problem import Problem
from fimtorch.solvers.engines import Engine, pick_engine
from fimtorch.solvers.implicit import Implicit
from fimtorch.solvers.plan import free, groups
from fimtorch.solvers.plan.ascents import (
    baseline,
    iteration,
    nominal_ascent,
    robust_ascent,
    streams,
)
from fimtorch.solvers.plan.planner import Planner, or_flat, restated
from fimtorch.solvers.plan.refusals import (
    engine_of,
    refuse_implicit,
    refuse_lacking,
    refuse_scene,
    refuse_task,
)
from fimtorch.solvers.plan.running import Plan
from fimtorch.solvers.plan.scenes import physical_search, robust_search, scene_search
from fimtorch.solvers.plan.splitting import extra_streams
from fimtorch.solvers.plan.variables import own_variables
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.members import Apart, FromReference, OnShapeOf
from fimtorch.solvers.stages.own import OwnDesign
from fimtorch.solvers.stages.scenes import AsPlain, Enveloped
from fimtorch.solvers.stages.stage import Best, Chain, Restated, Stage
from fimtorch.solvers.stages.starts import BestStart, RandomStarts

Recipe = Callable[[Planner, Task], Stage]
EXACT, EXACT_ITERATIONS = 1e-10, 3000  # the tolerance and the limit before an implicit gradient


def plan(solver: Method, task: Task) -> Plan:
    """Choose the stages for a task, or refuse it."""
    problem = task.problem
    grouped = problem.replace(groups=task.groups, theta0=problem.theta0) if task.groups else problem
    solver = (solver.for_csi_error() if task.error else solver).for_problem(grouped)
    if isinstance(solver, JointMethod) and getattr(solver, "gradient", None) == "implicit":
        return Plan(solver, task, _implicit(solver, task))
    if problem.variables:
        check_variables(problem)
    if problem.variables and not solver.takes_variables:
        if not isinstance(solver, JointMethod) or solver.by_design:
            refuse_lacking(type(solver).__name__, Feature.VARIABLES, problem)
        assert isinstance(solver, JointMethod)
        return Plan(solver, task, own_variables(solver, task, lambda *call: plan(*call).stages))
    if task.groups.subcarriers > 1 and not solver.by_design:
        return Plan(solver, task, _bands(solver, task))
    if is_scene(problem):
        refuse_scene(solver, task)
        if _takes_plain(solver, task):
            plain = AsPlain.planned_by(lambda x: plan(solver, x).stages, Plain(task))
            return Plan(solver, task, Enveloped(plain))
    engine = engine_of(solver, task.problem, task.truth, bool(task.error))
    refuse_task(solver, task, engine)
    if solver.by_design:
        return Plan(solver, task, OwnDesign(engine, solver))
    if isinstance(solver, JointMethod):
        stages = Planner(solver, _first_recipe)(task)
        return Plan(solver, task, Enveloped(stages) if is_scene(problem) else stages)
    if not task.groups:
        return Plan(solver, task, baseline(solver, task, engine))
    alone = baseline(solver, restatements.ungrouped(task), engine)
    if not groups.members_share(task):
        return Plan(solver, task, Apart(alone))
    if task.groups.predicted:
        warn(
            f"{type(solver).__name__} takes the middle member's surface and fits the rest to each member;"
            " joint chooses it for the whole group"
        )
    return Plan(solver, task, FromReference(alone, baseline(solver, restatements.each_member(task), engine)))


def _takes_plain(solver: Method, task: Task) -> bool:
    """Whether the solver gets a scene as a problem of one surface. A user's own gets the scene itself."""
    own = solver.by_design or getattr(getattr(solver, "network", None), "by_design", False)
    return not (own or task.error) and Plain(task).is_exact


def main_engine(solver: Method, problem: Problem, truth: Problem | None) -> Engine:
    """Return the engine of the plan's main stage."""
    if is_scene(problem) and _takes_plain(solver, task := Task.of(problem[: problem.groups.size])):
        return engine_of(solver, Plain(task).restated().problem, None)
    return engine_of(solver, problem, truth)


def _bands(solver: Method, task: Task) -> Stage:
    """Plan subcarriers at several moments. The shape is chosen for one moment, or for one subcarrier."""
    if not task.allowed.morphs:
        return Restated(
            plan(solver, restatements.each_band(task)).stages, restatements.each_band, "for each moment"
        )
    if task.start is not None:
        raise InputError(
            "start: cannot be combined with subcarriers at several moments; give its d as the shape"
        )
    fitted = plan(solver, restatements.each_band(task, task.allowed.start()[1])).stages
    choices = {"for one moment": restatements.reference_band}
    if task.groups.predicted and isinstance(solver, JointMethod):
        choices["for one subcarrier"] = restatements.carrier
    found = [OnShapeOf(text, x, plan(solver, x(task)).stages, fitted) for text, x in choices.items()]
    return Best(*found) if found[1:] else found[0]


def _implicit(solver: JointMethod, task: Task) -> Stage:
    """The usual stages, and then a far tighter ascent, since only an optimum has an implicit gradient."""
    refuse_implicit(task)
    usual = copy.copy(solver)
    vars(usual)["gradient"] = "envelope"
    tight = copy.copy(usual)
    tight.tolerance = min(solver.tolerance, EXACT)
    tight.precision = "double"
    tight.starts = 1
    tight.max_iterations = max(solver.max_iterations, EXACT_ITERATIONS)
    return Implicit(Chain(plan(usual, task).stages, plan(tight, restatements.warm(task)).stages))


def _first_recipe(planner: Planner, task: Task) -> Stage:
    """Return the stages of `joint`, by the first row of `RECIPES` that applies."""
    recipe = next(recipe for applies, recipe in RECIPES if applies(task))
    restarts = planner.solver.starts > 1 and recipe not in _RESTART_THEIR_PARTS
    return (_several_starts if restarts else recipe)(planner, task)


def _adds_blocks(task: Task) -> bool:
    cold = task.scheme.phases == "free" and task.start is None
    return cold and bool(task.allowed.blocks)


def _phases_first(planner: Planner, task: Task) -> Stage:
    """The channel's further blocks start from the best design without them, so they can only gain."""
    first = restated(planner, task, "without the further blocks", restatements.without_blocks)
    return Chain(first, planner(restatements.warm(task)))


def _several_starts(planner: Planner, task: Task) -> Stage:
    """The answer of one start, and beside it those of the others.

    Where one ascent is all that a start needs, the solver takes the others itself, which is faster.
    """
    single = replace(planner, solver=copy.copy(planner.solver))
    single.solver.starts = 1
    plain = free.beams_follow(task) and task.stands_alone and task.problem.user_antennas == 1
    if plain and not (task.allowed.rounds_phases or task.allowed.rounds_shape):
        engine = pick_engine(planner.solver, task.problem, task.truth)
        others = iteration(f"optimise from {planner.solver.starts} starts", planner.solver, task, engine)
    else:
        others = RandomStarts(single(restatements.warm(task)), planner.solver.starts - 1)
    return BestStart(single(task), others)


def _user_arrays(planner: Planner, task: Task) -> Stage:
    return (
        free.free_search(planner, task)
        if task.allowed.limits_free_variables
        else streams(planner.solver, task)
    )


def _ascents(planner: Planner, task: Task) -> Stage:
    engine = pick_engine(planner.solver, task.problem, task.truth)
    ascent = functools.partial(
        robust_ascent if task.posterior else nominal_ascent, planner.solver, engine=engine
    )
    return or_flat(ascent, task, ascent(task))


_RESTART_THEIR_PARTS = (groups.apart, groups.from_reference, groups.robust_group)
RECIPES: tuple[tuple[Callable[[Task], object], Recipe], ...] = (
    (lambda task: task.groups and not groups.members_share(task), groups.apart),
    (lambda task: task.groups and not task.groups.predicted, groups.from_reference),
    (lambda task: task.groups and task.error, groups.robust_group),
    (lambda task: task.problem.extra_streams, extra_streams),
    (_adds_blocks, _phases_first),
    (lambda task: task.problem.channel.needs_routes and task.error, robust_search),
    (lambda task: is_scene(task.problem), scene_search),
    (lambda task: task.problem.channel.needs_routes, physical_search),
    (lambda task: task.groups and task.groups.pooled, groups.pooled_budget),
    (groups.group_can_ascend, groups.group_ascent),
    (lambda task: task.groups, groups.free_group),
    (lambda task: task.problem.user_antennas > 1 and free.beams_follow(task), _user_arrays),
    # The search rounds a few elements at a time.
    (lambda task: task.allowed.blocks and task.allowed.rounds_phases, free.free_search),
    (free.beams_follow, _ascents),
    (free.asks_for_efficiency, free.energy_efficiency),
    (free.limits_antennas, free.antenna_prices),
    (free.floors_rates, free.rate_prices),
    (free.constraints_may_be_slack, free.unconstrained_first),
    (lambda task: True, free.free_search),
)
