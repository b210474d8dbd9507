"""How much memory there is, and the refusal of arrays that need more."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fimtorch.errors import InputError

COMPLEX_BYTES = 16
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[Path]:
    """Yield the cgroup files that may hold a memory limit.

    A batch job's own group, and each group above it, can set one.
    """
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
    """Return the memory of this machine, container or batch job in bytes. Windows reports no limit."""
    limits = [2**62]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _cgroup_limits():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text(encoding="ascii")))
    return min(limits)


def check_memory(what: str, entries: int, advice: str) -> None:
    """Refuse this many complex numbers before they are allocated, if the machine cannot hold them."""
    if (needed := entries * COMPLEX_BYTES) > capacity():
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB, and this machine has"
            f" {capacity() / 1e9:.1f} GB of memory; {advice}"
        )
