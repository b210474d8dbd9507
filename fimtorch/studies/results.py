"""What is kept of a run, and its file on disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch

from fimtorch.errors import naming
from fimtorch.files import check_version
from fimtorch.io.arrays import Array, inspect_arrays, write_arrays
from fimtorch.io.solution import ARRAYS
from fimtorch.io.tensors import require_arrays
from fimtorch.model.solution import Solution, hold
from fimtorch.studies.statistics import Estimate, mean_from_sums

FORMAT_VERSION = 1
_DESIGN = ("W", "theta", "d")
_ALWAYS = ("wsr", "rates", "iterations", "converged", "seconds", "history", "format_version")


@dataclass(frozen=True)
class Result:
    """Per-drop arrays under their names in a solution file, the solver's time, and its convergence."""

    arrays: dict[str, Array]
    seconds: float
    history: Array  # [2, T]: per iteration, the sums over drops of the WSR and of its square

    @classmethod
    def of(cls, solution: Solution, seconds: float, blocks: int, designs: bool) -> Self:
        """Fading blocks of one drop are averaged, because only drops are independent."""

        def per_drop(x: torch.Tensor) -> Array:
            return (x if blocks == 1 else x.double().unflatten(0, (-1, blocks)).mean(1)).numpy(force=True)

        arrays = {
            name: per_drop(getattr(solution, name)) for name in ARRAYS if designs or name not in _DESIGN
        }
        curves = per_drop(solution.wsr[:, None] if solution.history is None else solution.history)
        return cls(arrays, seconds, np.stack([curves.sum(0), np.square(curves).sum(0)]))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        arrays = {name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays}
        length = max(part.history.shape[1] for part in parts)
        history = np.sum([hold(torch.from_numpy(part.history), length).numpy() for part in parts], 0)
        return cls(arrays, sum(part.seconds for part in parts), history)

    @property
    def wsr(self) -> Array:
        return self.arrays["wsr"]

    def convergence(self) -> list[Estimate]:
        """The mean WSR at the start and after each iteration."""
        return [mean_from_sums(total, squares, len(self.wsr)) for total, squares in self.history.T]

    def solution(self) -> Solution:
        """Needs a run that kept its designs."""
        return Solution(**{name: torch.from_numpy(x) for name, x in self.arrays.items()})

    def without_designs(self) -> Self:
        """The same, less W, theta and d, which take most of the memory."""
        return replace(self, arrays={name: x for name, x in self.arrays.items() if name not in _DESIGN})

    def save(self, path: Path) -> None:
        write_arrays(
            path,
            self.arrays
            | {"seconds": self.seconds, "history": self.history, "format_version": FORMAT_VERSION},
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        with naming(path):
            file = inspect_arrays(path, (*_ALWAYS, *_DESIGN))
            require_arrays(file, _ALWAYS, "a saved piece")
            arrays = file.load()
        check_version(path, arrays.pop("format_version").item(), FORMAT_VERSION)
        seconds, history = arrays.pop("seconds").item(), arrays.pop("history")
        return cls(arrays, seconds, history)
