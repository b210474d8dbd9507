"""Solution files. docs/files.md gives the format."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from fimtorch.errors import InputError, check_integer, naming
from fimtorch.files import check_version
from fimtorch.io.antennas import antennas_in, shape_per_user
from fimtorch.io.arrays import ArrayFile, inspect_arrays, names_in, write_arrays
from fimtorch.io.scene import design_arrays, design_in, holds_scene
from fimtorch.io.tensors import match_file_axes, require_arrays, to_scalar, to_tensor
from fimtorch.model.groups import Groups
from fimtorch.model.solution import Solution
from fimtorch.model.variables import PREFIX, prefixed

FORMAT_VERSION = 4  # for variables of a user's own
SCENE_VERSION = 3  # for scenes and common streams; `user_antennas` takes 2, and any other solution 1
_DESIGN = ("W", "theta", "d")
ARRAYS = (*_DESIGN, "wsr", "rates", "iterations", "converged")
OPTIONAL = ("value", "feasible", "stop")  # a file without them holds a sum rate


def save_solution(path: str | PathLike[str], solution: Solution) -> None:
    """Write a solution, without its history; the suffix picks `.npz` or `.mat`.

    Examples:
        >>> fimtorch.save_solution("fim.mat", best)
    """
    arrays = {name: getattr(solution, name).numpy(force=True) for name in (*ARRAYS, *OPTIONAL)}
    groups = {"group_size": solution.group_size} if solution.group_size > 1 else {}
    version = (
        {"user_antennas": solution.W.shape[3], "format_version": 2}
        if solution.W.ndim == 5
        else {"format_version": 1}
    )
    if not solution.layout and (extra := solution.W.shape[2] - solution.rates.shape[2]) > 0:
        version |= {"common_streams": extra, "format_version": SCENE_VERSION}
    if solution.layout:
        arrays = {name: x for name, x in arrays.items() if name not in _DESIGN} | {
            "rates": arrays["rates"][:, 0]
        }
        arrays |= design_arrays(solution.layout, solution.W, solution.theta, solution.d)
        version = {"format_version": SCENE_VERSION}
    if solution.variables:
        arrays |= {name: x.numpy(force=True) for name, x in prefixed(solution.variables).items()}
        version["format_version"] = FORMAT_VERSION
    write_arrays(Path(path), {**arrays, **groups, **version})


def load_solution(path: str | PathLike[str]) -> Solution:
    """Read and check a solution file.

    Examples:
        >>> fimtorch.save_solution("fim.npz", best)
        >>> fimtorch.load_solution("fim.npz").d.equal(best.d)
        True
    """
    with naming(path):
        file = inspect_arrays(
            Path(path), (*ARRAYS, *OPTIONAL, "group_size", "common_streams", "format_version")
        )
        of_scene = "W" not in file.shapes and holds_scene(Path(path))
        require_arrays(file, (*ARRAYS[len(_DESIGN) * of_scene :], "format_version"), "a solution file")
        arrays = file.load()
        version = to_scalar("format_version", arrays["format_version"])
        check_version(Path(path), version, FORMAT_VERSION)
        layout, design = design_in(Path(path)) if of_scene else (None, {})
        if layout:
            file = replace(file, shapes=file.shapes | {"rates": (len(design["W"]), 1, len(layout.users))})
            if arrays["rates"].size != len(design["W"]) * len(layout.users):
                raise InputError(f"rates: found shape {list(arrays['rates'].shape)}, expected [B, users]")
        antennas = antennas_in(file)
        shapes = {
            name: shape_per_user(file, name, antennas) for name in file.shapes if name in (*ARRAYS, *OPTIONAL)
        }
        groups = Groups(to_scalar("group_size", arrays["group_size"]) if "group_size" in arrays else 1)  # type: ignore[arg-type]
        extra = to_scalar("common_streams", arrays["common_streams"]) if "common_streams" in arrays else 0
        check_integer("common_streams", extra, 0)
        private = (
            {"W": (*shapes["W"][:2], shapes["W"][2] - int(extra), shapes["W"][3])}
            if "W" in shapes and extra
            else {}
        )
        drops = match_file_axes(file, shapes | private)["B"]
        groups.check_count(drops)
        if antennas is not None and antennas > 1:
            shapes["W"] = (*shapes["W"][:3], antennas, shapes["W"][3])
        kinds = {
            "iterations": torch.int64,
            "stop": torch.int64,
            "converged": torch.bool,
            "feasible": torch.bool,
        }
        return Solution(
            **design,
            **{
                name: to_tensor(name, arrays[name], shape).to(kinds.get(name))
                for name, shape in shapes.items()
            },
        ).described(groups.size, layout, _variables_in(file, drops) if version >= FORMAT_VERSION else {})


def _variables_in(file: ArrayFile, drops: int) -> dict[str, Tensor]:
    """Read the values of a user's own variables. From MATLAB, one number for each drop has the shape [B]."""
    values = {}
    own = inspect_arrays(file.path, [name for name in names_in(file) if name.startswith(PREFIX)])
    for name, x in own.load().items():
        shape = (drops,) if file.from_matlab and x.size == drops == max(x.shape, default=1) else x.shape
        if shape[:1] != (drops,):
            raise InputError(f"{name}: found shape {list(x.shape)}, expected the B={drops} drops first")
        values[name.removeprefix(PREFIX)] = to_tensor(name, x, shape)
    return values
