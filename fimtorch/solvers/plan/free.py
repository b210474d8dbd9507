"""The recipes for objectives and constraints under which W cannot simply follow the channel."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from fimtorch.algorithms.common.task import Task
from fimtorch.model.constraints import AntennaPower, MinRate
from fimtorch.model.objectives import EnergyEfficiency
from fimtorch.solvers.engines import pick_engine
from fimtorch.solvers.plan.ascents import (
    ALWAYS,
    STIFF,
    flat_may_win,
    iteration,
    one_ascent,
)
from fimtorch.solvers.plan.planner import Planner, StagesFor, on_flat_surface, restated
from fimtorch.solvers.plan.refusals import (
    frees_beams,
)
from fimtorch.solvers.stages import energy, floors, restatements
from fimtorch.solvers.stages.free import GAINS_LITTLE, MISSES, Checked, FreeBeams
from fimtorch.solvers.stages.prices import UNSETTLED, AntennaPrices, Priced, Prices, RatePrices
from fimtorch.solvers.stages.stage import Best, Chain, Restate, Restated, Retry, RetryCondition, Stage

TIGHT = 0.1  # times the tolerance, under prices: that is about where a search with a free W ends
ROUGH = 10.0  # times the tolerance, for the quick design of a flat surface
RANDOM_STARTS = 2  # of a search with a free W, unless it starts from a fallback too


def beams_follow(task: Task) -> bool:
    """Whether the best beamformers follow from the channel, which is far faster than a free W."""
    return not frees_beams(task.problem, bool(task.error))


def shares_one_surface(task: Task) -> bool:
    """Whether a group's members share the phases too, and are simple enough for an ascent of their mean."""
    return task.groups.share_theta and task.problem.channel.is_path_sum and task.problem.user_antennas == 1


def constraints_may_be_slack(task: Task) -> bool:
    cold = not task.error and task.start is None
    return cold and bool(task.problem.constraints) and task.problem.objective.rule != "free"


def _is_ordinary(task: Task) -> bool:
    """Whether nothing but the objective or the constraints keeps the beamformers from following."""
    problem = task.problem
    cold = task.start is None and task.shape is None
    ideal = not (task.allowed.limits_free_variables or task.allowed.blocks)
    return cold and ideal and task.stands_alone and problem.user_antennas == 1 and problem.channel.is_path_sum


def asks_for_efficiency(task: Task) -> bool:
    alone = type(task.problem.objective) is EnergyEfficiency and not task.problem.constraints
    return alone and _is_ordinary(task) and task.scheme.shape != "random"


def limits_antennas(task: Task) -> bool:
    problem = task.problem
    alone = problem.objective.is_sum_rate and {type(x) for x in problem.constraints} == {AntennaPower}
    return alone and _is_ordinary(task) and not problem.channel.transmits


def floors_rates(task: Task) -> bool:
    """Whether a floor is the sum rate's only constraint, and the antennas can serve all users at once."""
    problem = task.problem
    alone = problem.objective.is_sum_rate and {type(x) for x in problem.constraints} == {MinRate}
    return alone and _is_ordinary(task) and floors.rate_floor(task) > 0 and not floors.is_crowded(task)


def energy_efficiency(planner: Planner, task: Task) -> Stage:
    """An ascent that takes the shape's cost as fixed. A search then weighs each element's own."""
    found = restated(planner, task, "at a fixed cost of the shape", energy.at_fixed_cost)
    if not energy.holding_costs(task):
        return found
    return Best(on_flat_surface(planner, task), Chain(found, planner(restatements.warm(task))))


def antenna_prices(planner: Planner, task: Task) -> Stage:
    """Price each antenna's power."""
    return _priced(planner, task, AntennaPrices, TIGHT, free_search(planner, task, has_seed=True))


def rate_prices(planner: Planner, task: Task) -> Stage:
    """Raise the weights of the users below the floor. A search also starts from the fairest design."""
    engine = pick_engine(planner.solver, task.problem)
    fairest = restated(planner, task, "for max_min", floors.fairest)
    seeds = _seeds(planner, task, restatements.unchanged)
    search = FreeBeams("free W", engine, planner.solver, seeds, (fairest,), 1, relaxes=True)
    return _priced(planner, task, RatePrices, 1, keeping_floors(planner, task, search, floors.STUCK))


def _priced(planner: Planner, task: Task, kind: type[Prices], tolerance: float, search: Stage) -> Stage:
    """Solve without the constraints, then at prices, and `search` where those do not settle.

    `tolerance` is a factor on the solver's, for the rounds in which the surface is free.
    """
    free = restatements.warm(task.unconstrained())
    engine = pick_engine(planner.solver, task.problem)
    surface = iteration("optimise", planner.solver.with_tolerance(tolerance), free, engine)
    priced = Priced(kind, surface, iteration("fit W", planner.solver, free, engine))
    found = Retry(Checked(planner(task.unconstrained())), MISSES, Retry(priced, UNSETTLED, search))
    stiff = task.allowed.morphs and task.allowed.d_max < STIFF
    return Best(on_flat_surface(planner, task), found) if stiff else found


