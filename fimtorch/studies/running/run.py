"""One scheme on one set of drops with one solver: a row of a table, or a point of a curve."""

import dataclasses
import functools
import hashlib
import itertools
import os
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from fimtorch.algorithms.common.task import Task, check_start
from fimtorch.errors import InputError, check_choice, check_integer, check_number
from fimtorch.io.solution import load_solution
from fimtorch.learning.learned import Learned
from fimtorch.model.groups import Groups, Members
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import find_scheme, flat_scheme, spellings
from fimtorch.model.solution import Solution
from fimtorch.revision import UNKNOWN, revision
from fimtorch.scenarios.estimation import CsiError, check_nmse
from fimtorch.scenarios.scenario import LATER_FIELDS
from fimtorch.scenarios.source import Source
from fimtorch.solvers.engines import Log, logging_engines
from fimtorch.solvers.joint import OUTAGE
from fimtorch.solvers.plan import Plan, plan
from fimtorch.solvers.shared_shape import check_can_be_held, fit_beams, shape_plan, shared_shape
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import GROUPS, OPEN_SECTIONS, TARGET, Settings, flatten
from fimtorch.studies.config.ignoring import ignored, knowingly, without_ignored
from fimtorch.studies.config.settings import as_path, make_solver, make_source
from fimtorch.studies.running.results import Result
from fimtorch.studies.running.sounded import Sounded, View
from fimtorch.studies.statistics import scale_of

# What determines the numbers, of the keys in conf/solve.yaml.
KEYS = (
    "scenario",
    "channels",
    "site",
    "theta0",
    "drops",
    "seed",
    "solver",
    "objective",
    "channel",
    "engine",
    "precision",
    "start",
    *effects.ERROR_KEYS,
    "robust",
    "ignore",
    "hardware",
    "constraints",
    "pilots",
    "estimator",
)
# Keys that only a study sets, because their results are not one solution per drop.
STUDY_KEYS: Settings = {
    "snr_db": None,
    "fading": {"blocks": None, "correlation": 0.0, "shared_shape": False, "shared_surface": False},
    "single_element": False,
    "case": {"power_dbm": None, "noise_dbm": None, "d_max": None},  # in place of a case file's own
}
_LATER = {f"{group}.{name}": x for group in ("scenario", "site") for name, x in LATER_FIELDS.items()}
_LATER |= {"solver.outage": OUTAGE, "fading.shared_surface": False, "pilots.slots": None, "ignore": None}
CHUNKS_PER_PIECE = 2
KNOWN_BLOCKS = 128  # at least, that stand for the statistics
# The names of stored pieces hash the solver's module, so these keep the names that the first pieces had.
_STORED_MODULES = {f"fimtorch.solvers.{name}": f"fimtorch.solvers.{name}.solver" for name in ("bcd", "joint")}


def run_settings(config: Settings) -> Settings:
    """Return the part of a configuration that a `Run` takes."""
    return {key: config.get(key) for key in KEYS} | STUDY_KEYS


def identity_of(settings: Settings) -> Settings:
    """Return what a folder's outputs stand for, apart from the number of drops. Files count by content."""
    solver = make_solver(settings)
    source = make_source(settings)
    built_in = type(solver).__module__.startswith("fimtorch.")
    identity = settings | {
        "solver": solver.settings() if built_in else settings["solver"],
        "objective": repr(source.objective)
        if type(source.objective).__module__.startswith("fimtorch.")
        else settings["objective"],
        "channels": source.case and source.case.digest(),
    }
    return {key: x for key, x in identity.items() if key not in ("drops", "engine", "theta0", "start")}


def is_new_setting(key: str, value: object) -> bool:
    """Return whether earlier releases lacked this setting, and its value differs from what they assumed."""
    if key.startswith(OPEN_SECTIONS):
        return True
    return value is not None if key.startswith("constraints.") else value != _LATER.get(key, value)


def _plain(value: object) -> object:
    """Normalise a setting's value, so that 30 and 30.0, or a class and its path, are one setting."""
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, type):
        return f"{_STORED_MODULES.get(value.__module__, value.__module__)}.{value.__qualname__}"
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _source(settings: Settings) -> Source:
    source = make_source(settings)
    if settings["snr_db"] is None or source.case is not None:
        return source
    return dataclasses.replace(source, scenario=source.scenario.at_snr(settings["snr_db"]))


