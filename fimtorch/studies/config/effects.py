"""The settings that have an effect on a run. Others are refused, warned of, or left out of its identity."""

import functools
import inspect
import warnings
from collections.abc import Iterable, Sequence

from fimtorch.errors import InputError, InputWarning
from fimtorch.learning.learned import Learned
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import ALL_SCHEMES, find_scheme
from fimtorch.scenarios.physics import PHYSICS_FIELDS
from fimtorch.scenarios.scenario import BAND_FIELDS, LATER_FIELDS, MOTION_FIELDS, Scenario
from fimtorch.scenarios.source import Source
from fimtorch.solvers.base import Solver
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.plan.refusals import frees_beams
from fimtorch.solvers.pso import PSO
from fimtorch.studies.config.composition import Settings, compose, find_class, flatten
from fimtorch.studies.config.ignoring import ignored
from fimtorch.studies.config.settings import is_table, solver_class

# A path table's site takes these from the scenario, and a study may change these in a case file.
SITE_FIELDS = (
    "ny",
    "nz",
    "spacing",
    "antennas",
    "d_max",
    "power_dbm",
    "noise_dbm",
    "user_antennas",
    "subcarriers",
    "bandwidth_mhz",
    "pooled_power",
    *PHYSICS_FIELDS,
)
CASE_FIELDS = ("power_dbm", "noise_dbm", "d_max")
ERROR_KEYS = ("csi_error", "angle_error_deg", "gain_error")
_RANGE = ("scenario.d_max", "site.d_max", "case.d_max", "hardware.preset", "scenario.carrier_ghz")
_SURFACE = tuple(
    f"scenario.{name}"
    for name in ("ny", "nz", "spacing", "surface", "in_paths", "out_paths", "in_exponent", "out_exponent")
)


def _without(flat: Settings, *keys: str) -> Settings:
    return {key: x for key, x in flat.items() if key not in keys and f"{key.partition('.')[0]}." not in keys}


def applicable(settings: Settings) -> Settings:
    """Return the dotted settings that reach the drops' source and the solver at all."""
    flat = flatten(settings)
    channels = settings["channels"]
    if channels is None:
        kept = _without(flat, "site.", "case.", "theta0")
    else:
        kept = _without(flat, "scenario.", "drops", *["site."] * (not is_table(channels)))
        passed_on = [
            name for name in SITE_FIELDS if kept.get(f"site.{name}", ...) == flat.get(f"scenario.{name}")
        ]
        kept |= {f"scenario.{name}": flat[f"scenario.{name}"] for name in ("carrier_ghz", *passed_on)}
    for name in CASE_FIELDS:
        if flat.get(f"case.{name}") is not None and channels is not None:
            kept = _without(kept, f"scenario.{name}", f"site.{name}")
    for group, names in (("scenario", BAND_FIELDS), ("scenario", MOTION_FIELDS), ("site", BAND_FIELDS)):
        count, *others = (f"{group}.{name}" for name in names)
        if kept.get(count, 1) == 1 and (channels is None or kept.get("site.subcarriers", 1) == 1):
            kept = _without(kept, *others)
    for group in ("scenario", "site"):
        if kept.get(f"{group}.user_antennas", 1) == 1:
            kept = _without(kept, f"{group}.user_axis")
    if kept.get("scenario.subcarriers" if channels is None else "site.subcarriers", 1) == 1:
        kept = _without(kept, *(key for key in ("scenario.squint", "site.squint") if kept.get(key)))
    if not kept.get("scenario.near_field"):
        kept = _without(kept, "scenario.scatterer_m")
    # The other scenarios have a pattern by default, which nobody asked for.
    patternless = flat.get("scenario._target_") in (None, "fimtorch.Transmit")
    if patternless and kept.get("scenario.coupling") and "coupling" not in ignored(settings):
        kept = _without(kept, "scenario.element_pattern")
    needs_carrier = kept.get("scenario.near_field") or kept.get("scenario.squint")
    if flat.get("hardware.preset") is not None:
        kept = _without(kept, *_RANGE[:3], "scenario.period_ms")
    elif "scenario._target_" not in flat and kept.get("scenario.moments", 1) == 1 and not needs_carrier:
        kept = _without(kept, "scenario.carrier_ghz")
    if flat.get("pilots.slots") is None:
        kept = _without(
            kept, "pilots.shapes", "pilots.power_dbm", *["pilots.", "estimator."] * (channels is None)
        )
    if flat.get("snr_db") is not None:
        kept = _without(kept, "scenario.power_dbm")
    return kept if flat.get("fading.blocks") else _without(kept, "fading.correlation")


def is_rigid(scheme: str, solver: Solver, sample: Problem) -> bool:
    """Return whether the morphing range surely does not matter. Nothing is assumed of a user's classes."""
    known = type(solver) in (BCD, Joint, PSO) or (
        isinstance(solver, Learned) and not solver.network.by_design
    )
    return known and sample.channel.is_path_sum and ALL_SCHEMES[scheme].shape == "flat"


