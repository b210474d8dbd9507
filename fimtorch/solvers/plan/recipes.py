"""From a solver and a task to stages. `RECIPES` is the table for `joint`."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.iterations import GroupMean
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.algorithms.scene.plain import Plain
from fimtorch.errors import InputError, warn
from fimtorch.model.constraints import AntennaPower
from fimtorch.model.features import Feature, features_of
from fimtorch.model.objectives import EnergyEfficiency
from fimtorch.solvers.engines import pick_engine
from fimtorch.solvers.implicit import Implicit
from fimtorch.solvers.plan.ascents import (
    ALWAYS,
    STIFF,
    baseline,
    flat_may_win,
    group_average,
    iteration,
    nominal_ascent,
    one_ascent,
    robust_ascent,
    streams,
)
from fimtorch.solvers.plan.refusals import (
    engine_of,
    frees_beams,
    refuse_implicit,
    refuse_lacking,
    refuse_scene,
    refuse_task,
    takes_plain,
)
from fimtorch.solvers.plan.running import Plan
from fimtorch.solvers.plan.scenes import ScenePlanner, plain_sample
from fimtorch.solvers.stages import energy, floors, restatements, splitting
from fimtorch.solvers.stages.antenna_prices import UNSETTLED, PricedAntennas
from fimtorch.solvers.stages.free import GAINS_LITTLE, MISSES, Checked, FreeBeams
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.stages.members import Apart, FromReference, OnShapeOf, Refit
from fimtorch.solvers.stages.own import OwnDesign
from fimtorch.solvers.stages.scenes import AsPlain, Enveloped
from fimtorch.solvers.stages.sharing import ShareShape
from fimtorch.solvers.stages.splitting import CheckedShares, SplitOff, WakeProbes, WithSilentReceivers
from fimtorch.solvers.stages.stage import Best, Chain, Restate, Restated, Retry, Stage
from fimtorch.solvers.stages.starts import BestStart, RandomStarts

Recipe = Callable[[JointMethod, Task], Stage]
EXACT, EXACT_ITERATIONS = 1e-10, 3000  # the tolerance and the limit before an implicit gradient
TIGHT = 0.1  # times the tolerance, under prices: that is about where a search with a free W ends
ROUGH = 10.0  # times the tolerance, for the quick design of a flat surface
COMMON_SHARES = (0.3, 0.9, 0.997)  # of the power, in the starts of rate splitting
# Its further starts: the objective whose design it takes, and the common streams' share of the power.
SPLITTING_STARTS = (("sum_rate", 0.3), ("sum_rate", 0.9), ("proportional_fair", 0.5), ("max_min", 0.9))
PROBING_SHARES = (0.05, 0.5, 0.9)  # of the power, in the starts with streams that probe
RANDOM_STARTS = 2  # of a search with a free W, unless it starts from a fallback too


def plan(solver: Method, task: Task) -> Plan:
    """What happens to a task, from the first stage to the last."""
    solver = (solver.for_csi_error() if task.error else solver).for_problem(
        task.problem.replace(groups=task.groups) if task.groups else task.problem
    )
    if getattr(solver, "gradient", None) == "implicit":
        return Plan(solver, task, _implicit(solver, task))
    if task.groups.subcarriers > 1 and not solver.by_design:
        return Plan(solver, task, _bands(solver, task))
    if task.problem.channel.scene_layout:
        refuse_scene(solver, task)
        if takes_plain(solver, task):
            return Plan(solver, task, Enveloped(AsPlain(plan(solver, plain_sample(task)).stages)))
    engine = engine_of(solver, task.problem, task.truth, bool(task.error))
    refuse_task(solver, task, engine)
    if solver.by_design:
        return Plan(solver, task, OwnDesign(engine, solver))
    if isinstance(solver, JointMethod):
        stages = stages_for(solver, task)
        return Plan(solver, task, Enveloped(stages) if task.problem.channel.scene_layout else stages)
    if not task.groups:
        return Plan(solver, task, baseline(solver, task, engine))
    alone = baseline(solver, restatements.ungrouped(task), engine)
    if not _shares(task):
        return Plan(solver, task, Apart(alone))
    if task.groups.predicted:
        warn(
            f"{type(solver).__name__} takes the middle member's surface and fits the rest to each member;"
            " joint chooses it for the whole group"
        )
    return Plan(solver, task, FromReference(alone, baseline(solver, restatements.each_member(task), engine)))


def _bands(solver: Method, task: Task) -> Stage:
    """For subcarriers at several moments. The shape is chosen for one moment, or for one subcarrier."""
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


def _implicit(solver: Any, task: Task) -> Stage:
    """The usual stages, and then a far tighter ascent, since only an optimum has an implicit gradient."""
    refuse_implicit(task)
    usual = copy.copy(solver)
    usual.gradient = "envelope"
    tight = copy.copy(usual)
    tight.tolerance, tight.precision, tight.starts = min(solver.tolerance, EXACT), "double", 1
    tight.max_iterations = max(solver.max_iterations, EXACT_ITERATIONS)
    return Implicit(Chain(plan(usual, task).stages, plan(tight, restatements.warm(task)).stages))


def plan_shape(solver: Method, task: Task) -> Plan:
    """For `shared_shape`, where every solver chooses the shape for the whole group."""
    if isinstance(solver, JointMethod) and (
        task.problem.channel.scene_layout
        or task.problem.constraints
        or not task.problem.objective.is_sum_rate
        or task.problem.user_antennas > 1
    ):
        return plan(solver, task)
    plan(solver, restatements.ungrouped(task))  # it may refuse
    refuse_lacking(
        type(solver).__name__, features_of(task.problem) & (Feature.ANTENNAS | Feature.SCENE), task.problem
    )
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


def stages_for(solver: JointMethod, task: Task) -> Stage:
    """The stages of `joint`, by the first recipe that applies. Most recipes relax the task and ask again."""
    recipe = next(recipe for applies, recipe in RECIPES if applies(task))
    restarts = solver.starts > 1 and recipe not in _RESTART_THEIR_PARTS
    return (_several_starts if restarts else recipe)(solver, task)


def _follows(task: Task) -> bool:
    """Whether the best beamformers follow from the channel, which is far faster than a free W."""
    return not frees_beams(task.problem, bool(task.error))


def _adds_blocks(task: Task) -> bool:
    free = task.scheme.phases == "free" and task.start is None
    return free and bool(task.allowed.blocks)


def _group_can_ascend(task: Task) -> bool:
    plain = task.problem.objective.is_sum_rate and not task.problem.constraints
    return bool(task.groups) and plain and _can_ascend(task) and not task.allowed.limits_free_variables


def _constraints_may_be_slack(task: Task) -> bool:
    cold = not task.error and task.start is None
    return cold and bool(task.problem.constraints) and task.problem.objective.rule != "free"


def _is_ordinary(task: Task) -> bool:
    """Whether nothing but its objective or its constraints keeps the beamformers from following."""
    cold, problem = task.start is None and task.shape is None, task.problem
    ideal = not (task.allowed.limits_free_variables or task.allowed.blocks)
    return cold and ideal and task.stands_alone and problem.user_antennas == 1 and problem.channel.is_path_sum


def _asks_for_efficiency(task: Task) -> bool:
    alone = type(task.problem.objective) is EnergyEfficiency and not task.problem.constraints
    return alone and _is_ordinary(task) and task.scheme.shape != "random"


def _limits_antennas(task: Task) -> bool:
    problem = task.problem
    alone = problem.objective.is_sum_rate and {type(x) for x in problem.constraints} == {AntennaPower}
    return alone and _is_ordinary(task) and not problem.channel.transmits


def _efficiency(solver: JointMethod, task: Task) -> Stage:
    """An ascent that takes the shape's cost as fixed. A search then weighs each element's own."""
    found = _restated(solver, task, stages_for, "at a fixed cost of the shape", energy.at_fixed_cost)
    if not energy.holding_costs(task):
        return found
    return Best(_flat(solver, task, stages_for), Chain(found, stages_for(solver, restatements.warm(task))))


def _antenna_prices(solver: JointMethod, task: Task) -> Stage:
    free, engine = restatements.warm(task.unconstrained()), pick_engine(solver, task.problem)
    tight = solver.with_tolerance(TIGHT)
    priced = PricedAntennas(
        iteration("optimise", tight, free, engine), iteration("fit W", solver, free, engine)
    )
    within = Retry(priced, UNSETTLED, _free(solver, task, has_seed=True))
    found = Retry(Checked(stages_for(solver, task.unconstrained())), MISSES, within)
    stiff = task.allowed.morphs and task.allowed.d_max < STIFF
    return Best(_flat(solver, task, stages_for), found) if stiff else found


def _phases_first(solver: JointMethod, task: Task) -> Stage:
    """The channel's further blocks start from the best design without them, so they can only gain."""
    first = _restated(solver, task, stages_for, "without the further blocks", restatements.without_blocks)
    return Chain(first, stages_for(solver, restatements.warm(task)))


