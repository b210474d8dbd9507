"""The sweeps and curves of a study with `generalisation: true`, which follow from a network's checkpoint."""

import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, cast

import torch

from fimtorch.errors import InputError, InputWarning, naming, warn
from fimtorch.learning.checkpoint import SHIPPED, SHIPPED_ROBUST, find_checkpoint
from fimtorch.learning.learned import Learned
from fimtorch.model.problem import Problem
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import Settings, compose, flatten, with_changes
from fimtorch.studies.config.settings import as_path, is_table, make_solver, make_source, solver_class
from fimtorch.studies.origin import Origin, powers_dbm
from fimtorch.studies.report.comparison import method_label
from fimtorch.studies.report.options import FigureOptions
from fimtorch.studies.running.job import Job
from fimtorch.studies.running.run import Run
from fimtorch.studies.study import Curve, Point, Study

HALVINGS = 2  # of the number of elements
DOUBLINGS = 3
OFFSETS_DB = (-20, -10, 0, 10, 20)  # of the power
_JOINT = {"solver": "joint"}  # it takes every problem, so what it refuses is a mistake in the settings
_MERGED = ("scenario", "constraints", "hardware", "pilots")  # a record may lack keys that solve.py has


@dataclass(frozen=True)
class _AsTrained(Study):
    """A study that takes some sections of its settings from a network's training."""

    inherited: Settings = field(default_factory=dict)

    def points(self, settings: Settings, schemes: list[str] | None) -> list[Point]:
        return super().points(settings | self.inherited, schemes)


class _Tried(NamedTuple):
    """A point of a sweep at which the network has solved one drop."""

    value: object
    step: Settings
    depth: int  # 0 if the network has no layers to count


def around_network(study: Study, job: Job) -> Study:
    """Return the study with a curve for the network, and for `bcd` at full and at equal depth.

    A study without a sweep gets one of sizes and one of powers. The network tries one drop at each point,
    and the points that it cannot take are left out with a warning.
    """
    with naming(f"study {study.name}"):
        changes = study._beside_file(flatten(study.changes))
        own = {key: changes.pop(key) for key in list(changes) if key.partition(".")[0] == "solver"}
        if not issubclass(solver_class(with_changes(job.settings, own)), Learned):
            own = {"solver": "learned"} | own
        asked = with_changes(job.settings, changes | own)
        if not issubclass(solver_class(asked), Learned):
            raise InputError("set.solver: expected learned, since generalisation is that of a network")
        origin = Origin.read(_checkpoint(asked))
        inherited = _inherited(origin, job, asked, changes) if origin else {}
        settings = with_changes(job.settings | inherited, changes)
        label = f"Network, trained at {origin}" if origin else "Network"
        network = Curve(label, _scheme(origin, settings, None if study.curves else job.schemes), own)
        base = _AsTrained(**vars(replace(study, changes=changes, further=())), inherited=inherited)
        _warn_of_origin(origin, settings)

        centre = _run_at(base, replace(network, changes=_JOINT), {}, job.settings)
        if any(study.steps):
            sweeps = [replace(base, label=x.label, values=x.values, steps=x.steps) for x in study.sweeps]
        else:
            sweeps = [*_sizes(base, centre), *_powers(base, centre)]
        tried = _points_taken(sweeps, network, job.settings)
        rivals = _rivals(centre, {x.depth for _, found in tried for x in found})
        if not any(study.steps):  # a sweep that has shrunk to the centre shows nothing of its own
            tried = [x for x in tried if len(x[1]) > 1] or tried[:1]

    first, *further = (
        replace(
            sweep,
            values=[x.value for x in found],
            steps=[x.step for x in found],
            convergence_at=study.convergence_at if study.convergence_at != study.values else sweep.values,
            curves=[network, *rivals, *study.curves],
            baseline=study.baseline or rivals[0].label,
        )
        for sweep, found in tried
    )
    return replace(first, further=tuple(further))


def _checkpoint(settings: Settings) -> Path:
    """Return the file of the network that runs under these settings."""
    if (name := settings["solver"].get("checkpoint")) is not None:
        return find_checkpoint(as_path("solver.checkpoint", name))
    robust = settings["robust"]
    allows_error = any(settings[key] for key in effects.ERROR_KEYS) if robust is True else robust
    return SHIPPED_ROBUST if allows_error else SHIPPED


