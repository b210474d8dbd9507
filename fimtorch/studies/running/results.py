"""The result of a run as it is kept, and its file on disk."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from fimtorch.errors import naming
from fimtorch.files import check_version
from fimtorch.io.arrays import Array, inspect_arrays, names_in, write_arrays
from fimtorch.io.solution import ARRAYS, OPTIONAL
from fimtorch.io.tensors import require_arrays
from fimtorch.model.groups import Members
from fimtorch.model.solution import Solution, Stop, pad_history, unrecorded_stop
from fimtorch.model.variables import PREFIX, Held, prefixed
from fimtorch.solvers.engines import Log, engines_in
from fimtorch.studies.statistics import Estimate, Scale, in_decibels, mean_from_sums, mean_of

FORMAT_VERSION = 1
ERRORS = ("nmse", "nmse_unsounded")  # of an estimate from pilots
_DESIGN = ("W", "theta", "d")
_MEMBERS = {f"members_{name}": name for name in (*ARRAYS, *OPTIONAL)}
_STAGE = ("stage", "engine", "reason", "drops")
_ALWAYS = ("wsr", "rates", "iterations", "converged", "seconds", "history", "format_version")


@dataclass(frozen=True)
class Result:
    """Per-drop arrays under their names in a solution file, the solver's time, and its convergence."""

    arrays: dict[str, Array]
    seconds: float
    history: Array  # [2, T]: per iteration, the sums over feasible drops of the objective and of its square
    ran: Log  # what solved them

    @classmethod
    def of(
        cls,
        solution: Solution,
        seconds: float,
        blocks: Members | None,
        designs: bool,
        ran: Log,
        scale: Scale,
        errors: Mapping[str, torch.Tensor],
    ) -> Self:
        """Build a result from a solution.

        A group's members are averaged, because only groups are independent. Their designs stay whole.
        """

        def per_drop(x: torch.Tensor) -> Array:
            return (x if blocks is None else blocks.average(x.double())).numpy(force=True)

        kept = [name for name in (*ARRAYS, *OPTIONAL) if (designs and not blocks) or name not in _DESIGN]
        arrays = {name: per_drop(getattr(solution, name)) for name in kept}
        arrays |= {name: per_drop(x) for name, x in errors.items()}
        for key, name in _MEMBERS.items() if designs and blocks else ():
            arrays[key] = getattr(solution, name).unflatten(0, (len(arrays["wsr"]), -1)).numpy(force=True)
        for name, x in prefixed(solution.variables).items() if designs else ():
            arrays[name] = x.unflatten(0, (len(arrays["wsr"]), -1)).numpy(force=True)
        arrays["feasible"] = arrays["feasible"] == 1
        # A drop has the worst stop of its members.
        arrays["stop"] = solution.stop.view(len(arrays["stop"]), -1).amax(1).numpy()
        curves = per_drop(solution.value[:, None] if solution.history is None else solution.history)
        curves = scale.shown(curves[arrays["feasible"]])
        return cls(arrays, seconds, np.stack([curves.sum(0), np.square(curves).sum(0)]), ran)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = [name for name in parts[0].arrays if all(name in part.arrays for part in parts)]
        arrays = {name: np.concatenate([part.arrays[name] for part in parts]) for name in names}
        length = max(part.history.shape[1] for part in parts)
        history = np.sum([pad_history(torch.from_numpy(part.history), length).numpy() for part in parts], 0)
        return cls(arrays, sum(part.seconds for part in parts), history, sum((x.ran for x in parts), Log()))

    @property
    def engine(self) -> str:
        return engines_in(self.ran)

    @property
    def stops(self) -> Counter[Stop]:
        return Counter(
            {
                Stop(x): int(n)
                for x, n in zip(*np.unique(self.arrays["stop"], return_counts=True), strict=True)
            }
        )

    @property
    def stages(self) -> list[dict[str, object]]:
        """The stages that ran, each with its engine, reason and drops, as summary.json lists them."""
        return [dict(zip(_STAGE, (*key, drops), strict=True)) for key, drops in self.ran.items()]

    @property
    def wsr(self) -> Array:
        return self.arrays["wsr"]

    @property
    def feasible(self) -> Array:
        return self.arrays["feasible"]

    def outage(self) -> Estimate | None:
        """Return the percentage of the drops with a found design in which it fails on the true channel."""
        found = self.arrays["stop"][self.arrays["stop"] <= Stop.MISSED_ON_TRUTH]
        return mean_of(100.0 * (found == Stop.MISSED_ON_TRUTH)) if len(found) else None

    def errors_db(self) -> dict[str, Estimate]:
        return {name: in_decibels(self.arrays[name]) for name in ERRORS if name in self.arrays}

    def net_rate(self, share: float | None) -> Estimate | None:
        """Return the mean WSR, scaled by the share of the time that pilots leave for data."""
        return mean_of(share * self.wsr[self.feasible]) if share is not None and self.feasible.any() else None

    def __len__(self) -> int:
        return len(self.wsr)

    def head(self, count: int) -> Self:
        """Return the first `count` results, with their part of the time. The history stays that of all."""
        arrays = {name: x[:count] for name, x in self.arrays.items()}
        return replace(self, arrays=arrays, seconds=self.seconds * count / len(self))

    def mean(self, scale: Scale) -> Estimate | None:
        """Return the objective's mean over the feasible drops, or None if there are none."""
        return mean_of(scale.shown(self.arrays["value"][self.feasible])) if self.feasible.any() else None

    def gain_over(self, baseline: Self, scale: Scale) -> Estimate | None:
        """Return the gain over `baseline` on the drops that are feasible in both, or None if none is."""
        both = self.feasible & baseline.feasible
        return scale.gain(self.arrays["value"][both], baseline.arrays["value"][both]) if both.any() else None

    def convergence(self) -> list[Estimate]:
        """Return the mean objective at the start and after each iteration."""
        count = int(self.feasible.sum())
        return [mean_from_sums(total, squares, count) for total, squares in self.history.T if count]

    def solution(self) -> Solution:
        """Return the result as a `Solution`. The run must have kept its designs."""
        arrays = {name: torch.from_numpy(x) for name, x in self.arrays.items()}
        variables = {name: x.flatten(0, 1) for name, x in Held(arrays).items()}
        if "members_d" in arrays:
            members = {name: arrays[key].flatten(0, 1) for key, name in _MEMBERS.items()}
            return Solution(**members).described(arrays["members_d"].shape[1], None, variables)
        return Solution(**{name: arrays[name] for name in (*ARRAYS, *OPTIONAL)}).described(1, None, variables)

    def without_designs(self) -> Self:
        """Return the result without W, theta and d, which take most of the memory."""
        return replace(
            self, arrays={name: x for name, x in self.arrays.items() if name not in (*_DESIGN, *_MEMBERS)}
        )

    def save(self, path: Path) -> None:
        stages = np.frombuffer(json.dumps(self.stages).encode(), np.uint8)
        about: dict[str, ArrayLike] = {
            "seconds": self.seconds,
            "history": self.history,
            "compiled": self.engine == "compiled",
        }
        write_arrays(path, self.arrays | about | {"stages": stages, "format_version": FORMAT_VERSION})

    @classmethod
    def load(cls, path: Path) -> Self:
        with naming(path):
            variables = (name for name in names_in(inspect_arrays(path, ())) if name.startswith(PREFIX))
            file = inspect_arrays(
                path, (*_ALWAYS, *_DESIGN, *OPTIONAL, *_MEMBERS, *ERRORS, *variables, "compiled", "stages")
            )
            require_arrays(file, _ALWAYS, "a saved piece")
            arrays = file.load()
        check_version(path, arrays.pop("format_version").item(), FORMAT_VERSION)
        seconds = arrays.pop("seconds").item()
        history = arrays.pop("history")
        drops = len(arrays["wsr"])
        ran = Log({("not recorded", "compiled" if arrays.pop("compiled", False) else "torch", ""): drops})
        if "stages" in arrays:
            stages = json.loads(arrays.pop("stages").tobytes())
            ran = Log({(x["stage"], x["engine"], x["reason"]): x["drops"] for x in stages})
        arrays = {"value": arrays["wsr"], "feasible": np.ones(drops, bool)} | arrays
        arrays.setdefault(
            "stop", unrecorded_stop(*(torch.from_numpy(arrays[x]) for x in ("converged", "feasible"))).numpy()
        )
        return cls(arrays, seconds, history, ran)
