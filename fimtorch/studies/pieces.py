"""Long runs as pieces. Each is saved atomically, so any process can finish what another began."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fimtorch.errors import InputError, InputWarning, NewerFormatError
from fimtorch.studies.results import Result
from fimtorch.studies.run import Run
from fimtorch.studies.settings import find_device

FOLDER = "pieces"


@dataclass(frozen=True)
class Piece:
    """Some consecutive results of a run, and the file that holds them."""

    run: Run
    first: int
    count: int
    path: Path

    def is_done(self) -> bool:
        """Whether the file is there and whole. A damaged one is solved again."""
        if not self.path.exists():
            return False
        try:
            Result.load(self.path)
        except NewerFormatError:
            raise
        except InputError as error:
            warnings.warn(f"{error}; solving that piece again", InputWarning, stacklevel=2)
            return False
        return True


def plan(run: Run, name: str, out: Path, size: int | None = None) -> list[Piece]:
    """Divide a run. `name` must be unique within `out`."""
    size, total = size or run.piece_size, len(run)
    spans = [(first, min(size, total - first)) for first in range(0, total, size)]
    return [Piece(run, first, count, out / FOLDER / f"{name}-{first}+{count}.npz") for first, count in spans]


def work(pieces: Iterable[Piece], device: str, advance: Callable[[int], object] | None = None) -> None:
    """Solve and save each piece. `advance` is told how many results each held."""
    for piece in pieces:
        piece.run.solve(piece.first, piece.count, find_device(device)).save(piece.path)
        if advance is not None:
            advance(piece.count)


def collect(pieces: Sequence[Piece]) -> Result:
    """A run's finished pieces as one result."""
    return Result.join([Result.load(piece.path) for piece in pieces])
