"""An iteration is the work of one stage, in a form that both engines can read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.system import Design, Outcome, System
from fimtorch.model.problem import Problem

# A step takes the solver, the system, the design so far and the continuous design.
Step = Callable[[Any, System, Design, Design], Design]
SomeMethod = TypeVar("SomeMethod", bound=Method)


@dataclass(frozen=True)
class Iteration(Generic[SomeMethod]):
    """Runs the solver's own `optimise`. A subclass runs another algorithm with the solver's settings.

    Args:
        solver: Gives the settings.
        steps: What follows `optimise`, by name. The kernels have their own copy of each step.
    """

    solver: SomeMethod
    steps: Mapping[str, Step] = field(default_factory=dict)

    def optimise(self, system: System, history: bool) -> Outcome:
        return self.solver.optimise(system, history)

    @property
    def kernel(self) -> str | None:
        """The package under `fimtorch.kernels` that runs the same algorithm, if there is one."""
        return self.solver.kernel

    @property
    def starts(self) -> int:
        return self.solver.starts

    @property
    def max_iterations(self) -> int:
        return getattr(self.solver, "max_iterations", 1)

    @property
    def has_stop_rule(self) -> bool:
        return self.solver.has_stop_rule

    def entries(self, problem: Problem) -> int:
        """Return the working memory of one drop, in complex numbers."""
        return self.solver.entries(problem)

    def chunk_size(self, problem: Problem) -> int:
        """Return the most drops that one worker solves at once."""
        return self.solver.chunk_size(problem)
