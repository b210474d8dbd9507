"""Case files: a batch of problems in a `.npz` or `.mat`. docs/files.md gives the format."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError, check_integer, naming, warn_of_degrees
from fimtorch.files import check_version
from fimtorch.io.arrays import ArrayFile, inspect_arrays, write_arrays
from fimtorch.io.tensors import full_shape, require_arrays, to_scalar, to_tensor
from fimtorch.model import draws
from fimtorch.model.axes import AXES, match_axes
from fimtorch.model.channel import MatrixChannel, PathChannel
from fimtorch.model.problem import Problem

FORMAT_VERSION = 1
_ANGLES = ("in_azimuth", "in_elevation", "bs_angle", "out_azimuth", "out_elevation")
_PATHS = ("in_gain", "out_gain", *_ANGLES)
_SURFACE = ("ny", "nz", "d_max")
_MATRICES = ("G", "hr")
_LEVELS = ("power", "noise", "weights")
_ALWAYS = ("direct", *_LEVELS, "theta0", "format_version")


def load_case(path: str | PathLike[str], seed: int = 0) -> Problem:
    """Read and check a case file. `seed` draws what it leaves open: start phases and restarts."""
    check_integer("seed", seed, 0, draws.MAX_SEED)
    with naming(path):
        file = inspect_arrays(Path(path), (*_ALWAYS, *_PATHS, *_MATRICES))
        has_paths = all(name in file.shapes for name in _PATHS) or not any(
            name in file.shapes for name in _MATRICES
        )
        form = (*_PATHS, *_SURFACE) if has_paths else _MATRICES
        file = inspect_arrays(Path(path), (*_ALWAYS, *form, *["movable"] * has_paths))
        what = "a case file in path form (or give G and hr)" if has_paths else "a case file in matrix form"
        require_arrays(file, ("direct", *form, "power", "noise"), what)
        shapes = {
            name: full_shape(file, name) for name in file.shapes if name in AXES and name not in _LEVELS
        }
        sizes = match_axes(shapes)
        shapes |= {name: _level_shape(file, name, sizes) for name in _LEVELS if name in file.shapes}

        arrays = file.load()
        if "format_version" in arrays:
            check_version(Path(path), to_scalar("format_version", arrays["format_version"]), FORMAT_VERSION)
        tensors: dict[str, Any] = {
            name: to_tensor(name, arrays[name], shape) for name, shape in shapes.items()
        }
        given = {name: tensors.pop(name) for name in (*_LEVELS, "theta0") if name in tensors}
        surface = {name: to_scalar(name, arrays[name]) for name in _SURFACE if has_paths}
        channel = PathChannel(**tensors, **surface) if has_paths else MatrixChannel(**tensors)  # type: ignore[arg-type]
        problem = Problem(channel, keys=draws.drop_keys(sizes["B"], seed), **given)
        problem.check()
    warn_of_degrees(path, {name: tensors[name].abs().max().item() for name in _ANGLES if has_paths})
    return problem


def _level_shape(file: ArrayFile, name: str, sizes: dict[str, int]) -> tuple[int, ...]:
    """The shape of an array that may be a scalar, the same for all drops, or given per drop."""
    shape, full = file.shapes[name], tuple(sizes[axis] for axis in AXES[name])
    if math.prod(shape) == 1:
        return ()
    if shape == full[1:] or (name == "power" and shape in ((1, full[1]), (full[1], 1))):
        return full[1:]
    if full_shape(file, name) == full:
        return full
    raise InputError(
        f"{name}: found shape {list(shape)}, expected a scalar, {list(full[1:])} or {list(full)}"
    )


def load_start_phases(path: str | PathLike[str]) -> Complex[Tensor, "B N"]:
    """The array `theta0` of any `.npz` or `.mat`."""
    with naming(path):
        file = inspect_arrays(Path(path), ["theta0"])
        require_arrays(file, ("theta0",), "a file of start phases")
        match_axes({"theta0": full_shape(file, "theta0")})
        return to_tensor("theta0", file.load()["theta0"], full_shape(file, "theta0"))


def save_case(path: str | PathLike[str], problem: Problem) -> None:
    """Write a case file; the suffix picks `.npz` or `.mat`. `problem.hardware` is not stored."""
    arrays = {name: x.numpy(force=True) for name, x in problem.arrays().items() if name != "keys"}
    for name in ("power", "noise"):
        x = arrays[name]
        arrays[name] = x.flat[0] if (x == x.flat[0]).all() else x[0] if (x == x[0]).all() else x
    write_arrays(Path(path), arrays | problem.channel.settings | {"format_version": FORMAT_VERSION})
