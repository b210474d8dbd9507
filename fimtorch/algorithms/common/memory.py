"""Work that does not fit in memory is refused before it starts, or else explained."""

from collections.abc import Iterator
from contextlib import contextmanager

from fimtorch.errors import InputError
from fimtorch.model.capacity import capacity

BYTES_PER_ENTRY = {"compiled": 38, "torch": 55}  # measured with `joint` at N = 200,000 and 20 paths


class OutOfMemoryError(InputError):
    """An allocation failed, and fewer drops at once may fit."""


def how_many_fit(entries: int, engine: str) -> int:
    """Return how many pieces of work, each of `entries` complex numbers, fit in memory at once."""
    return capacity() // (entries * BYTES_PER_ENTRY[engine])


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn a failed allocation into an `OutOfMemoryError` that says which settings to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            x in str(error) for x in ("allocate memory", "out of memory")
        ):
            raise
        advice = "take fewer elements or paths, or fewer drops at once with solver.chunk and piece_drops"
        raise OutOfMemoryError(f"out of memory; {advice}") from None