def _splitting(solver: JointMethod, task: Task) -> Stage:
    """A search from the design without common streams, below which no drop ends, and from some with them.

    Once every user counts, there is a local optimum for each choice of those who live on the common stream.
    So the search then starts from other objectives' surfaces too, and its answer is split anew.
    """
    problem = task.problem
    engine = pick_engine(solver, restatements.seed_problem(problem))
    if not problem.objective.splits:  # the further streams only probe
        probes = tuple(WakeProbes(share, problem.extra_streams) for share in PROBING_SHARES)
        woken = FreeBeams("free W", engine, solver, probes, (), 0, relaxes=True, is_warm=True)
        return WithSilentReceivers(Chain(stages_for(solver, splitting.widened(task)), woken))

    def search(*others: Stage, random: int = 0) -> Stage:
        seeds = (*map(SplitOff, COMMON_SHARES), *others)
        stage = FreeBeams("free W", engine, solver, seeds, (), random, relaxes=True, is_warm=True)
        return WithSilentReceivers(stage)

    def surface_for(utility: str, share: float) -> Stage:
        restate = functools.partial(splitting.for_utility, utility)
        first = _restated(solver, splitting.widened(task), stages_for, f"for {utility}", restate)
        return Chain(first, SplitOff(share))

    if task.start is not None:
        return CheckedShares(search())
    unsplit = _restated(solver, task, stages_for, "without common streams", splitting.without_splitting)
    found: Stage = Chain(unsplit, search())
    if splitting.minds_every_user(task):
        others = (surface_for(*start) for start in SPLITTING_STARTS)
        found = Chain(unsplit, search(*others, random=RANDOM_STARTS), search())
    if floors.rate_floor(task) and not task.error:
        fairest = _restated(solver, task, stages_for, "for max_min", splitting.fairest)
        found = Retry(found, MISSES, Chain(fairest, search()))
    return CheckedShares(Best(_flat(solver, task, stages_for), found) if flat_may_win(task) else found)


