"""Methods of `Solver` that programs may call or override. The plan does their work."""

from dataclasses import replace
from typing import Any

from torch import nn

from fimtorch.model.ensemble import Samples
from fimtorch.model.problem import Problem
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.beams import RULES
from fimtorch.solvers.system import Design, System
from fimtorch.solvers.task import Task


class ReleasedMethods(nn.Module):
    def engine_for(self: Any, problem: Problem, truth: Problem | None = None) -> str:
        """`compiled` or `torch`: the engine of the main stage. `plan` tells of them all."""
        from fimtorch.solvers.plan import engine_of

        return engine_of(self, problem, truth).name

    def precision_for(self: Any, problem: Problem) -> str:
        """`precision`, unless the objective needs double."""
        return RULES[problem.objective.rule].precision or self.precision

    def warm_up(self: Any, problem: Problem, scheme: str | None = None, **options: Any) -> None:
        """Compile or load the kernels that a call with these arguments needs."""
        from fimtorch.solvers.plan import plan

        plan(self, Task.of(problem, scheme, **options)).warm_up()

    def check(self, problem: Problem) -> None:
        """Raise `InputError` for a problem that this solver cannot optimise."""
        ReleasedMethods.check_robust(self, problem, None)

    def check_robust(self: Any, problem: Problem, error: CsiError | Samples | None) -> None:
        """Likewise, if it is to allow for the error. An override that accepts it gets `System.posterior`."""
        from fimtorch.solvers.plan import refuse

        refuse(self, problem, error)

    def prepare(self, system: System, problem: Problem) -> System:
        """A last word on the system that `optimise` gets."""
        return system

    def quantise(self: Any, system: System, design: Design) -> Design:
        """The step `round`, for discrete hardware: round the surface, then refit the beamformers."""
        design = system.rounded(design)
        fixed = replace(system.starting_at(design).with_fixed_shape(), free_phases=False)
        return system.better(self.optimise(fixed, history=False).design, design)
