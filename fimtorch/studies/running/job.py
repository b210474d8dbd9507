"""One call of the command: check the settings, claim the folder, and solve what it lacks."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from tqdm import tqdm

from fimtorch.errors import InputError, InputWarning, check_choice, check_integer
from fimtorch.files import write_json
from fimtorch.io import folder
from fimtorch.model.schemes import ALL_SCHEMES
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import Settings, flatten, section
from fimtorch.studies.config.settings import as_path, check_device_name, find_device, is_table
from fimtorch.studies.report import summary
from fimtorch.studies.running import pieces, quality
from fimtorch.studies.running.cluster import Cluster
from fimtorch.studies.running.migration import rename_pieces
from fimtorch.studies.running.run import KEYS, Run, is_new_setting, run_settings


class Job:
    """One call of the command.

    Building it checks the settings that are not a run's own, and writes nothing. `overrides` are the
    command's words, by default those of the running Hydra application.
    """

    def __init__(self, config: Settings, overrides: Sequence[str] | None = None) -> None:
        self.config = config
        if overrides is None:
            overrides = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
        # The command's keys, even if they are set to their default
        self.typed = [x.lstrip("+~").partition("=")[0] for x in overrides]
        self.settings = run_settings(config)
        self.cluster = Cluster(**section(config, "cluster", Cluster))
        (check_device_name if self.cluster.executor == "slurm" else find_device)(config["device"])
        check_choice("format", config["format"], ("npz", "mat"))
        for key in ("save_case", "check_with_joint"):
            check_choice(key, config[key], (True, False))
        if config["piece_drops"] is not None:
            check_integer("piece_drops", config["piece_drops"], 1)
        self.written: set[Path] = set()  # the solution and case files of earlier calls
        self._own_pieces: set[Path] = set()  # those that this job has solved, perhaps for another sweep
        self.out = as_path("out", config["out"]).absolute()
        self.schemes = config["schemes"]
        if self.schemes is not None:
            names = self.schemes if isinstance(self.schemes, list) else [self.schemes]
            for name in names or [[]]:
                check_choice("schemes", name, ALL_SCHEMES)
            self.schemes = list(dict.fromkeys(names))

    def check_effects(self, runs: Sequence[Run], idle: Sequence[str] = ()) -> None:
        """Refuse a site that no table uses, and warn of any other setting that changes nothing."""
        config = self.config
        context = effects.source_name(runs[0].settings)
        given = effects.changed_settings(config, "solve")
        own = {key: x for key, x in given.items() if key.partition(".")[0] in KEYS}
        if not any(is_table(run.settings["channels"]) for run in runs):
            effects.report_unused((key for key in own if key.startswith("site.")), context, refused=True)
        inapplicable = effects.unused(own, [effects.applicable(run.settings) for run in runs])
        effects.report_unused(inapplicable, f"{context}, beside the other settings", refused=False)
        idle = [*idle, *["cluster.workers", "cluster.options"] * (self.cluster.executor == "none")]
        others = [
            key for key in effects.unused(own, [run.effective for run in runs]) if key not in inapplicable
        ]
        others += [key for key in given if key.startswith(tuple(idle))]
        effects.report_unused(others, "on this run", refused=False)

    @contextmanager
    def claim(
        self, identity: Settings, outputs: Sequence[str], schemes: Sequence[str] = ()
    ) -> Iterator[None]:
        """Hold the folder. The drops, the schemes and a study's definition may differ from before."""
        identity = {"command": "solve", **identity}
        outputs = [*outputs, "summary.json", pieces.FOLDER]
        folder.inspect_folder(self.out, identity, outputs)  # before the lock's file is made
        with folder.locked(self.out):
            stored = folder.inspect_folder(self.out, identity, outputs) or {
                "identity": {},
                "format_version": None,
            }
            before = stored["identity"]
            if schemes and (lost := [name for name in before.get("schemes", []) if name not in schemes]):
                raise InputError(
                    f"out: {self.out} holds a run with another configuration (schemes: {lost[0]}"
                    " there, not now); choose another folder"
                )
            now, then = identity | flatten(identity), flatten(before)
            changed = [
                key for key, x in flatten(identity).items() if key not in then and is_new_setting(key, x)
            ]
            if stored["format_version"] == 1:
                changed += [key for key, x in _SINCE_VERSION_2.items() if now[key] != x]
            if before and changed:
                raise InputError(
                    f"out: {self.out} holds a run with another configuration ({changed[0]});"
                    " choose another folder"
                )
            if stored["format_version"] == 1:
                rename_pieces(self.out, before, self.settings)
            names = [
                *stored.get("files", []),
                *(f"{name}.{kind}" for name in before.get("schemes", []) for kind in ("npz", "mat")),
            ]
            self.written = {self.out / name for name in names if (self.out / name).exists()}
            cases = {name for name in (*names, *outputs) if name.startswith("case.")}
            folder.write_record(self.out, identity | {"schemes": list(schemes)}, files=sorted(cases))
            yield

    def solve(self, runs: Mapping[str, Run], samples: Sequence[tuple[Run, int]] = ()) -> "Solved":
        """Finish the runs, `joint`'s checks of them, and the first drops of `samples`."""
        store = pieces.Store(self.out, self.config["piece_drops"])
        planned = {name: store.plan(run) for name, run in runs.items()}
        wanted = {piece.path for parts in planned.values() for piece in parts}
        self._own_pieces |= store.missing.keys()
        if done := len(wanted - self._own_pieces):
            print(f"Resuming: {done} of {len(wanted)} pieces are done")
        if store.outdated:
            print("The code has changed since some pieces were solved, so they are solved again")
        if old := {x.path for parts in planned.values() for x in parts if x.revision != x.run.revision}:
            message = (
                f"out: {len(old)} of {len(wanted)} pieces come from an earlier revision of the"
                " solvers, which may"
            )
            warnings.warn(
                f"{message} answer differently; choose another folder so as not to mix revisions",
                InputWarning,
                stacklevel=2,
            )
        references = {
            name: quality.reference_for(run) for name, run in runs.items() if self.config["check_with_joint"]
        }
        checks = {name: store.plan(*reference) for name, reference in references.items() if reference}
        extra = [store.plan(*sample) for sample in samples]
        missing = list(store.missing.values())
        with _progress(list(runs.values()), sum(piece.count for piece in missing)) as advance:
            self.cluster.solve(missing, self.config["device"], self.out, advance)
        return Solved(runs, planned, checks, extra)

    def write_summary(self, **content: object) -> None:
        head = {"format_version": summary.FORMAT_VERSION}
        write_json(
            self.out / "summary.json",
            head | content | {"config": self.config, "versions": summary.versions()},
        )


