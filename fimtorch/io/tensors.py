"""From a file's arrays to tensors of the expected rank and type."""

import math

import numpy as np
import torch
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array, ArrayFile
from fimtorch.model.axes import AXES
from fimtorch.model.channel import COMPLEX_ARRAYS


def full_shape(file: ArrayFile, name: str) -> tuple[int, ...]:
    """An array's shape, with the trailing axes of length 1 that MATLAB drops or adds put right."""
    shape, rank = file.shapes[name], len(AXES[name])
    if not file.from_matlab:
        return shape
    if rank == 1 and math.prod(shape) == max(shape, default=1):
        return (math.prod(shape),)
    return shape + (1,) * (rank - len(shape))


def to_tensor(name: str, array: Array, shape: tuple[int, ...]) -> Tensor:
    """In double precision, complex if the model's array is."""
    if name not in COMPLEX_ARRAYS and array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{name}: found complex numbers, expected real ones")
        array = array.real
    dtype = np.complex128 if name in COMPLEX_ARRAYS else np.float64
    return torch.from_numpy(np.ascontiguousarray(array, dtype)).reshape(shape)


def to_scalar(name: str, array: Array) -> float | int:
    """A number from an array with one entry; an int if it is whole."""
    if array.size != 1:
        raise InputError(f"{name}: found shape {list(array.shape)}, expected a scalar")
    value = to_tensor(name, array, ()).item()
    return int(value) if float(value).is_integer() else value


def require_arrays(file: ArrayFile, names: tuple[str, ...], what: str) -> None:
    """Name the arrays that are missing."""
    if missing := [name for name in names if name not in file.shapes]:
        hint = "; to save a struct's fields, use save -struct" if file.from_matlab and not file.shapes else ""
        raise InputError(f"missing {', '.join(missing)}, expected in {what}{hint}")
