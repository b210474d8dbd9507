"""The construction of scenarios, solvers and devices from the plain dictionaries of `conf/`."""

import dataclasses
import functools
import inspect
import json
import re
from collections.abc import Callable
from pathlib import Path

import torch

from fimtorch.algorithms.common.method import PRECISIONS
from fimtorch.errors import InputError, check_choice, check_integer, check_keys, naming
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.pilots import Pilots
from fimtorch.io import path_table
from fimtorch.io.case import load_case, load_start_phases
from fimtorch.io.site import Site
from fimtorch.learning.learned import Learned
from fimtorch.learning.network import Network
from fimtorch.model import draws
from fimtorch.model.axes import LIMITS
from fimtorch.model.channel import Channel
from fimtorch.model.constraints import AntennaPower, Constraint, MinRate, MinTargetSnr
from fimtorch.model.crb import MaxCrb
from fimtorch.model.hardware import DEVICE_PERIOD_MS, Hardware, device_range
from fimtorch.model.objectives import Objective, SumRate
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import schemes_for
from fimtorch.scenarios.idle import idle_fields_allowed
from fimtorch.scenarios.scenario import LATER_FIELDS, Scenario, as_values, watts
from fimtorch.scenarios.source import Source
from fimtorch.solvers.base import ENGINES, Solver
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.pso import PSO
from fimtorch.studies.config.composition import TARGET, Settings, construct, find_class, instantiate, section

SOLVERS: dict[str, type[Solver]] = {"bcd": BCD, "joint": Joint, "learned": Learned, "pso": PSO}
CONSTRAINTS: dict[str, Callable[[float], Constraint]] = {
    "min_rate": MinRate,
    "min_target_snr_db": MinTargetSnr,
    "max_crb_db": MaxCrb,
    "antenna_power_dbm": AntennaPower,
}


def as_path(key: str, value: object) -> Path:
    """Return a setting that names a file or folder as a path."""
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value == "":
        raise InputError(f"{key}: found {value!r}, expected a path")
    return Path(str(value)).expanduser()


def solver_class(settings: Settings) -> type[Solver]:
    """Return the class that `solver._target_` names, or else `solver.name`."""
    group = section(settings, "solver")
    if TARGET not in group:
        check_choice("solver", group.get("name"), SOLVERS)
        return SOLVERS[group["name"]]
    cls = find_class(f"solver.{TARGET}", group[TARGET], Solver)
    if (
        cls in SOLVERS.values()
        and SOLVERS.get(group.get("name", ""), cls if "name" not in group else None) is not cls
    ):
        raise InputError(
            f"solver.name: found {group['name']!r} beside {cls.__name__}; choose the solver as solver=NAME"
        )
    return cls


def make_solver(settings: Settings) -> Solver:
    """Build the solver from the settings `solver`, `precision` and `engine`."""
    cls = solver_class(settings)
    arguments = {key: x for key, x in settings["solver"].items() if key not in ("name", TARGET)}
    check_keys(
        "solver.",
        arguments.keys() & {"precision", "engine"},
        list(arguments.keys() - {"precision", "engine"}),
    )
    if issubclass(cls, Learned):
        if arguments.get("checkpoint") is not None:
            arguments["checkpoint"] = as_path("solver.checkpoint", arguments["checkpoint"])
        if arguments.get("network") is not None:
            arguments["network"] = find_class("solver.network", arguments["network"], Network)
    solver = construct("solver", cls, arguments)
    check_choice("precision", settings["precision"], PRECISIONS)
    check_choice("engine", settings.get("engine", "auto"), ENGINES)
    solver.precision = settings["precision"]
    solver.engine = settings.get("engine", "auto")
    return solver


