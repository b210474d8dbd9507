"""The one place that refuses a combination of solver, problem and options."""

import math
from collections.abc import Callable
from typing import cast

from fimtorch.algorithms.bcd.method import BCDMethod
from fimtorch.algorithms.common.memory import BYTES_PER_ENTRY, how_many_fit
from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.formula.objectives import is_built_in
from fimtorch.algorithms.free.chunk import possible_channels
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.errors import InputError, overridden, warn
from fimtorch.model.apertures.movement import Movement
from fimtorch.model.apertures.response import Response
from fimtorch.model.axes import drop_entries
from fimtorch.model.capacity import capacity
from fimtorch.model.data import check_data
from fimtorch.model.ensemble import Samples
from fimtorch.model.features import FREE_BEAMS, Feature, features_of
from fimtorch.model.hardware import Hardware
from fimtorch.model.objectives import MinPower
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Role
from fimtorch.model.routes.link import check_steering
from fimtorch.model.scene.scene import Scene
from fimtorch.model.sounding import Sounding
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.engines import Engine, pick_engine, search_engine

_ONLY_THE_PAPER = "solver: {name} optimises only the sum rate on the built-in channels; for {%s} use joint"
REFUSALS = {
    Feature.SOUNDING: "{name}: found a sounding, expected an estimate, as from fimtorch.Sparse()(problem)",
    Feature.VARIABLES: "solver: {name} chooses no variables; use joint, or hold them with problem.at(values)",
    Feature.SCENE: (
        "solver: {name} takes only a scene of rigid stations and users, one station with a precoder for each"
        " user, and"
        " surfaces of phases that do not feed each other, with no coupling and"
        " no spherical waves at elements that move; use solver=joint"
    ),
    Feature.CHANNEL: _ONLY_THE_PAPER % "channel",
    Feature.BLOCKS: "solver: {name} sets only phases and shape; for the blocks of {channel} use joint",
    Feature.OBJECTIVE: _ONLY_THE_PAPER % "objective",
    Feature.RECEPTION: "solver: {name} sees only the rates and the power; for {objective} use joint",
    Feature.CONSTRAINTS: "solver: {name} keeps no constraints; use joint",
    Feature.GROUPS: "{name}: is trained on drops that stand alone, found groups",
    Feature.ANTENNAS: "solver: {name} serves users with one antenna; for user_antennas use joint or bcd",
    Feature.TARGETS: "solver: {name} keeps to the budgets, and meets no targets; for {objective} use joint",
    Feature.START: "{name}: start, shape and starts have no effect on a solver that implements design",
    Feature.ROBUST: "robust: {name} takes its estimate as exact; use joint, or a network of model=robust",
    Feature.GAIN_ERROR: "robust: {name} does not allow for gain_error; use joint",
    Feature.SAMPLES: "robust: {name} does not allow for what pilots leave open; use joint",
    Feature.TRANSMITTER: "robust: {name} knows no errors of a morphing transmitter; use joint",
}
# The built-in solvers have their own form of these methods.
_IGNORED_OVERRIDES: list[tuple[Callable[[Problem], object], type, tuple[str, ...], str]] = [
    (
        lambda p: p,
        Problem,
        ("receive", "rates", "weigh", "wsr", "value", "is_feasible"),
        "subclass Objective or Channel",
    ),
    (lambda p: p.objective, MinPower, ("of", "value", "is_met"), "it minimises the total power at one SINR"),
    (
        lambda p: p.hardware,
        Hardware,
        ("round_phases", "round_shape"),
        "write a solver that implements design",
    ),
]


def engine_of(solver: Method, problem: Problem, truth: Problem | None, robust: bool = False) -> Engine:
    """Return the engine of the main stage, or refuse `engine=compiled` where there are no kernels."""
    frees = isinstance(solver, JointMethod) and (frees_beams(problem, robust) or problem.channel.needs_routes)
    engine = (
        search_engine(solver, problem, problem.groups.size, robust)
        if frees
        else pick_engine(solver, problem, truth)
    )
    if problem.user_antennas > 1 and not (isinstance(solver, JointMethod) or engine.reason):
        engine = Engine(
            "torch", f"there are no kernels for {type(solver).__name__} with several user antennas"
        )
    if solver.engine == "compiled" and engine.reason:
        raise InputError(f"engine: found compiled, but {engine.reason}; expected auto or torch")
    return engine