@contextmanager
def _progress(runs: Sequence[Run], results: int) -> Iterator[Callable[[int], object]]:
    """Show a progress bar that names the drops asked for. Its share counts the checks against `joint` too."""
    drops = max(map(len, runs))
    title = f"Solving {drops:,} drop{'s' * (drops > 1)}" + f" in {len(runs)} ways" * (len(runs) > 1)
    form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=results, desc=title, bar_format=form, disable=not results) as bar:
        yield bar.update


_SINCE_VERSION_2 = {
    "objective": "SumRate()",
    "channel": None,
    "robust": False,
    "angle_error_deg": 0,
    "gain_error": 0,
    "hardware.max_slope": None,
}


@dataclass(frozen=True)
class Solved:
    """Finished pieces, which are read only when they are needed."""

    runs: Mapping[str, Run]
    planned: dict[str, list[pieces.Piece]]
    checks: dict[str, list[pieces.Piece]]
    samples: list[list[pieces.Piece]]

    def finding(self, name: str) -> quality.Finding:
        run = self.runs[name]
        result = pieces.collect(self.planned[name])
        ratio = (
            quality.ratio_to_joint(run, result, pieces.collect(self.checks[name]))
            if name in self.checks
            else None
        )
        return quality.Finding(name, run, result, ratio)

    def revision(self, name: str) -> str:
        """Return the revisions of the code that computed a run's pieces."""
        return ", ".join(sorted({piece.revision for piece in self.planned[name]}))
