"""Users with R antennas: a file gives those an axis of their own, and a channel R receivers in a row."""

from torch import Tensor

from fimtorch.errors import InputError, check_integer
from fimtorch.io.arrays import ArrayFile, inspect_arrays
from fimtorch.io.tensors import full_shape, to_scalar
from fimtorch.model.axes import AXES, LIMITS, PER_ANTENNA, PER_USER


def antennas_in(file: ArrayFile) -> int | None:
    """Return the file's `user_antennas`, or None if it does not say, and so has no axis of antennas."""
    found = inspect_arrays(file.path, ["user_antennas"]).load()
    if not found:
        for name, shape in file.shapes.items():
            if name in PER_ANTENNA and len(shape) == len(AXES[name]) + 1:
                raise InputError(
                    f"{name}: found shape {list(shape)}, expected [{', '.join(AXES[name])}];"
                    " an axis of antennas needs the scalar user_antennas beside it"
                )
        return None
    antennas = to_scalar("user_antennas", found["user_antennas"])
    check_integer("user_antennas", antennas, 1, LIMITS["R"])
    return int(antennas)


def shape_per_user(file: ArrayFile, name: str, antennas: int | None) -> tuple[int, ...]:
    """Return an array's shape as `full_shape` does, without the axis R."""
    if antennas is None or name not in (*PER_ANTENNA, "W"):
        return full_shape(file, name)
    shape = file.shapes[name]
    axes = AXES[name]
    shape += (1,) * (len(axes) + 1 - len(shape)) * file.from_matlab
    if len(shape) != len(axes) + 1 or shape[-2] != antennas:
        raise InputError(
            f"{name}: found shape {list(file.shapes[name])}, expected {with_antennas(name, antennas)}"
        )
    return (*shape[:-2], shape[-1])


def with_antennas(name: str, antennas: int) -> str:
    return f"[{', '.join([*AXES[name][:-1], f'R={antennas}', AXES[name][-1]])}]"


def stored_shape(name: str, shape: tuple[int, ...], antennas: int) -> tuple[int, ...]:
    """Return the shape of an array that has `shape` per user, once each user's antennas are in a row."""
    return (*shape[:-2], shape[-2] * antennas, shape[-1]) if name in PER_ANTENNA else shape


def to_channel(name: str, x: Tensor, antennas: int) -> Tensor:
    if name == "sounding_noise" and x.ndim:
        return x.repeat_interleave(antennas, -1)
    return x.repeat_interleave(antennas, -2) if name in PER_USER and antennas > 1 else x


def to_file(name: str, x: Tensor, antennas: int) -> Tensor:
    if antennas > 1 and name in PER_ANTENNA:
        return x.unflatten(-2, (-1, antennas))
    if name == "sounding_noise":
        return x[..., ::antennas]
    return x[..., ::antennas, :] if name in PER_USER else x