def refuse_scene(solver: Method, task: Task) -> None:
    _refuse_overrides(solver, task.problem)
    if task.error and not isinstance(solver, JointMethod):
        raise InputError(f"robust: {type(solver).__name__} takes the estimate of a scene as exact; use joint")
    scene = task.problem
    groups = task.groups
    layout = scene.channel.layout
    own = [x.limited_by(scene.hardware) for x in layout.apertures.values()]
    for x, hardware in zip(layout.apertures.values(), own, strict=True):
        if hardware.phase_bits and not x.response.has_phases:
            raise InputError(
                f"aperture {x.name}: phase_bits: has no meaning for the response {x.response.name}"
            )
    for key in (key for key, x in vars(scene.hardware).items() if x is not None):
        if not any(
            getattr(hardware, key) is not None and getattr(x.hardware, key) is None
            for x, hardware in zip(layout.apertures.values(), own, strict=True)
        ):
            warn(f"hardware.{key}: applies to no aperture of this scene")
    if not solver.by_design and task.start is None and task.scheme.phases != "off":
        # The plain problem, which is solved or is the start, has all drops at once.
        widths = {name: x.elements for name, x in layout.apertures.items()}
        check_steering(cast("Scene", scene).channel.scene_links, widths)
    held = task.scheme.phases == "random" or (groups and groups.share_theta and not groups.predicted)
    if layout.amplifiers and held and task.scheme.phases != "off":
        raise InputError(
            f"aperture {layout.amplifiers[0].name}: its budget depends on W, so its response cannot be held"
            " fixed; choose the scheme fim or ris, and groups that are predicted"
        )


def refuse_implicit(task: Task) -> None:
    """Refuse an implicit gradient unless the objective is smooth, and only budgets and ranges bind."""
    problem = task.problem
    parts = task.allowed.layout.apertures.values()
    unusual = (
        x.name
        for x in parts
        if type(x.response).moved is not Response.moved
        or (x.movement and type(x.movement).nearest is not Movement.nearest)
    )
    reasons = {
        "constraints": problem.constraints,
        f"{problem.objective}, which is not smooth": problem.objective.rule in ("balanced", "targeted")
        or problem.objective.needs
        or problem.objective.splits,
        "robust": task.error,
        "variables": problem.variables,
        "hardware.max_slope": task.allowed.morphs and task.allowed.slope,
        "the channel's blocks": problem.channel.blocks,
        "groups that are not predicted": not task.groups.predicted,
        "subcarriers at several moments": task.groups.subcarriers > 1,
        **{f"the response or movement of the aperture {name}": True for name in unusual},
    }
    for reason in (name for name, applies in reasons.items() if applies):
        raise InputError(
            f"gradient: implicit has no method for {reason}; take finite differences, or a network"
        )


def frees_beams(problem: Problem, robust: bool) -> bool:
    features = features_of(problem)
    if Feature.ANTENNAS in features and (robust or features & (Feature.OBJECTIVE | Feature.CHANNEL)):
        return True
    return bool(features & FREE_BEAMS) or (robust and not problem.objective.budgeted)


