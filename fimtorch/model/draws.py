"""Random numbers that depend on a drop's key alone: not on its batch or its device.

Torch's and NumPy's generators are sequential, so they cannot serve an arbitrary set of drops in
one call. Here each number is a hash of the key, a stream name and the number's own indices. A
longer axis therefore extends a shorter one, and sweeps over sizes share their randomness.
"""

import math
import zlib

import torch
from jaxtyping import Complex, Float, Int64
from torch import Tensor

from fimtorch.model.tensors import phasor

MAX_SEED = 2**63 - 1
# The constants of SplitMix64, as signed integers.
MIX_FACTORS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
COUNTER_STEP = 0x9E3779B97F4A7C15 - 2**64


def _shift(x: Int64[Tensor, "*S"], bits: int) -> Int64[Tensor, "*S"]:
    return (x >> bits) & (2 ** (64 - bits) - 1)


def _mix(x: Int64[Tensor, "*S"]) -> Int64[Tensor, "*S"]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    x = (x ^ _shift(x, 30)) * MIX_FACTORS[0]
    x = (x ^ _shift(x, 27)) * MIX_FACTORS[1]
    return x ^ _shift(x, 31)


def _children(keys: Int64[Tensor, "*S"], count: int, first: int = 0) -> Int64[Tensor, "*S count"]:
    counter = torch.arange(first + 1, first + count + 1, device=keys.device)
    return _mix(keys[..., None] + counter * COUNTER_STEP)


def drop_keys(drops: int, seed: int, first: int = 0) -> Int64[Tensor, " B"]:
    """The keys of drops `first` to `first + drops - 1` of a seed."""
    return _children(_mix(torch.tensor(int(seed))), drops, first)


def subkeys(keys: Int64[Tensor, " B"], stream: str, *shape: int) -> Int64[Tensor, "B ..."]:
    """Independent keys, `shape` of them for each drop."""
    keys = _mix(keys ^ zlib.crc32(stream.encode()))
    for count in shape:
        keys = _children(keys, count)
    return keys


def uniform(keys: Int64[Tensor, " B"], stream: str, *shape: int) -> Float[Tensor, "B ..."]:
    """Draw numbers that are uniform on (0, 1), in double precision."""
    return (_shift(subkeys(keys, stream, *shape), 12).double() + 0.5) / 2**52


def circle(keys: Int64[Tensor, " B"], stream: str, *shape: int) -> Complex[Tensor, "B ..."]:
    """Draw complex numbers that are uniform on the unit circle."""
    return phasor(math.tau * uniform(keys, stream, *shape))


def complex_normal(keys: Int64[Tensor, " B"], stream: str, *shape: int) -> Complex[Tensor, "B ..."]:
    """Draw circularly symmetric complex Gaussian numbers, CN(0, 1)."""
    return (-uniform(keys, f"{stream} power", *shape).log()).sqrt() * circle(keys, stream, *shape)


def normal(keys: Int64[Tensor, " B"], stream: str, *shape: int) -> Float[Tensor, "B ..."]:
    """Draw standard normal numbers, N(0, 1)."""
    return torch.special.ndtri(uniform(keys, stream, *shape))
