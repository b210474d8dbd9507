"""The random numbers of `model.draws`, one at a time."""

import math
import zlib
from typing import Any

import numpy as np

from fimtorch.kernels.language.functions import minimum
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.model.draws import COUNTER_STEP, MIX_FACTORS

_FIRST, _SECOND, _STEP = (np.uint64(x % 2**64) for x in (*MIX_FACTORS, COUNTER_STEP))
START, PHASES, SHAPE, POWERS, LEVELS = (
    zlib.crc32(name.encode()) for name in ("start", "phases", "shape", "powers", "levels")
)


@kernel
def _mix(key: int | np.uint64) -> Any:
    x = np.uint64(key)
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return np.int64(x ^ (x >> np.uint64(31)))


@inline
def stream(key: int, name: int) -> int:
    """Return the key of one of a drop's random streams."""
    return _mix(key ^ name)


@inline
def child(key: int, index: int) -> int:
    """Return the key at `index` along the next axis."""
    return _mix(np.uint64(key) + np.uint64(index + 1) * _STEP)


@inline
def uniform(key: int) -> float:
    """Return the key's uniform number on (0, 1)."""
    return (np.int64(np.uint64(key) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def normal(key: int) -> float:
    """Return the key's N(0, 1) number, by Newton's method on the logarithm of the tail, which is concave."""
    chance = uniform(key)
    target = math.log(minimum(chance, 1 - chance))
    x = 0.0
    for _ in range(12):
        tail = math.erfc(x / math.sqrt(2)) / 2
        x += (math.log(tail) - target) * tail * math.sqrt(math.tau) * math.exp(x * x / 2)
    return x if chance > 0.5 else -x