class Run:
    """One scheme on one set of drops with one solver. Building it checks all settings, and solves nothing.

    Args:
        settings: The settings, as `run_settings` gives them.
        scheme: The scheme's name.
        history: Whether to keep the convergence curve.
        designs: Whether to keep W, theta and d.
    """

    def __init__(self, settings: Settings, scheme: str, history: bool, designs: bool) -> None:
        self.settings = settings
        self.scheme = scheme
        self.history = history
        self.designs = designs
        self.solver = make_solver(settings)
        self.source = _source(settings)
        self.ignored = ignored(settings)
        self.simpler = self._simpler_source()
        self.error = CsiError(*(settings[key] for key in effects.ERROR_KEYS))
        self.robust = self._allowed_error()
        self._check_study_keys()
        self.sounded = self._sounded()
        self.sample = self.source.actual(0, 1)
        self.error.check(self.sample)
        if settings["single_element"] and self.sample.groups:
            raise InputError(f"single_element: found {self.sample.groups}, expected drops that stand alone")
        if settings["single_element"]:
            self.sample.channel.require_cells("single_element: needs a single surface, found a scene")
        self.scale = scale_of(self.sample.objective, estimated=not self.source.has_truth)
        self._plan(self.source.take(0, 1), self._modelled(0, 1))
        if settings["fading"]["blocks"]:  # a scenario may refuse
            self.source.scenario.fading_blocks(self.sample, 1, 0.0, "check")
        if settings["fading"]["shared_shape"]:
            shape_plan(self.solver, self.sample[[0, 0]], 2)
        if settings["fading"]["shared_surface"]:
            check_can_be_held(self.solver)
            plan(self.solver, Task.of(self.sample[[0, 0]].replace(groups=2), scheme))
        self.start = None
        if settings["start"] is not None:
            path = as_path("start", settings["start"])
            if path.is_dir():
                files = (path / f"{name}.{kind}" for name in spellings(scheme) for kind in ("mat", "npz"))
                path = next((file for file in files if file.exists()), path / f"{scheme}.npz")
            self.start = load_solution(path).in_groups_of(1)
            size = self.sample.groups.size
            if len(self.start) != size * len(self.source):
                raise InputError(
                    f"start: found {len(self.start)} drops in {path}, expected {size * len(self.source)}"
                )
            check_start(self.start[:size], self.sample)

    def _simpler_source(self) -> Source | None:
        """Return the source of the same drops without the ignored effects, if there are any."""
        if not self.ignored:
            return None
        others = {
            "pilots.slots": self.source.is_sounded,
            "fading.blocks": self.settings["fading"]["blocks"],
            "single_element": self.settings["single_element"],
        }
        for key in (key for key, x in others.items() if x):
            raise InputError(f"ignore: does not go with {key}")
        with knowingly():
            return _source(without_ignored(self.settings))

    def _modelled(self, first: int, count: int) -> Problem | None:
        """Return these drops without the ignored effects, if there are any."""
        if self.simpler is None:
            return None
        with knowingly():
            return self.simpler.take(first, count)

    def _sounded(self) -> Sounded | None:
        settings = self.settings
        if not self.source.is_sounded:
            return None
        others = {"csi_error or another error": self.error, "fading.blocks": settings["fading"]["blocks"]}
        for key in (key for key, x in (others | {"single_element": settings["single_element"]}).items() if x):
            raise InputError(f"{key}: does not go with soundings")
        if self.source.pilots and not self.source.has_truth:
            raise InputError("pilots.slots: has no effect on channels that are soundings already")
        given = {key: x for key, x in (settings["pilots"] or {}).items() if key in ("samples", "coherence")}
        return Sounded(self.source, self.solver, self.scheme, settings["robust"] is True, **given)

    def _view(self, problem: Problem, modelled: Problem | None, held: torch.Tensor | None = None) -> View:
        """Return what the solver sees of these drops, given any simpler model of them.

        `robust` is passed only if it is set, since a solver of an earlier release may not know it.
        """
        if self.sounded:
            view = self.sounded.view(problem, held)
        else:
            seen = self.source.estimate(modelled.to(problem.device) if modelled else problem, self.error)
            view = View(seen, {"truth": problem if self.error or modelled else None})
        if self.robust:
            view.options["robust"] = self.robust
        return view

    def _plan(self, problem: Problem, modelled: Problem | None) -> Plan:
        view = self._view(problem, modelled)
        return plan(self.solver, Task.of(view.seen, self.scheme, **view.options))

    def _allowed_error(self) -> CsiError | None:
        robust = self.settings["robust"]
        if not isinstance(robust, bool):
            check_nmse("robust", robust)
        return self.source.known(self.error if robust is True else CsiError(float(robust))) or None

    def _check_study_keys(self) -> None:
        settings = self.settings
        fading = self.settings["fading"]
        check_choice("single_element", settings["single_element"], (True, False))
        for name in ("shared_shape", "shared_surface"):
            check_choice(f"fading.{name}", fading[name], (True, False))
        if fading["shared_shape"] and fading["shared_surface"]:
            raise InputError("fading.shared_shape: has no effect beside fading.shared_surface")
        check_number("fading.correlation", fading["correlation"], 0, 1)
        if fading["blocks"] is not None or fading["shared_shape"] or fading["shared_surface"]:
            check_integer("fading.blocks", fading["blocks"], 1, 4096)
        used = {"fading.blocks": fading["blocks"], "single_element": settings["single_element"]}
        if any(used.values()) and (all(used.values()) or settings["start"] is not None):
            raise InputError("fading.blocks and single_element go with neither each other nor start")
        if settings["single_element"] and (self.error or self.robust):
            raise InputError("single_element goes with neither robust nor a CSI error")
        if settings["single_element"] and (self.source.constraints or not self.source.objective.is_sum_rate):
            found = ", ".join(map(str, (self.source.objective, *self.source.constraints)))
            raise InputError(f"single_element: found the objective {found}, expected the sum rate alone")
        if (settings["single_element"] or fading["shared_shape"]) and self.scheme != "fim":
            raise InputError(
                f"single_element and fading.shared_shape need the scheme fim, found {self.scheme}"
            )
        if self.source.case is not None and (fading["blocks"] or settings["snr_db"] is not None):
            raise InputError("fading.blocks and snr_db need a scenario, found channels=FILE")

    @property
    def has_outage(self) -> bool:
        """Whether a design may keep its constraints on the estimate, and yet miss them on the truth."""
        return bool(self.error or self.source.pilots or self.ignored) and self.sample.has_constraints

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the settings alone, from which a cluster's worker builds the run again."""
        known = {"revision": self.revision} if self.revision.startswith(UNKNOWN) else None
        return type(self), (self.settings, self.scheme, self.history, self.designs), known

    def __len__(self) -> int:
        """Count the results: one per drop, or one per element of the first drop and two controls."""
        return self.sample.sizes["N"] + 2 if self.settings["single_element"] else len(self.source)

    @property
    def piece_size(self) -> int:
        """Results per saved piece. It depends on no machine, so that any machine can resume."""
        members = self.settings["fading"]["blocks"] or self.sample.groups.size
        size = max(1, CHUNKS_PER_PIECE * self.solver.chunk_size(self.sample) // members)
        return min(size, self.sounded.most_drops(self.sample)) if self.sounded else size

    @functools.cached_property
    def files(self) -> Settings:
        """A hash of each file that the run reads."""
        case, start = self.source.case, self.start
        hashes = {"channels": case and case.digest(), "start": start and start.digest()}
        hashes["solver.checkpoint"] = (
            str(self.solver.settings()["checkpoint"]) if isinstance(self.solver, Learned) else None
        )
        for key, x in flatten({group: self.settings[group] for group in (*GROUPS, "constraints")}).items():
            # A user's own class may read a file that one of its settings names.
            if not hashes.get(key) and isinstance(x, str) and "." in x and os.path.isfile(x):  # noqa: PTH113
                hashes[key] = hashlib.sha256(Path(x).read_bytes()).hexdigest()
        return {key: value for key, value in hashes.items() if value}

    @functools.cached_property
    def effective(self) -> Settings:
        """The dotted settings that can change the numbers."""
        return effects.effective(self.settings, self.scheme, self.solver, self.source, self.sample)

    @functools.cached_property
    def digest(self) -> str:
        """A hash of all that determines a drop's result, apart from the code. Equal runs share pieces."""
        case = self.source.case
        files = dict(self.files)
        settings = self.effective | {f"solver.{TARGET}": type(self.solver)}
        skipped: tuple[str, ...] = ("drops", "solver.name", "pilots.coherence")
        settings["ignore"] = self.ignored or None
        skipped += tuple(key for key in (*effects.ERROR_KEYS[1:], "robust") if not settings.get(key))
        skipped += tuple(key for key in _LATER if key in settings and not is_new_setting(key, settings[key]))
        if case is not None:  # the problem that was read stands for all that went into it
            skipped += ("scenario.", "site.", "case.", "theta0", "seed")
            if case.channel.can_morph and effects.is_rigid(self.scheme, self.solver, self.sample):
                files["channels"] = case.replace(channel=case.channel.replace(d_max=0)).digest()
        kept = {
            key: _plain(x)
            for key, x in settings.items()
            if not key.startswith(skipped) and (x is not None or key.startswith(OPEN_SECTIONS))
        } | files
        kept |= {"order": order} if (order := [key for key in kept if key.startswith(OPEN_SECTIONS)]) else {}
        if self.designs and self.scheme == "none":  # its designs have the surface's size all the same
            kept["N"] = self.sample.sizes["N"]
        return hashlib.sha256(repr((self.scheme, sorted(kept.items()))).encode()).hexdigest()[:20]

    @functools.cached_property
    def revision(self) -> str:
        """A hash of the code that computes the results."""
        network = getattr(self.solver, "network", None)
        apertures = self.sample.channel.layout.apertures.values()
        return revision(
            self.solver,
            network,
            self.source.scenario,
            type(self.sample.channel),
            self.sample.objective,
            self.source.estimator,
            *self.sample.constraints,
            *(part for x in apertures for part in (x.movement, x.response)),
        )

    def solve(self, first: int, counts: Sequence[int], device: torch.device) -> list[Result]:
        """Solve consecutive pieces of `counts` results in one call, from result number `first` on.

        The pieces share the call's time and its log of stages in proportion.
        """
        count = sum(counts)
        single = self.settings["single_element"]
        size = len(self.sample)
        blocks: Members | None = self.sample.groups or None
        problem = (self.sample if single else self.source.take(first, count)).to(device)
        modelled = self._modelled(first, count)
        self._plan(problem[:size], modelled and modelled[:size]).warm_up()
        view = self._view(problem, modelled)
        began = time.perf_counter() - view.seconds
        with logging_engines() as ran:
            if single:
                solution = self._move_one_element(problem, first, count)
            elif self.settings["fading"]["blocks"]:
                solution, blocks = self._fresh_blocks(problem)
            else:
                start = self.start and self.start[size * first : size * (first + count)]
                solution = self.solver(
                    view.seen, self.scheme, start=start, history=self.history, **view.options
                )
                if self.sounded and self.sounded.holds_shape(problem):
                    view = self._view(problem, None, held := solution.d)
                    fixed = find_scheme(self.scheme, problem).with_fixed_shape
                    solution = self.solver(view.seen, fixed, shape=held, history=self.history, **view.options)
        solution = solution.to("cpu")  # also waits for a GPU
        ran = ran or Log({("forward", "torch", "it is the solver's own"): len(solution)})
        seconds = time.perf_counter() - began

        def piece(begin: int, end: int) -> Result:
            drops = slice(begin * len(solution) // count, end * len(solution) // count)
            errors = {name: x[drops] for name, x in view.errors.items()}
            stages = Log({stage: end * n // count - begin * n // count for stage, n in ran.items()})
            own_seconds = seconds * (end - begin) / count
            return Result.of(solution[drops], own_seconds, blocks, self.designs, stages, self.scale, errors)

        return list(itertools.starmap(piece, itertools.pairwise([0, *itertools.accumulate(counts)])))

    def _move_one_element(self, problem: Problem, first: int, count: int) -> Solution:
        """Solve one copy of the drop per element, each continuing from the rigid surface's solution.

        In two more copies no element moves, and all do. The first shows what the further
        iterations gain by themselves.
        """
        rigid = self.solver(problem, flat_scheme(problem))
        copies = problem[[0] * count]
        n = problem.sizes["N"]
        rows = torch.arange(first, first + count, device=problem.device)[:, None]
        movable = (rows == torch.arange(n, device=problem.device)) | (rows == n + 1)
        copies = copies.replace(channel=copies.channel.replace(movable=movable))
        solution: Solution = self.solver(copies, "fim", start=rigid.repeat(count), history=self.history)
        return solution

    def _fresh_blocks(self, problem: Problem) -> tuple[Solution, Members]:
        """Score on blocks that had no part in the choice of what they share."""
        fading = self.settings["fading"]
        scheme = self.scheme
        shape = None
        blocks = Members(fading["blocks"])
        estimate = self.source.known(self.error).estimate

        def draw(count: int, stream: str) -> Problem:
            return self.source.scenario.fading_blocks(problem, count, fading["correlation"], stream)

        fresh = draw(blocks.size, "fresh")
        if fading["shared_surface"]:
            count = max(blocks.size, KNOWN_BLOCKS)
            known = self.solver(estimate(draw(count, "known")).replace(groups=Groups(count)), scheme)
            theta, d = (blocks.spread(x[::count]) for x in (known.theta, known.d))
            options = {"truth": fresh if self.error else None, "history": self.history, "robust": self.robust}
            return fit_beams(self.solver, estimate(fresh), theta, d, **options), blocks
        if fading["shared_shape"]:
            known_shape = shared_shape(self.solver, estimate(draw(blocks.size, "known")), blocks.size)
            scheme = flat_scheme(problem)
            shape = blocks.spread(known_shape)
        options = {"truth": fresh if self.error else None} | ({"robust": self.robust} if self.robust else {})
        return self.solver(estimate(fresh), scheme, shape=shape, history=self.history, **options), blocks
