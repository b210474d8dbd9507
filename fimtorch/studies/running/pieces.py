"""Long runs as pieces. Each is saved atomically, so any process can finish what another began.

A piece is named IDENTITY-REVISION-KEPT-FIRST+COUNT: a hash of all that determines its numbers, a
hash of the code that computed them, and whether it keeps the history (h) and the designs (d).
"""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from fimtorch.errors import InputError, InputWarning, NewerFormatError
from fimtorch.revision import carried_over
from fimtorch.studies.running.devices import pick_device
from fimtorch.studies.running.results import Result
from fimtorch.studies.running.run import Run

FOLDER = "pieces"
UNRECORDED = "v1"  # the revision of pieces from a folder of format version 1
_NAME = re.compile(r"(\w+)-(\w+)-r(h?d?)-(\d+)\+(\d+)\.npz")


@dataclass(frozen=True)
class Piece:
    """Some consecutive results of a run, and the file that holds them, perhaps with later ones."""

    run: Run
    first: int
    count: int
    path: Path

    @property
    def revision(self) -> str:
        return self.path.name.split("-")[1]


def file_name(run: Run, revision: str, span: str) -> str:
    return f"{run.digest}-{revision}-r{'h' * run.history}{'d' * run.designs}-{span}.npz"


def _accepted(run: Run) -> tuple[str, ...]:
    return run.revision, UNRECORDED, *carried_over(run.solver, run.revision)


def _is_whole(path: Path) -> bool:
    try:
        Result.load(path)
    except NewerFormatError:
        raise
    except InputError as error:
        warnings.warn(f"{error}; solving that piece again", InputWarning, stacklevel=2)
        path.unlink(missing_ok=True)
        return False
    return True


class Store:
    """The pieces in a folder, and those that this process has planned."""

    def __init__(self, out: Path, size: int | None) -> None:
        self.folder = out / FOLDER
        self.size = size
        self.missing: dict[Path, Piece] = {}
        self.outdated = False  # whether a piece is solved again because the code has changed
        self._names: dict[str, list[re.Match[str]]] = {}
        for path in sorted(self.folder.glob("*.npz")):
            self._note(path.name)

    def _note(self, name: str) -> None:
        if match := _NAME.fullmatch(name):
            self._names.setdefault(match[1], []).append(match)

    def _usable(self, run: Run, total: int) -> dict[int, tuple[int, Path]]:
        """Return, by its first result, each longest piece that holds all that the run keeps."""
        usable: dict[int, tuple[int, Path]] = {}
        for match in self._names.get(run.digest, []):
            _, revision, kept = match.groups()[:3]
            first, count = map(int, match.groups()[3:])
            path = self.folder / match[0]
            # A history is summed over a piece's drops, so it cannot be cut.
            fits = (not run.history or ("h" in kept and first + count <= total)) and (
                not run.designs or "d" in kept
            )
            longer = first < total and count > usable.get(first, (0,))[0]
            if (
                revision in _accepted(run)
                and fits
                and longer
                and (path in self.missing or (path.exists() and _is_whole(path)))
            ):
                usable[first] = count, path
        return usable

    def plan(self, run: Run, total: int | None = None) -> list[Piece]:
        """Return the pieces of a run's first `total` results. New ones join `missing`."""
        total = len(run) if total is None else total
        usable = self._usable(run, total)
        pieces = []
        first = 0
        while first < total:
            if first in usable:
                count, path = usable[first]
                pieces.append(Piece(run, first, min(count, total - first), path))
            else:
                count = min(
                    self.size or run.piece_size, min([total, *(n for n in usable if n > first)]) - first
                )
                path = self.folder / file_name(run, run.revision, f"{first}+{count}")
                pieces.append(self.missing.setdefault(path, Piece(run, first, count, path)))
                self.outdated |= any(m[2] not in _accepted(run) for m in self._names.get(run.digest, []))
                self._note(path.name)
            first += count
        return pieces


def work(pieces: Iterable[Piece], device: str, advance: Callable[[int], object] | None = None) -> None:
    """Solve and save each piece. `advance` is told how many results each held."""
    announced = set()
    for piece in pieces:
        run = piece.run
        # A cluster's worker has read the files and the code anew, maybe long after the job was queued.
        if not piece.path.name.startswith(f"{run.digest}-{run.revision}-"):
            what = (
                "the code"
                if piece.path.name.startswith(run.digest)
                else f"an input file ({', '.join(run.files)})"
            )
            raise InputError(f"{what} changed after the job was submitted")
        if (choice := pick_device(device, run)) not in announced and device == "auto":
            announced.add(choice)
            tqdm.write(str(choice))
        run.solve(piece.first, piece.count, choice.device).save(piece.path)
        if advance is not None:
            advance(piece.count)


def collect(pieces: Sequence[Piece]) -> Result:
    """Load a run's finished pieces, and join them into one result."""
    return Result.join([Result.load(piece.path).head(piece.count) for piece in pieces])