def _several_starts(solver: JointMethod, task: Task) -> Stage:
    """The answer of one start, and beside it those of the others.

    Where one ascent is all that a start needs, the solver takes the others itself, which is faster.
    """
    single, plain = (
        copy.copy(solver),
        _follows(task) and task.stands_alone and task.problem.user_antennas == 1,
    )
    single.starts = 1
    if plain and not (task.allowed.rounds_phases or task.allowed.rounds_shape):
        engine = pick_engine(solver, task.problem, task.truth)
        others = iteration(f"optimise from {solver.starts} starts", solver, task, engine)
    else:
        others = RandomStarts(stages_for(single, restatements.warm(task)), solver.starts - 1)
    return BestStart(stages_for(single, task), others)


def _apart(solver: JointMethod, task: Task) -> Stage:
    return Apart(stages_for(solver, restatements.ungrouped(task)))


def _from_reference(solver: JointMethod, task: Task) -> Stage:
    each = restatements.each_member(restatements.cold(task))
    return FromReference(stages_for(solver, restatements.ungrouped(task)), stages_for(solver, each))


def _pooled(solver: JointMethod, task: Task) -> Stage:
    even = _restated(solver, task, stages_for, "with even budgets", restatements.split_evenly)
    return _free(solver, task, others=[even])


def _group_ascent(solver: JointMethod, task: Task) -> Stage:
    engine, each = (
        pick_engine(solver, task.problem, task.truth),
        restatements.each_member(restatements.cold(task)),
    )
    ascent = Iterate("ascend the group's mean", engine, GroupMean(solver), restatements.within_limits)
    refit = Refit(iteration("fit W to each member", solver, each, engine))
    found = Retry(
        _from_reference(solver, task) if task.start is None else refit, ALWAYS, Chain(ascent, refit)
    )
    return Best(_flat(solver, task, stages_for), found) if flat_may_win(task) else found


