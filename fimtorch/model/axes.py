"""The named axes of a problem's arrays, their size limits, and the checks that follow from them."""

import math
from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Bool
from torch import Tensor

from fimtorch.errors import InputError

AXES = {
    "direct": "BLLKM",
    "in_gain": "BLQ",
    "in_azimuth": "BLQ",
    "in_elevation": "BLQ",
    "bs_angle": "BLQ",
    "out_gain": "BLKP",
    "out_azimuth": "BLKP",
    "out_elevation": "BLKP",
    "tx_gain": "BLLKP",
    "tx_azimuth": "BLLKP",
    "tx_elevation": "BLLKP",
    "movable": "BN",
    "G": "BLNM",
    "hr": "BLKN",
    "sounded": "BTLLKM",
    "sounding_theta": "BTN",
    "sounding_d": "BTN",
    "sounding_noise": "BLK",
    "power": "BL",
    "noise": "BLK",
    "weights": "BLK",
    "theta0": "BN",
    "keys": "B",
    "W": "BLKM",
    "theta": "BN",
    "d": "BN",
    "wsr": "B",
    "rates": "BLK",
    "iterations": "B",
    "converged": "B",
    "value": "B",
    "feasible": "B",
    "stop": "B",
}
# The arrays of spherical waves and beam squint. A channel of one's own may use these names in its own way.
PHYSICS_AXES = {
    "in_range": "BLQ",
    "bs_range": "BLQ",
    "out_range": "BLKP",
    "tx_range": "BLLKP",
    "frequency": "B",
}
ALL_AXES = AXES | PHYSICS_AXES
LIMITS = {"B": 10**7, "L": 64, "K": 256, "M": 1024, "N": 10**6, "P": 4096, "Q": 4096, "R": 64, "T": 2**14}
LIMITS["D"] = 3 * LIMITS["N"]
PER_ANTENNA = ("direct", "hr", "out_gain", "tx_gain", "sounded")  # in a file, with an axis R before the last
PER_USER = (
    "out_azimuth",
    "out_elevation",
    "tx_azimuth",
    "tx_elevation",
    "out_range",
    "tx_range",
)  # its antennas share these
MAX_DROP_ENTRIES = 2 * 10**8
MAX_RANGE = 1000.0  # of d_max, in wavelengths
SPACING = 0.5  # between neighbouring elements, in wavelengths
SPACING_RANGE = (0.01, 100.0)


def match_axes(shapes: Mapping[str, Sequence[int]], known: Mapping[str, int] | None = None) -> dict[str, int]:
    """Check that the named arrays agree on every axis, and return the axes' lengths."""
    sizes = dict(known or {})
    for name, shape in shapes.items():
        axes = AXES[name]
        if name in ("d", "sounding_d") and "D" in sizes:  # a scene's d has a length of its own
            axes = axes.replace("N", "D")
        before = len(sizes)
        if len(shape) != len(axes) or tuple(map(sizes.setdefault, axes, shape)) != tuple(shape):
            fixed = list(sizes)[:before]
            expected = ", ".join(f"{axis}={sizes[axis]}" if axis in fixed else axis for axis in axes)
            raise InputError(f"{name}: found shape {list(shape)}, expected [{expected}]")
        for axis in axes:
            if not 1 <= sizes[axis] <= LIMITS[axis]:
                raise InputError(f"{name}: found {axis} = {sizes[axis]:,}, expected 1 to {LIMITS[axis]:,}")
    return sizes


def filler(name: str) -> float:
    """Return the entry that pads an array with silent paths or receivers."""
    return math.inf if name in PHYSICS_AXES else 0.0


def drop_entries(sizes: Mapping[str, int]) -> int:
    """About how many complex numbers one drop needs while it is solved."""
    cells, users = sizes["L"], sizes["L"] * sizes["K"]
    paths = users * sizes.get("P", 1) + cells * sizes.get("Q", sizes["M"])
    return paths * sizes["N"] + cells * (users + sizes["M"]) * (sizes["K"] + sizes["M"])


def check_drop_size(sizes: Mapping[str, int]) -> None:
    """Refuse sizes at which a single drop would not fit in memory."""
    if drop_entries(sizes) > MAX_DROP_ENTRIES:
        found = ", ".join(f"{axis}={n}" for axis, n in sizes.items() if axis != "B")
        raise InputError(
            f"one drop with {found} needs {drop_entries(sizes):,} entries; the limit is {MAX_DROP_ENTRIES:,}"
        )


def require(name: str, values: Tensor, good: Bool[Tensor, "..."], expected: str) -> None:
    """Raise an `InputError` that names the first entry of `values` where `good` is false."""
    if not good.all():
        index = torch.nonzero(~good)[0].tolist()
        place = f" at index {index}" if values.numel() > 1 else ""
        raise InputError(f"{name}: found {values[tuple(index)].item():g}{place}, expected {expected}")