def _inherited(origin: Origin, job: Job, asked: Settings, changes: Settings) -> Settings:
    """Return those sections of the training's settings in which the command and the study set no key."""
    keys = (*job.typed, *effects.changed_settings(job.config, "solve"), *changes)
    given = {key.partition(".")[0] for key in keys}
    if asked["channels"] is not None:
        given.add("scenario")
    if given & {"pilots", *effects.ERROR_KEYS}:  # they are rival ways to know the channel
        given |= {"pilots", "csi_error"}
    inherited = {}
    for section in (key for key in origin.settings if key not in given):
        if own := origin.own_classes(section):
            raise InputError(
                f"the network was trained with {own[0]}, and a checkpoint imports nothing;"
                f" give its {section} in the command, as to train.py"
            )
        x = origin.settings[section]
        inherited[section] = job.settings[section] | x if section in _MERGED and x else x
    has_error = any((asked | inherited)[key] for key in effects.ERROR_KEYS)
    if has_error and "robust" not in given and cast("Learned", make_solver(asked)).network.is_robust:
        inherited["robust"] = True
    inherited = {key: x for key, x in inherited.items() if x != job.settings[key]}
    if inherited:
        print(f"Taken from the network's training: {', '.join(inherited)}")
    return inherited


def _scheme(origin: Origin | None, settings: Settings, asked: list[str] | None) -> str:
    """Return the scheme that is asked for, or else the training's if it applies, or else the usual one."""
    if asked and len(asked) > 1:
        raise InputError(f"schemes: found {', '.join(asked)}, expected the one scheme of the network")
    if asked:
        return asked[0]
    schemes = make_source(settings).schemes()
    return origin.scheme if origin and origin.scheme in schemes else schemes[0]


def _warn_of_origin(origin: Origin | None, settings: Settings) -> None:
    """Warn where the legend's account of the training is missing, or is not all that a reader needs."""
    if origin is None:
        warn(
            "solver.checkpoint: does not record its training, so the figure cannot state it, and the"
            " scenario and objective are the command's"
        )
        return
    file = settings["channels"] and Path(str(settings["channels"])).name
    if file and file == origin.file:
        warn(f"channels: the network was trained on {file}, so the means include its training drops")
    now = flatten({key: settings[key] for key in origin.settings}) | {"channels": file}
    usual = {key: x for key, x in flatten(compose("solve")).items() if key in now}
    then = usual | flatten(origin.settings) | {"channels": origin.file}
    other = [key for key in then | now if then.get(key) != now.get(key)]
    if other and origin.groups == 1:
        listed = ", ".join(other[:3]) + f" and {len(other) - 3} more" * (len(other) > 3)
        warn(f"{listed}: not as in the network's training, which the figure does not say")


def _quietly() -> AbstractContextManager[object]:
    """Silence the warnings of a trial. The whole study repeats those that concern it."""
    return warnings.catch_warnings(action="ignore", category=InputWarning)


def _run_at(study: Study, curve: Curve, step: Settings, settings: Settings) -> Run:
    """Return a curve's run, with its history, under the changes of one step."""
    alone = replace(
        study,
        values=[None],
        steps=[step],
        curves=[curve],
        plots=["convergence"],
        convergence_at=[None],
        common_drops=False,
        figure=FigureOptions(),
    )
    with _quietly():
        return alone.points(settings, None)[0].run


def _sizes(study: _AsTrained, centre: Run) -> list[_AsTrained]:
    """Return the sweep of the surface's size, if the drops allow one."""
    steps: dict[object, Settings] = {}
    if group := _group_of(centre):
        stated = centre.settings["site"] if group == "site" else vars(centre.source.scenario)
        for ny, nz in _grids(stated["ny"], stated["nz"]):
            step = {f"{group}.ny": ny, f"{group}.nz": nz}
            steps[_first_drop(centre, step).sizes["N"]] = step
    if len(steps) < 2:
        warn("the sweep of sizes is left out, because ny and nz do not set the size of these drops")
        return []
    power = max(powers_dbm(centre.settings, centre.source))
    label = f"Elements N, at {power:g} dBm" if centre.sample.objective.budgeted else "Elements N"
    return [replace(study, label=label, values=list(steps), steps=list(steps.values()))]