@idle_fields_allowed()
def make_source(settings: Settings) -> Source:
    """Build the source of drops from `scenario` or `channels`, with all settings that change its drops."""
    check_integer("drops", settings["drops"], 1, LIMITS["B"])
    check_integer("seed", settings["seed"], 0, draws.MAX_SEED)
    given = {key: x for key, x in section(settings, "scenario").items() if x != LATER_FIELDS.get(key, ...)}
    scenario = instantiate({"scenario": given}, "scenario", Scenario, Scenario)
    hardware = (
        section(settings, "hardware", ["phase_bits", "shape_levels", "max_slope", "preset"])
        if "hardware" in settings
        else {}
    )
    device = hardware.pop("preset", None)
    d_max = None if device is None else device_range(device, scenario.carrier_ghz)
    scenario = scenario if d_max is None else dataclasses.replace(scenario, d_max=d_max)
    if device is not None and scenario.moments > 1:
        scenario = dataclasses.replace(scenario, period_ms=DEVICE_PERIOD_MS[device])
    case = None
    if settings["channels"] is not None:
        path = as_path("channels", settings["channels"])
        site = section(settings, "site", [*inspect.signature(Site).parameters, "traced_power_dbm"])
        status = path.stat() if path.exists() else None
        stamp = status and (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        case = _read_channels(path, stamp, json.dumps(site if is_table(path) else {}), settings["seed"])
        case = _changed_case(case, settings.get("case", {}) | ({} if d_max is None else {"d_max": d_max}))
    if settings.get("theta0") is not None:
        if case is None or "random_phase" not in schemes_for(case):
            raise InputError(
                "theta0: needs channels=FILE with a reflecting surface; drawn drops have their own phases"
            )
        case = case.replace(theta0=load_start_phases(as_path("theta0", settings["theta0"])))
        case.check()
    objective = instantiate(settings, "objective", Objective) if "objective" in settings else SumRate()
    return Source(
        scenario,
        settings["drops"],
        settings["seed"],
        case,
        Hardware(**hardware),
        objective,
        _conversion(settings),
        _constraints(settings),
        _pilots(settings),
        None if settings.get("estimator") is None else instantiate(settings, "estimator", Estimator),
    )


def _pilots(settings: Settings) -> Pilots | None:
    names = list(inspect.signature(Pilots).parameters)
    given = section(settings, "pilots", [*names, "samples", "coherence"]) if "pilots" in settings else {}
    return None if given.get("slots") is None else Pilots(**{x: given[x] for x in names if x in given})


def _constraints(settings: Settings) -> tuple[Constraint, ...]:
    """Build the constraints from the setting `constraints`.

    The built-in ones are numbers. A user's own is a group with a `_target_`, or the rest of that setting.
    """
    if settings.get("constraints") is None:
        return ()
    given = section(settings, "constraints")
    found = [kind(x) for key, kind in CONSTRAINTS.items() if (x := given.pop(key, None)) is not None]
    groups = {key: given.pop(key) for key, x in list(given.items()) if isinstance(x, dict) and TARGET in x}
    own = {f"constraints.{key}": x for key, x in groups.items()} | (
        {"constraints": given} if TARGET in given else {}
    )
    check_keys(
        "constraints.",
        [key for key, x in given.items() if x is not None and TARGET not in given],
        CONSTRAINTS,
    )
    return (*found, *(instantiate(own, key, Constraint) for key in own))


def _conversion(settings: Settings) -> Callable[[Channel], Channel] | None:
    """Return the function that builds a user's channel from a drawn or read one, if `channel` is set."""
    if settings.get("channel") is None:
        return None
    own = section(settings, "channel")
    cls = find_class(f"channel.{TARGET}", own.pop(TARGET, None), Channel)

    def convert(channel: Channel) -> Channel:
        with naming(f"channel.{TARGET}"):
            arguments = cls.arguments_from(channel)
        return construct("channel", cls, arguments | own)

    return convert


def _changed_case(case: Problem, changes: Settings) -> Problem:
    for name in ("power", "noise"):
        if (dbm := changes.get(f"{name}_dbm")) is not None:
            case = case.replace(**{name: watts(as_values(f"{name}_dbm", dbm, [[]], -250, 200))})
    if changes.get("d_max") is None:
        return case
    case.channel.require_cells(
        "hardware.preset and d_max: each aperture of a scene file has a d_max of its own"
    )
    if not case.channel.can_morph:
        raise InputError("hardware.preset and d_max need channels in path form, found G and hr")
    return case.replace(channel=case.channel.replace(d_max=changes["d_max"]))


def is_table(channels: object) -> bool:
    """Return whether `channels` names a path table."""
    return Path(str(channels)).suffix.lower() in path_table.SUFFIXES


@functools.lru_cache(maxsize=4)
def _read_channels(path: Path, _stamp: object, site_json: str, seed: int) -> Problem:
    """Read a path table or case file. It is cached, since every scheme and curve asks for the same file."""
    if not is_table(path):
        return load_case(path, seed or None)  # 0 leaves the file its own keys
    site = json.loads(site_json)
    if site["facing_azimuth_deg"] is None:
        raise InputError(
            "site.facing_azimuth_deg: not set; a path table needs the direction that the surface faces"
        )
    traced = site.pop("traced_power_dbm")
    return path_table.load_path_table(path, Site(**site), seed, traced)


def check_device_name(name: object) -> None:
    """Refuse anything but auto, cpu, cuda or cuda:N."""
    if not isinstance(name, str) or not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", name):
        raise InputError(f"device: found {name!r}, expected auto, cpu, cuda or cuda:N")


def find_device(name: str) -> torch.device:
    """Return the named device; for `auto`, a CUDA GPU if there is one. Apple's MPS lacks double precision."""
    check_device_name(name)
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto":
        name = "cuda" if gpus else "cpu"
    if name != "cpu" and int(name.partition(":")[2] or 0) >= gpus:
        raise InputError(
            f"device: found {name}, but this machine has {gpus} CUDA devices; expected auto or cpu"
        )
    return torch.device(name)
