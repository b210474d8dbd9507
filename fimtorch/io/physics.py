"""The arrays of a case file that state mutual coupling, spherical waves and beam squint.

Before format version 6 their names were free for the user's own arrays.
"""

import contextlib
from pathlib import Path
from typing import Any

from fimtorch.errors import InputError, warn
from fimtorch.io.antennas import to_channel
from fimtorch.io.arrays import inspect_arrays, names_in, read_string
from fimtorch.io.tensors import full_shape, to_scalar, to_tensor
from fimtorch.model.axes import PHYSICS_AXES
from fimtorch.model.channel_base import FREQUENCY_RANGE, Channel
from fimtorch.model.physics.coupling import KEYS as COUPLING_KEYS

PHYSICS_VERSION = 6
PHYSICS_NAMES = (*PHYSICS_AXES, *COUPLING_KEYS)


def has_frequency_ratios(path: Path, drops: int) -> bool:
    """Return whether the file's `frequency` could be each drop's over the carrier."""
    with contextlib.suppress(InputError, KeyError):
        file = inspect_arrays(path, ["frequency"])
        if full_shape(file, "frequency") == (drops,):
            x = to_tensor("frequency", file.load()["frequency"], (drops,))
            return x.equal(x.clamp(*FREQUENCY_RANGE))
    return False


def _is_text(path: Path, name: str) -> bool:
    with contextlib.suppress(InputError):
        return bool(read_string(path, name))
    return False


def with_physics(channel: Channel, path: Path, version: float | None, antennas: int) -> Channel:
    """Give a file's channel the physics that the file states, and warn of any that it cannot take.

    A file with no version is taken at its word on coupling and ranges. Its `frequency` may be in GHz.
    """
    stated = set(names_in(inspect_arrays(path, ()))).intersection(PHYSICS_NAMES)
    is_current = version is not None and version >= PHYSICS_VERSION
    if not is_current:
        stated -= set() if "coupling" in stated else set(COUPLING_KEYS)
        stated -= set() if has_frequency_ratios(path, channel.sizes["B"]) else {"frequency"}
        if "coupling" in stated and not _is_text(path, "coupling"):
            warn(f"{path}: coupling: is not read, since it is not the text isotropic or dipole")
            stated -= set(COUPLING_KEYS)
    usable = stated & {*channel.optional_arrays, *COUPLING_KEYS} if channel.optional_arrays else set()
    read = usable if is_current else usable - {"frequency"} if version is None else set()
    for name in sorted(stated - read):
        why = f"it needs format_version = {PHYSICS_VERSION}"
        why = why if name in usable else "this form of channel has no use for it"
        warn(f"{path}: {name}: is not read, since {why}")

    file = inspect_arrays(path, sorted(read - {"coupling"}))
    sizes = channel.sizes | {"K": channel.sizes["K"] // antennas}
    shapes = {name: tuple(sizes[axis] for axis in PHYSICS_AXES[name]) for name in read & PHYSICS_AXES.keys()}
    for name, shape in shapes.items():
        if full_shape(file, name) != shape:
            expected = ", ".join(f"{axis}={sizes[axis]}" for axis in PHYSICS_AXES[name])
            raise InputError(f"{name}: found shape {list(file.shapes[name])}, expected [{expected}]")
    given: dict[str, Any] = {
        name: to_channel(name, to_tensor(name, x, shapes[name]), antennas)
        if name in shapes
        else to_scalar(name, x)
        for name, x in file.load().items()
    }
    if given.get("structural") in (0, 1):
        given["structural"] = bool(given["structural"])
    if "coupling" in read:
        given["coupling"] = read_string(path, "coupling")
    return channel.replace(**given) if given else channel