def effective(settings: Settings, scheme: str, solver: Solver, source: Source, sample: Problem) -> Settings:
    """Return those of the `applicable` settings that can change this scheme's numbers."""
    kept = applicable(settings)
    free = find_scheme(scheme, sample)
    hardware = sample.hardware
    plain = type(source.scenario) is Scenario and not (settings["fading"]["shared_shape"] or sample.groups)
    plain &= not (source.is_sounded or sample.channel.physics)
    if not ignored(settings):
        kept = _without(kept, "ignore")
    if not source.is_sounded:
        kept = _without(kept, "pilots.", "estimator.")
    if settings["robust"] is not True:
        kept = _without(kept, "pilots.samples")
    if free.shape != "free" or not sample.channel.can_morph:
        kept = _without(kept, "pilots.shapes")
    discrete = (free.phases == "free" and hardware.phase_bits) or (
        free.shape == "free" and hardware.shape_levels
    )
    if plain and is_rigid(scheme, solver, sample):
        kept = _without(kept, *_RANGE, "hardware.shape_levels", "hardware.max_slope")
    if not sample.channel.can_morph:
        kept = _without(kept, "hardware.shape_levels", "hardware.max_slope")
    built_in = type(solver) in (BCD, Joint) and not frees_beams(sample, robust=False)
    if plain and free.phases == "off" and built_in and sample.channel.is_path_sum:
        kept = _without(
            kept, "hardware.phase_bits", "solver.block_tolerance", "solver.max_block_steps", "theta0"
        )
        kept = kept if settings["start"] or settings["channels"] else _without(kept, *_SURFACE)
    if type(solver) is PSO:
        kept = _without(kept, "precision")
    if not discrete and type(solver) is Joint:
        kept = _without(kept, "solver.discrete_search")
    if not sample.objective.budgeted and plain and type(solver) is Joint:
        kept = _without(kept, "scenario.power_dbm", "site.power_dbm", "case.power_dbm", "snr_db", "precision")
    if settings["robust"] is True and not (source.is_sounded or any(settings[key] for key in ERROR_KEYS)):
        kept = _without(kept, "robust")
    frees = frees_beams(sample, bool(kept.get("robust")))
    if frees or sample.channel.needs_routes or not kept.get("robust"):
        kept = _without(kept, "solver.robust_steps")
    if not (kept.get("robust") and sample.has_constraints):
        kept = _without(kept, "solver.outage")
    draws_at_random = (
        free.shape == "random"
        or solver.starts > 1
        or any(settings[key] for key in (*ERROR_KEYS, "robust"))
        or discrete
        or frees
        or bool(sample.groups)
        or sample.user_antennas > 1
        or solver.by_design
        or source.is_sounded
    )
    if (
        source.case is not None
        and not draws_at_random
        and (free.phases == "off" or not sample.has_drawn_phases)
    ):
        kept = _without(kept, "seed")
    return kept


@functools.cache
def _defaults(command: str) -> Settings:
    return flatten(compose(command))


def changed_settings(config: Settings, command: str) -> Settings:
    """Return the dotted settings that differ from their defaults, and so were given."""
    flat = flatten(config)
    usual = dict(_defaults(command))
    solver = solver_class(config)
    if (target := flat.get("scenario._target_")) is not None:  # the fields that `paper` lacks
        fields = inspect.signature(find_class("scenario._target_", target, Scenario)).parameters
        own = {
            f"scenario.{name}": list(p.default) if isinstance(p.default, tuple) else p.default
            for name, p in fields.items()
        }
        usual = own | usual
    usual |= {f"site.{name}": flat.get(f"scenario.{name}", LATER_FIELDS.get(name)) for name in SITE_FIELDS}
    usual |= {f"solver.{name}": p.default for name, p in inspect.signature(solver).parameters.items()}
    return {key: x for key, x in flat.items() if x != usual.get(key, ...) and key != "solver.name"}


def unused(given: Settings, used: Sequence[Settings]) -> list[str]:
    """Return the given keys whose value none of `used` has."""
    return [key for key, x in given.items() if not any(flat.get(key, ...) == x for flat in used)]


def report_unused(keys: Iterable[str], context: str, refused: bool) -> None:
    """Refuse the keys, or warn of them."""
    if keys := list(keys):
        message = f"{', '.join(keys)}: {'has no effect' if refused else 'no effect'} {context}"
        if refused:
            raise InputError(message)
        warnings.warn(message, InputWarning, stacklevel=2)


def source_name(settings: Settings) -> str:
    """Name the source of the drops, for a message about a setting that does not apply."""
    channels = settings["channels"]
    kind = "a path table" if is_table(channels) else "a case file"
    return "on drawn drops" if channels is None else f"with channels={channels}, {kind}"