def _robust_group(solver: JointMethod, task: Task) -> Stage:
    """The better of two surfaces, each with robust designs of the rest. Then the group's mean is ascended."""
    found: Stage = Refit(stages_for(solver, restatements.each_member(restatements.warm(task))))
    if task.start is None:
        nominal = _restated(solver, task, stages_for, "on the estimate", Task.nominal)
        found = Best(_from_reference(solver, task), Chain(nominal, found))
    if _follows(task) and task.problem.user_antennas == 1 and not task.allowed.rounds_shape:
        found = Chain(found, group_average(solver))
    return Best(_flat(solver, task, stages_for), found) if flat_may_win(task) else found


def _free_group(solver: JointMethod, task: Task) -> Stage:
    return _free(solver, task, others=[_from_reference(solver, task)])


def _user_arrays(solver: JointMethod, task: Task) -> Stage:
    return _free(solver, task) if task.allowed.limits_free_variables else streams(solver, task)


def _ascents(solver: JointMethod, task: Task) -> Stage:
    engine = pick_engine(solver, task.problem, task.truth)
    recipe = functools.partial(robust_ascent if task.posterior else nominal_ascent, engine=engine)
    return (
        Best(_flat(solver, task, recipe), recipe(solver, task))
        if flat_may_win(task)
        else recipe(solver, task)
    )


def _unconstrained_first(solver: JointMethod, task: Task) -> Stage:
    """Where the answer without the constraints keeps them, it is the answer."""
    return Retry(
        Checked(stages_for(solver, task.unconstrained())), MISSES, _free(solver, task, has_seed=True)
    )


def _within_reach(solver: JointMethod, task: Task, found: Stage) -> Stage:
    """A floor on the rates is never missed where `max_min` or `min_power` finds a design that keeps it."""
    if task.error or not floors.rate_floor(task):
        return found
    engine, easier = (
        pick_engine(solver, restatements.seed_problem(task.problem)),
        (floors.fairest, floors.thriftiest),
    )
    fallbacks = tuple(
        _restated(solver, task, stages_for, *x)
        for x in zip(("for max_min", "for min_power"), easier, strict=True)
    )
    again = FreeBeams(
        "free W from designs that keep the rates", engine, solver, (), fallbacks, 0, relaxes=True
    )
    return Retry(found, MISSES, Restated(again, restatements.cold))


def _flat(solver: JointMethod, task: Task, recipe: Recipe, *changes: Restate) -> Stage:
    return _restated(solver, task, recipe, "on the flat surface", *changes, restatements.flat)


def _free(solver: JointMethod, task: Task, has_seed: bool = False, others: Sequence[Stage] = ()) -> Stage:
    """A search from the designs of easier problems. With `has_seed`, the task will bring the first.

    No drop ends below the answers of the `others`. Nor below a quick one for the flat surface; and where it
    is not clearly above that, the flat surface gets its own whole search.
    """
    allowed, warm, mixed = task.allowed, task.start is not None, not task.problem.roles.all_users
    engine = pick_engine(solver, restatements.seed_problem(task.problem))
    if warm:
        return FreeBeams("free W", engine, solver, (), (), 0, relaxes=True, is_warm=True)
    can_be_flat = allowed.morphs and (allowed.hardware.shape_levels or 1) % 2 == 1
    fallbacks = [*([_flat(solver, task, _quick)] if can_be_flat else []), *others]
    if (allowed.rounds_phases or allowed.rounds_shape) and not (
        task.error or task.groups or task.problem.user_antennas > 1
    ):
        seeds = _seeds(solver, task, restatements.unchanged, everyone=mixed)
        fallbacks.append(FreeBeams("free W on the hardware", engine, solver, seeds, (), 0, relaxes=False))
    seeds = _seeds(solver, task, restatements.relaxed, users=not has_seed, everyone=mixed)
    if floors.is_crowded(task):
        fallbacks.append(
            Chain(_restated(solver, task, one_ascent, "for max_min", floors.fairest), floors.KeepFloor())
        )
    random = 0 if task.error else int(not mixed) if fallbacks else RANDOM_STARTS
    found: Stage = FreeBeams("free W", engine, solver, seeds, tuple(fallbacks), random, relaxes=True)
    if can_be_flat:
        doubtful = ALWAYS if flat_may_win(task) else GAINS_LITTLE
        found = Retry(found, doubtful, _flat(solver, task, stages_for, restatements.cold))
    return _within_reach(solver, task, found)


