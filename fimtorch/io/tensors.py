"""The conversion of a file's arrays to tensors of the expected rank and type."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array, ArrayFile, Shapes
from fimtorch.model.axes import ALL_AXES, AXES, match_axes
from fimtorch.model.channel_base import COMPLEX_ARRAYS


def full_shape(file: ArrayFile, name: str) -> tuple[int, ...]:
    """Return an array's shape, with the trailing axes of length 1 that MATLAB drops or adds put right."""
    shape = file.shapes[name]
    rank = len(ALL_AXES[name])
    if not file.from_matlab:
        return shape
    if rank == 1 and math.prod(shape) == max(shape, default=1):
        return (math.prod(shape),)
    return shape + (1,) * (rank - len(shape))


def match_file_axes(file: ArrayFile, shapes: Shapes) -> dict[str, int]:
    """Call `match_axes`, and if the arrays have the drops last, say in the error how to mend them."""
    try:
        return match_axes(shapes)
    except InputError:
        if not (names := _with_drops_last(shapes)):
            raise
    expected = (
        f"{names[0]}: found shape {list(file.shapes[names[0]])}, expected [{', '.join(AXES[names[0]])}]"
    )
    raise InputError(f"{expected}; {drops_first(file, names)}")


def _with_drops_last(shapes: Shapes) -> tuple[str, ...]:
    """Return the most arrays whose last axis, if it came first, would make all shapes agree."""
    for count in range(len(shapes), 0, -1):
        for names in itertools.combinations(shapes, count):
            with contextlib.suppress(InputError):
                match_axes(shapes | {name: (*shapes[name][-1:], *shapes[name][:-1]) for name in names})
                return names
    return ()


def drops_first(file: ArrayFile, names: Iterable[str], ranks: Mapping[str, int] | None = None) -> str:
    """Return the statements that move the drops from the last axis to the first."""

    def mend(name: str) -> str:
        rank = ranks[name] if ranks else len(AXES[name])
        order = " ".join(map(str, (rank, *range(1, rank))))
        return f"permute({name}, [{order}])" if file.from_matlab else f"np.moveaxis({name}, -1, 0)"

    return "the drops seem to be last: " + "; ".join(
        f"{name} = {mend(name)}" for name in names if len(AXES[name]) > 1
    )


def to_tensor(name: str, array: Array, shape: tuple[int, ...]) -> Tensor:
    """Convert an array to a tensor in double precision, complex if the model's array is."""
    if name == "keys":
        if array.dtype.kind not in "iu":
            raise InputError(f"keys: found type {array.dtype}, expected 64-bit integers")
        return torch.from_numpy(np.ascontiguousarray(array, np.int64)).reshape(shape)
    if name not in COMPLEX_ARRAYS and array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{name}: found complex numbers, expected real ones")
        array = array.real
    dtype = np.complex128 if name in COMPLEX_ARRAYS else np.float64
    return torch.from_numpy(np.ascontiguousarray(array, dtype)).reshape(shape)


def to_scalar(name: str, array: Array) -> float | int:
    """Return the only entry of an array, as an int if it is whole."""
    if array.size != 1:
        raise InputError(f"{name}: found shape {list(array.shape)}, expected a scalar")
    value = to_tensor(name, array, ()).item()
    return int(value) if float(value).is_integer() else value


def require_arrays(file: ArrayFile, names: tuple[str, ...], what: str) -> None:
    """Refuse a file that lacks any of these arrays, and name the missing ones."""
    if missing := [name for name in names if name not in file.shapes]:
        hint = "; to save a struct's fields, use save -struct" if file.from_matlab and not file.shapes else ""
        raise InputError(f"missing {', '.join(missing)}, expected in {what}{hint}")