def unconstrained_first(planner: Planner, task: Task) -> Stage:
    """Where the answer without the constraints keeps them, it is the answer."""
    return Retry(Checked(planner(task.unconstrained())), MISSES, free_search(planner, task, has_seed=True))


def keeping_floors(planner: Planner, task: Task, found: Stage, doubt: RetryCondition = MISSES) -> Stage:
    """A floor on the rates is never missed where `max_min` or `min_power` finds a design that keeps it."""
    if task.error or not floors.rate_floor(task):
        return found
    engine = planner.search_engine(task)
    fallbacks = (
        restated(planner, task, "for max_min", floors.fairest),
        restated(planner, task, "for min_power", floors.thriftiest),
    )
    again = FreeBeams(
        "free W from designs that keep the rates", engine, planner.solver, (), fallbacks, 0, relaxes=True
    )
    return Retry(found, doubt, Restated(again, restatements.cold))


def free_search(planner: Planner, task: Task, has_seed: bool = False, others: Sequence[Stage] = ()) -> Stage:
    """A search from the designs of easier problems. With `has_seed`, the task will bring the first.

    No drop ends below the answers of the `others`. Nor below a quick one for the flat surface; and where it
    is not clearly above that, the flat surface gets its own whole search.
    """
    allowed = task.allowed
    mixed = not task.problem.roles.all_users
    engine = planner.search_engine(task)
    if task.start is not None:
        return FreeBeams("free W", engine, planner.solver, (), (), 0, relaxes=True, is_warm=True)
    fallbacks = [on_flat_surface(functools.partial(_quick, planner), task)] if allowed.can_be_flat else []
    fallbacks += others
    if (allowed.rounds_phases or allowed.rounds_shape) and not (
        task.error or task.groups or task.problem.user_antennas > 1
    ):
        seeds = _seeds(planner, task, restatements.unchanged, everyone=mixed)
        fallbacks.append(
            FreeBeams("free W on the hardware", engine, planner.solver, seeds, (), 0, relaxes=False)
        )
    seeds = _seeds(planner, task, restatements.relaxed, users=not has_seed, everyone=mixed)
    if floors.is_crowded(task):
        fairest = restated(functools.partial(one_ascent, planner.solver), task, "for max_min", floors.fairest)
        fallbacks.append(Chain(fairest, floors.KeepFloor()))
    if task.error:
        random = 0
    elif fallbacks:
        random = 0 if mixed else 1
    else:
        random = RANDOM_STARTS
    found: Stage = FreeBeams("free W", engine, planner.solver, seeds, tuple(fallbacks), random, relaxes=True)
    if allowed.can_be_flat:
        doubtful = ALWAYS if flat_may_win(task) else GAINS_LITTLE
        found = Retry(found, doubtful, on_flat_surface(planner, task, restatements.cold))
    return keeping_floors(planner, task, found)


def _quick(planner: Planner, task: Task) -> Stage:
    """A rough search from one start, whose answer is only a fallback or a start."""
    engine = planner.search_engine(task)
    seeds = _seeds(planner, task, restatements.relaxed, quick=True)
    rough = planner.solver.with_tolerance(ROUGH)
    return FreeBeams("free W from one start", engine, rough, seeds, (), 0, relaxes=True)


def _seeds(
    planner: Planner,
    task: Task,
    hardware: Restate,
    users: bool = True,
    everyone: bool = False,
    quick: bool = False,
) -> tuple[Stage, ...]:
    """Return the stages whose answers a search starts from.

    Under a CSI error that is the design on the estimate. Otherwise they are sum-rate designs: one for the
    `users`, and one that treats `everyone` as a user. `hardware` restates the limits under which they run.
    """
    if task.error:
        nominal: StagesFor = functools.partial(_quick, planner) if quick else planner
        return (restated(nominal, task, "on the estimate", Task.nominal, hardware),)
    changes: dict[str, Restate] = {"for the sum rate": restatements.serving_users} if users else {}
    changes |= {"for the sum rate of all receivers": restatements.serving_everyone} if everyone else {}
    after: list[Restate] = [hardware]
    if task.problem.user_antennas > 1 and not task.problem.channel.is_path_sum:
        after.insert(0, _antennas_as_users)
    together = bool(task.groups) or task.problem.user_antennas > 1
    if together:  # these must not come back to a search with a free W
        after += [restatements.ignoring_slope, restatements.split_evenly]
        after += [] if shares_one_surface(task) else [restatements.unpredicted]

    def recipe(restate: Restate) -> StagesFor:
        thorough = together or (restate is restatements.serving_users and not quick)
        return planner if thorough else functools.partial(one_ascent, planner.solver)

    return tuple(restated(recipe(x), task, heading, x, *after) for heading, x in changes.items())


def _antennas_as_users(task: Task) -> Task:
    """No combiner can go before a channel of one's own, so its seed serves each antenna as a user."""
    return replace(task, problem=task.problem.per_antenna())
