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
from fimtorch.io.solution import ARRAYS, OPTIONAL
from fimtorch.io.tensors import require_arrays
from fimtorch.model.objectives import Objective
from fimtorch.model.solution import Solution, hold
from fimtorch.studies.statistics import Estimate, mean_from_sums, mean_of, paired_gain, reported

FORMAT_VERSION = 1
_DESIGN = ("W", "theta", "d")
_ALWAYS = ("wsr", "rates", "iterations", "converged", "seconds", "history", "format_version")


@dataclass(frozen=True)
class Result:
    """Per-drop arrays under their names in a solution file, the solver's time, and its convergence."""

    arrays: dict[str, Array]
    seconds: float
    history: Array  # [2, T]: per iteration, the sums over feasible drops of the objective and of its square
    engine: str

    @classmethod
    def of(
        cls, solution: Solution, seconds: float, blocks: int, designs: bool, engine: str, objective: Objective
    ) -> Self:
        """Fading blocks of one drop are averaged, because only drops are independent."""

        def per_drop(x: torch.Tensor) -> Array:
            return (x if blocks == 1 else x.double().unflatten(0, (-1, blocks)).mean(1)).numpy(force=True)

        arrays = {
            name: per_drop(getattr(solution, name))
            for name in (*ARRAYS, *OPTIONAL)
            if designs or name not in _DESIGN
        }
        arrays["feasible"] = arrays["feasible"] == 1
        curves = per_drop(solution.value[:, None] if solution.history is None else solution.history)
        curves = reported(objective, curves[arrays["feasible"]])
        return cls(arrays, seconds, np.stack([curves.sum(0), np.square(curves).sum(0)]), engine)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = [name for name in parts[0].arrays if all(name in part.arrays for part in parts)]
        arrays = {name: np.concatenate([part.arrays[name] for part in parts]) for name in names}
        length = max(part.history.shape[1] for part in parts)
        history = np.sum([hold(torch.from_numpy(part.history), length).numpy() for part in parts], 0)
        return cls(
            arrays,
            sum(part.seconds for part in parts),
            history,
            ", ".join(sorted({part.engine for part in parts})),
        )

    @property
    def wsr(self) -> Array:
        return self.arrays["wsr"]

    @property
    def feasible(self) -> Array:
        return self.arrays["feasible"]

    def __len__(self) -> int:
        return len(self.wsr)

    def head(self, count: int) -> Self:
        """The first results, with their part of the time. The history stays that of all."""
        arrays = {name: x[:count] for name, x in self.arrays.items()}
        return replace(self, arrays=arrays, seconds=self.seconds * count / len(self))

    def mean(self, objective: Objective) -> Estimate | None:
        """Of the objective over the feasible drops, in its reported unit. None if there are none."""
        return (
            mean_of(reported(objective, self.arrays["value"][self.feasible])) if self.feasible.any() else None
        )

    def gain_over(self, baseline: Self, objective: Objective) -> Estimate | None:
        """On the drops that are feasible in both: in percent, or the power saved in dB."""
        both = self.feasible & baseline.feasible
        ours, theirs = (reported(objective, x.arrays["value"][both]) for x in (self, baseline))
        return (
            (paired_gain(ours, theirs) if objective.budgeted else mean_of(theirs - ours))
            if both.any()
            else None
        )

    def convergence(self) -> list[Estimate]:
        """The mean objective at the start and after each iteration."""
        count = int(self.feasible.sum())
        return [mean_from_sums(total, squares, count) for total, squares in self.history.T if count]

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
            | {
                "seconds": self.seconds,
                "history": self.history,
                "compiled": self.engine == "compiled",
                "format_version": FORMAT_VERSION,
            },
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        with naming(path):
            file = inspect_arrays(path, (*_ALWAYS, *_DESIGN, *OPTIONAL, "compiled"))
            require_arrays(file, _ALWAYS, "a saved piece")
            arrays = file.load()
        check_version(path, arrays.pop("format_version").item(), FORMAT_VERSION)
        seconds, history = arrays.pop("seconds").item(), arrays.pop("history")
        engine = "compiled" if arrays.pop("compiled", False) else "torch"
        return cls(
            {"value": arrays["wsr"], "feasible": np.ones(len(arrays["wsr"]), bool)} | arrays,
            seconds,
            history,
            engine,
        )