def _grids(ny: int, nz: int) -> list[tuple[int, int]]:
    """Return smaller and larger grids around this one, in rising order.

    The longer side is halved and the shorter one doubled, so that the users stay in the far field.
    A single row stays one.
    """
    grids = [(ny, nz)]
    for _ in range(HALVINGS):
        y, z = grids[0]
        grids.insert(0, (-(-y // 2), z) if y > z else (y, -(-z // 2)))
    for _ in range(DOUBLINGS):
        y, z = grids[-1]
        grids.append((2 * y, z) if y <= z or nz == 1 else (y, 2 * z))
    return grids


def _powers(study: _AsTrained, centre: Run) -> list[_AsTrained]:
    """Return the sweep that raises and lowers every base station's power, if that has an effect."""
    if not centre.sample.objective.budgeted:
        warn(f"the sweep of powers is left out, because {centre.sample.objective} has no budget")
        return []
    group = _group_of(centre)
    powers = powers_dbm(centre.settings, centre.source)
    powers = powers if group else [max(powers)]  # a study gives all drops of a case file one power
    shifted = [[round(x + offset, 6) for x in powers] for offset in OFFSETS_DB]
    steps = [{f"{group or 'case'}.power_dbm": x if len(x) > 1 else x[0]} for x in shifted]
    if (_first_drop(centre, steps[0]).power == centre.sample.power).any():
        warn("the sweep of powers is left out, because power_dbm does not set every power of these drops")
        return []
    name = "Highest transmit power" if len(powers) > 1 else "Transmit power"
    label = f"{name} (dBm), at N = {centre.sample.sizes['N']:,}"
    return [replace(study, label=label, values=[max(x) for x in shifted], steps=steps)]


def _group_of(run: Run) -> str | None:
    """Return the section of the settings that states the drops' size and power. A case file has none."""
    return "scenario" if run.source.case is None else "site" if is_table(run.settings["channels"]) else None


def _first_drop(run: Run, changes: Settings) -> Problem:
    with _quietly():
        return make_source(with_changes(run.settings, changes)).take(0, 1)


def _try_points(sweep: Study, network: Curve, settings: Settings) -> tuple[list[_Tried], dict[str, str]]:
    """Try the network on one drop of each point. Return those it takes, and why it fails at each other."""
    taken = []
    failed = {}
    for value, step in zip(sweep.values, sweep.steps, strict=True):
        try:
            taken.append(_Tried(value, step, _depth(_run_at(sweep, network, step, settings))))
        except (ValueError, RuntimeError, IndexError, AssertionError) as error:  # as from a fixed size
            _run_at(sweep, replace(network, changes=_JOINT), step, settings)  # the point may be the mistake
            cause = "".join(str(error).splitlines()[:1]).removeprefix(f"study {sweep.name}: ")
            name = f"{value:g}" if isinstance(value, float) else str(value)
            failed[name] = cause if isinstance(error, InputError) else f"{type(error).__name__}: {cause}"
    return taken, failed


def _points_taken(
    sweeps: list[_AsTrained], network: Curve, settings: Settings
) -> list[tuple[_AsTrained, list[_Tried]]]:
    """Return each sweep of which the network takes any point, with those points. Warn of the others."""
    tried = [(sweep, *_try_points(sweep, network, settings)) for sweep in sweeps]
    if not tried:
        raise InputError("these drops have neither a size nor a power to sweep; give the study a sweep")
    if not any(taken for _, taken, _ in tried):
        cause = next(iter(tried[-1][2].values()))
        raise InputError(f"the network takes none of the points ({cause}); give the settings of its training")
    for sweep, _, failed in (x for x in tried if x[2]):
        cause = next(iter(failed.values()))
        warn(f"{sweep.label}: left out {', '.join(failed)}, which the network cannot take ({cause})")
    return [(sweep, taken) for sweep, taken, _ in tried if taken]


def _depth(run: Run) -> int:
    """Solve one drop, and return how many layers the network states or else shows; 0 if it does neither."""
    result = run.solve(0, [1], torch.device("cpu"))[0]
    network = cast("Learned", run.solver.for_csi_error() if run.robust else run.solver).network
    return network.depth or (0 if network.by_design else max(0, len(result.convergence()) - 1))


def _rivals(centre: Run, depths: set[int]) -> list[Curve]:
    """Return the curves of `bcd`, or of `joint` where `bcd` refuses: converged, and cut to the depth."""
    name = "bcd"
    changes: Settings = {"solver": name} | ({"robust": False} if centre.settings["robust"] else {})
    try:
        with _quietly():
            Run(with_changes(centre.settings, changes), centre.scheme, history=False, designs=False)
    except InputError:
        print("bcd does not solve this problem, so joint stands in for it")
        name = "joint"
        changes = _JOINT
    full = Curve(method_label(name), centre.scheme, changes)
    if len(depths) > 1 or not (depth := max(depths)):
        why = "its depth varies" if len(depths) > 1 else "it neither yields its layers nor states its depth"
        warn(f"no curve of {name} has the network's depth, because {why}")
        return [full]
    cut = {"solver.max_iterations": depth, "solver.tolerance": 0}
    return [full, Curve(f"{full.label}, {depth} iteration{'s' * (depth > 1)}", centre.scheme, changes | cut)]
