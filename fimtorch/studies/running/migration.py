"""Folders of format version 1, whose pieces are named by their place in the run."""

import ast
from collections.abc import Iterator
from pathlib import Path

from fimtorch.errors import InputError
from fimtorch.studies.config.composition import Settings
from fimtorch.studies.running import pieces
from fimtorch.studies.running.run import Run
from fimtorch.studies.study import parse_study


def rename_pieces(out: Path, before: Settings, settings: Settings) -> None:
    """Give the pieces their present names. `before` is the stored identity, which `settings` match."""
    for name, run in _runs(before, settings):
        for path in sorted((out / pieces.FOLDER).iterdir() if (out / pieces.FOLDER).is_dir() else ()):
            if path.suffix == ".npz" and path.stem.rpartition("-")[0] == name:
                new = path.with_name(pieces.file_name(run, pieces.UNRECORDED, path.stem.rpartition("-")[2]))
                if not new.exists():
                    path.rename(new)


def _runs(before: Settings, settings: Settings) -> Iterator[tuple[str, Run]]:
    """Yield each run of a stored folder, with the name that its pieces had in version 1.

    Each study is rebuilt from the definition that the folder stores, so its file may have changed.
    """
    if before["study"] is None:
        yield from ((scheme, Run(settings, scheme, True, True)) for scheme in before["schemes"])
        return
    for name, definition in before["definition"].items():
        try:
            study = parse_study(name, ast.literal_eval(definition))
            points = study.points(settings, before["schemes"])
        except (InputError, ValueError):  # a setting that had no effect then
            continue
        for point in points:
            # Changes to the scenario did not reach a file that the study itself named.
            misread = point.run.settings["channels"] != settings["channels"] and point.rerouted
            if not misread and before["files"].get(point.name, {}) == point.run.files:
                yield point.name, point.run