def _scene(solver: JointMethod, task: Task) -> Stage:
    """A search from the design of a simpler scene, below which no drop ends."""
    if Plain(task).is_exact:
        return AsPlain(stages_for(solver, plain_sample(task)))
    found = ScenePlanner(solver, task, stages_for).stages()
    if task.start is not None:
        return found
    if (
        task.allowed.morphs
        and (task.allowed.d_max < STIFF or task.allowed.limits_free_variables)
        and (task.allowed.hardware.shape_levels or 1) % 2
    ):
        found = Best(_flat(solver, task, stages_for), found)
    return _within_reach(solver, task, found)


def _quick(solver: JointMethod, task: Task) -> Stage:
    engine = pick_engine(solver, restatements.seed_problem(task.problem))
    seeds = _seeds(solver, task, restatements.relaxed, quick=True)
    rough = solver.with_tolerance(ROUGH)
    return FreeBeams("free W from one start", engine, rough, seeds, (), 0, relaxes=True)


def _seeds(
    solver: JointMethod,
    task: Task,
    hardware: Restate,
    users: bool = True,
    everyone: bool = False,
    quick: bool = False,
) -> tuple[Stage, ...]:
    """The nominal design, or else the sum-rate ones that serve the `users`, and `everyone`."""
    if task.error:
        return (
            _restated(
                solver, task, _quick if quick else stages_for, "on the estimate", Task.nominal, hardware
            ),
        )
    changes: dict[str, Restate] = {"for the sum rate": restatements.serving_users} if users else {}
    changes |= {"for the sum rate of all receivers": restatements.serving_everyone} if everyone else {}
    after: list[Restate] = [hardware]
    if task.problem.user_antennas > 1 and not task.problem.channel.is_path_sum:
        after.insert(0, _antennas_as_users)
    together = bool(task.groups) or task.problem.user_antennas > 1
    if together:  # these must not come back to a search with a free W
        after += [restatements.ignoring_slope, restatements.split_evenly]
        after += [] if _can_ascend(task) else [restatements.unpredicted]

    def recipe(restate: Restate) -> Recipe:
        return stages_for if together or (restate is restatements.serving_users and not quick) else one_ascent

    return tuple(_restated(solver, task, recipe(x), heading, x, *after) for heading, x in changes.items())


def _antennas_as_users(task: Task) -> Task:
    """No combiner can go before a channel of one's own, so its seed serves each antenna as a user."""
    return replace(task, problem=task.problem.per_antenna())


def _can_ascend(task: Task) -> bool:
    return task.groups.share_theta and task.problem.channel.is_path_sum and task.problem.user_antennas == 1


def _restated(solver: JointMethod, task: Task, recipe: Recipe, heading: str, *changes: Restate) -> Stage:
    def restate(task: Task) -> Task:
        return functools.reduce(lambda x, change: change(x), changes, task)

    return Restated(recipe(solver, restate(task)), restate, heading)


_RESTART_THEIR_PARTS = (_apart, _from_reference, _robust_group)
RECIPES: tuple[tuple[Callable[[Task], object], Recipe], ...] = (
    (lambda task: task.groups and not _shares(task), _apart),
    (lambda task: task.groups and not task.groups.predicted, _from_reference),
    (lambda task: task.groups and task.error, _robust_group),
    (lambda task: task.problem.extra_streams, _splitting),
    (_adds_blocks, _phases_first),
    (lambda task: task.problem.channel.scene_layout, _scene),
    (lambda task: task.groups and task.groups.pooled, _pooled),
    (_group_can_ascend, _group_ascent),
    (lambda task: task.groups, _free_group),
    (lambda task: task.problem.user_antennas > 1 and _follows(task), _user_arrays),
    (lambda task: task.allowed.blocks and task.allowed.rounds_phases, _free),  # it rounds a few at a time
    (_follows, _ascents),
    (_asks_for_efficiency, _efficiency),
    (_limits_antennas, _antenna_prices),
    (_constraints_may_be_slack, _unconstrained_first),
    (lambda task: True, _free),
)