def refuse_task(solver: Method, task: Task, engine: Engine) -> None:
    problem = task.problem
    if solver.by_design and (task.start is not None or task.shape is not None or solver.starts > 1):
        refuse_lacking(type(solver).__name__, Feature.START, problem)
    if problem.user_antennas > 1 and not solver.by_design:
        if overridden(solver, JointMethod if isinstance(solver, JointMethod) else BCDMethod, "optimise"):
            refuse_lacking(type(solver).__name__, Feature.ANTENNAS, problem)
        if isinstance(solver, BCDMethod) and solver.starts > 1:
            raise InputError("solver.starts: bcd has one start for users with several antennas; use joint")
    if task.groups:
        _refuse_groups(solver, task)
    _refuse_overrides(solver, problem)
    if (slope := task.allowed.slope) and slope.level and slope.step == 0 < slope.limit:
        warn(
            f"hardware.shape_levels: they are {slope.level:.3g} wavelengths apart, and hardware.max_slope"
            f" allows {slope.limit:.3g} between neighbours, so the surface can only move as a whole;"
            f" {math.ceil(2 * slope.d_max / slope.limit - 1e-9) + 1} levels would let it bend"
        )
    if (
        not problem.roles.having(Role.USER)
        and is_built_in(problem.objective)
        and problem.objective.needs != Role.TARGET
    ):
        warn(f"role: no receiver is a user, so {problem.objective} is 0 for every design")
    _refuse_size(solver, problem, engine)
    if not solver.by_design:  # one's own solver may read the data itself
        check_data(problem)
    solver.check(problem)  # both come back to `refuse`, unless a user's class has its own
    if task.error and any(x.derived_data(problem).keys() - problem.data.keys() for x in problem.criteria):
        raise InputError("robust: would take a target's direction as known; give it in the problem's data")
    if task.error:
        solver.check_robust(problem, task.error)
    if isinstance(problem.channel, Sounding) and task.truth is None:
        raise InputError(
            "truth: missing; a design from a sounding is scored on the true channel or an estimate"
        )
    if isinstance(task.error, Samples) and task.error.count < (needed := samples_for(solver, problem)):
        raise InputError(
            f"robust: found {task.error.count} samples of the posterior, expected {needed} to keep"
            " constraints"
            " with the probability of solver.outage"
        )


def _refuse_overrides(solver: Method, problem: Problem) -> None:
    for x, kind, names, instead in _IGNORED_OVERRIDES if not solver.by_design else ():
        part = x(problem)
        base = next(x for x in type(part).__mro__ if x.__module__.startswith("fimtorch."))
        if isinstance(part, kind) and type(part) is not base and (name := overridden(part, base, *names)):
            raise InputError(
                f"{type(part).__name__}.{name}: {type(solver).__name__} would ignore it; {instead}"
            )


def samples_for(solver: Method, problem: Problem) -> int:
    """How many samples a posterior needs. Constraints are checked on some that the search has not seen."""
    return (
        sum(possible_channels(solver, problem))
        if isinstance(solver, JointMethod) and problem.has_constraints
        else 1
    )


def _refuse_groups(solver: Method, task: Task) -> None:
    groups = task.groups
    name = type(solver).__name__
    if task.error and groups.pooled:
        raise InputError("robust: gives each subcarrier an even budget; set pooled_power=false")
    if groups.pooled and not task.problem.objective.budgeted:
        raise InputError(f"pooled: has no effect under {task.problem.objective}, which has no budget")
    if solver.by_design and not (groups.predicted or solver.takes_unpredicted):
        raise InputError(f"{name}: implements design, so it would see members that are not predicted")
    if groups.pooled and not (solver.by_design or isinstance(solver, JointMethod)):
        raise InputError(f"solver: {name} cannot solve {groups}; use joint")
    if task.start is not None and not (isinstance(solver, JointMethod) and groups.predicted):
        raise InputError(f"start: {name} takes the surface of one member, and may end below it")


def _refuse_size(solver: Method, problem: Problem, engine: Engine) -> None:
    entries = solver.entries(problem) if engine.reason else drop_entries(problem.channel.link_sizes)
    if problem.device.type == "cpu" and not how_many_fit(entries, engine.name):
        needed = entries * BYTES_PER_ENTRY[engine.name]
        raise InputError(
            f"one drop of {problem} needs about {needed / 1e9:.1f} GB on the engine {engine.name}, and this"
            f" machine has {capacity() / 1e9:.1f} GB of memory; take fewer elements or paths"
        )


def refuse(solver: Method, problem: Problem, error: CsiError | Samples | None) -> None:
    """Raise `InputError` if the solver cannot solve the problem, or allow for the error."""
    lacks = Feature.ROBUST if solver.by_design else solver.lacks
    if not (solver.by_design or isinstance(solver, JointMethod)):
        lacks |= FREE_BEAMS | (Feature.TARGETS if error else Feature.NONE)
    asked = features_of(problem) | (error.features if error else Feature.NONE)
    refuse_lacking(type(solver).__name__, (lacks | Feature.SOUNDING) & asked, problem)


def refuse_lacking(name: str, lacking: Feature, problem: Problem | None) -> None:
    for feature, message in REFUSALS.items() if lacking else ():
        if feature in lacking:
            channel, objective = problem and problem.channel.title, problem and problem.objective
            raise InputError(message.format(name=name, channel=channel, objective=objective))
