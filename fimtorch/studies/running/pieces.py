"""Long runs as pieces. Each is saved atomically, so any process can finish what another began.

A piece is named IDENTITY-REVISION-KEPT-FIRST+COUNT: a hash of all that determines its numbers, a
hash of the code that computed them, and whether it keeps the history (h) and the designs (d).
"""

import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from tqdm import tqdm

from fimtorch.algorithms.common.memory import OutOfMemoryError, explaining_memory
from fimtorch.errors import InputError, InputWarning, NewerFormatError
from fimtorch.revision import carried_over
from fimtorch.studies.running.devices import pick_device, results_at_once
from fimtorch.studies.running.results import Result
from fimtorch.studies.running.run import Run

FOLDER = "pieces"
CALL_SECONDS = 60.0  # of a call that solves several pieces, and so about what an interrupt loses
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
    for run, group in itertools.groupby(pieces, lambda piece: piece.run):
        own = list(group)
        name = own[0].path.name
        # A cluster's worker has read the files and the code anew, maybe long after the job was queued.
        if not name.startswith(f"{run.digest}-{run.revision}-"):
            what = "the code" if name.startswith(run.digest) else f"an input file ({', '.join(run.files)})"
            raise InputError(f"{what} changed after the job was submitted")
        if (choice := pick_device(device, run)) not in announced and device == "auto":
            announced.add(choice)
            tqdm.write(str(choice))
        for piece in _solve_and_save(run, own, choice.device):
            if advance is not None:
                advance(piece.count)


def _solve_and_save(run: Run, pieces: list[Piece], device: torch.device) -> Iterator[Piece]:
    """Yield each piece of a run once it is saved. A GPU solves several in one call.

    The first call takes one piece. Each later call takes what should need `CALL_SECONDS`, or twice the first
    call's time if that is longer. A call that runs out of memory is tried again with half as much.
    """
    within_memory = results_at_once(run, device)
    within_time = allowed_seconds = 0.0
    while pieces:
        batch = _leading(pieces, min(within_memory, within_time))
        counts = [piece.count for piece in batch]
        try:
            with explaining_memory():
                results = run.solve(batch[0].first, counts, device)
        except OutOfMemoryError:
            if len(batch) == 1:
                raise
            within_memory = sum(counts) // 2
            continue
        seconds = max(sum(result.seconds for result in results), 1e-3)
        allowed_seconds = allowed_seconds or max(CALL_SECONDS, 2 * seconds)
        within_time = sum(counts) * (allowed_seconds / seconds)
        for piece, result in zip(batch, results, strict=True):
            result.save(piece.path)
            yield piece
        pieces = pieces[len(batch) :]


def _leading(pieces: Sequence[Piece], most: float) -> list[Piece]:
    """Return the first piece, and those that follow it without a gap while all hold up to `most` results."""
    batch = [pieces[0]]
    for before, piece in itertools.pairwise(pieces):
        if piece.first != before.first + before.count or piece.first + piece.count - batch[0].first > most:
            break
        batch.append(piece)
    return batch


def collect(pieces: Sequence[Piece]) -> Result:
    """Load a run's finished pieces, and join them into one result."""
    return Result.join([Result.load(piece.path).head(piece.count) for piece in pieces])
