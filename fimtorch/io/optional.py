"""The optional arrays of every form of case file: hardware limits, groups and data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array, inspect_arrays, names_in
from fimtorch.io.tensors import to_scalar
from fimtorch.model import draws
from fimtorch.model.groups import Groups
from fimtorch.model.problem import Problem

HARDWARE = ("phase_bits", "shape_levels", "max_slope")
GROUPS = {
    "group_size": "size",
    "group_shares_theta": "share_theta",
    "group_pooled": "pooled",
    "group_predicted": "predicted",
    "group_subcarriers": "subcarriers",
}
DATA = "data__"  # begins the name of each array of `Problem.data`


def in_groups(problem: Problem, arrays: Mapping[str, Array]) -> Problem:
    """Return the problem with the groups that a file's arrays state."""
    groups: dict[str, Any] = {
        x: to_scalar(name, arrays[name]) for name, x in GROUPS.items() if name in arrays
    }
    if groups and "size" not in groups:
        raise InputError(f"missing group_size, expected beside {', '.join(arrays.keys() & GROUPS)}")
    return problem.replace(groups=Groups(**groups)) if groups else problem


def is_data(name: str) -> bool:
    return name.startswith(DATA) and name.count("__") == 1


def data_in(path: Path, drops: int) -> dict[str, Tensor]:
    """Read the file's `data` arrays. MATLAB has no vectors, so a row or column over the drops is one."""
    file = inspect_arrays(path, list(filter(is_data, names_in(inspect_arrays(path, ())))))
    data = {}
    for name, x in file.load().items():
        x = x.reshape(-1) if file.from_matlab and x.shape in ((drops, 1), (1, drops)) else x
        kind = {"f": np.float64, "c": np.complex128, "b": np.bool_}.get(x.dtype.kind, np.int64)
        data[name.removeprefix(DATA)] = torch.from_numpy(np.array(x, kind, order="C"))
    return data


def optional_arrays(problem: Problem) -> dict[str, ArrayLike]:
    """Return the problem's hardware limits, keys, groups and data, where they differ from the defaults."""
    arrays: dict[str, ArrayLike] = {name: x for name, x in vars(problem.hardware).items() if x is not None}
    if not torch.equal(problem.keys.cpu(), problem.groups.of_reference(draws.drop_keys(len(problem), 0))):
        arrays["keys"] = problem.keys.numpy(force=True)
    if problem.groups:
        arrays |= {name: int(getattr(problem.groups, x)) for name, x in GROUPS.items()}
    if arrays.get("group_subcarriers") == 1:  # an earlier version holds the rest
        del arrays["group_subcarriers"]
    return arrays | {DATA + name: x.numpy(force=True) for name, x in problem.data.items()}
