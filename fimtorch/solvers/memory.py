"""Work that does not fit in memory is refused before it starts, or else explained."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fimtorch.errors import InputError

BYTES_PER_ENTRY = {"compiled": 38, "torch": 55}  # measured with `joint` at N = 200,000 and 20 paths
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[Path]:
    """The files that may hold one. A batch job's own group, and each group above it, can set a limit."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text(encoding="utf-8").splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


@functools.cache
def capacity() -> int:
    """The bytes that this machine, container or batch job has. Windows does not say."""
    limits = [2**62]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _cgroup_limits():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text(encoding="ascii")))
    return min(limits)


def how_many_fit(entries: int, engine: str) -> int:
    """Pieces of work of this size, side by side."""
    return capacity() // (entries * BYTES_PER_ENTRY[engine])


@contextmanager
def explaining_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            x in str(error) for x in ("allocate memory", "out of memory")
        ):
            raise
        advice = "take fewer elements or paths, or fewer drops at once with solver.chunk and piece_drops"
        raise InputError(f"out of memory; {advice}") from None
