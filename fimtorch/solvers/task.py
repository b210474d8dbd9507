"""One call of a solver, checked: what either engine is asked to do."""

from dataclasses import dataclass, replace
from typing import Self

from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.errors import InputError, naming
from fimtorch.model.axes import match_axes, require
from fimtorch.model.problem import Problem
from fimtorch.model.slope import Slope
from fimtorch.model.solution import Solution
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.feasible import require_slope
from fimtorch.solvers.schemes import Scheme


@dataclass(frozen=True)
class Task:
    """The fields are the arguments of `Solver.forward`."""

    problem: Problem
    scheme: Scheme
    start: Solution | None
    shape: Float[Tensor, "B N"] | None
    truth: Problem | None
    history: bool
    error: CsiError | None = None  # `robust`
    slope: Slope | None = None  # if the engine is to keep a free shape within it

    @property
    def actual(self) -> Problem:
        """What the answer is scored on."""
        return self.problem if self.truth is None else self.truth

    def check(self) -> None:
        """Refuse arguments that have no meaning, or that belong to another problem."""
        problem, truth, shape = self.problem, self.truth, self.shape
        problem.check()
        if truth is not None:
            if truth.sizes != problem.sizes:
                raise InputError(f"truth: found {truth}, expected the sizes of {problem}")
            if repr(truth.objective) != repr(problem.objective):
                raise InputError(
                    f"truth: found the objective {truth.objective}, expected {problem.objective}"
                )
            truth.check()
        if shape is not None:
            match_axes({"d": shape.shape}, problem.sizes)
            require(
                "shape", shape, shape.abs() <= problem.channel.d_max + 1e-6, "no more than d_max in magnitude"
            )
            require_slope("shape", problem, shape)
        if self.start is not None:
            check_start(self.start, problem)

    def __getitem__(self, drops: slice | Int[Tensor, " B"]) -> Self:
        parts = {name: getattr(self, name) for name in ("problem", "start", "shape", "truth", "slope")}
        return replace(self, **{name: x[drops] for name, x in parts.items() if x is not None})


def check_start(start: Solution, problem: Problem) -> None:
    """Refuse a warm start that belongs to another problem."""
    arrays = {"W": start.W, "theta": start.theta, "d": start.d}
    with naming("start"):
        match_axes({name: x.shape for name, x in arrays.items()}, problem.sizes)
        for name, x in arrays.items():
            require(name, x, x.isfinite(), "finite numbers")
