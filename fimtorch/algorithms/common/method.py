"""What the plan and its stages see of a solver: its settings and its algorithm. `Solver` adds the call."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from fimtorch.algorithms.beams import RULES
from fimtorch.algorithms.common.system import Design, Outcome, System
from fimtorch.model.axes import drop_entries
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.ensemble import Samples
from fimtorch.model.features import Feature
from fimtorch.model.problem import Problem
from fimtorch.scenarios.estimation import CsiError

PRECISIONS = {"single": torch.float32, "double": torch.float64}


class Method(nn.Module):
    """A solver's settings and algorithm.

    A subclass implements `design` in physical units, or `optimise` at unit power and noise.
    """

    kernel: str | None = None  # the package under `fimtorch.kernels` that mirrors this very class
    lacks = Feature.ROBUST  # what the plan refuses
    takes_variables = (
        False  # whether its `design` gives the shares of a problem's variables as a fourth array
    )
    takes_unpredicted = False  # whether its `design` chooses what a group shares from the known members alone

    starts: int
    precision: str
    chunk: int | None
    engine: str

    def design(self, problem: Problem, scheme: str) -> tuple[Any, Any, Any]:
        """Return W [B, L, K, M] in √W, theta [B, N] and d [B, N] in wavelengths for a chunk of drops.

        The problem is in double precision, and autograd works. A design that breaks a budget, the
        range, the hardware or the scheme is refused; `project` mends all of these.
        It may also yield a design after each of its steps, which gives `history` and `iterations`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method design(problem, scheme)")

    def optimise(self, system: System, history: bool) -> Outcome:
        """Solve one chunk over continuous phases and displacements."""
        raise NotImplementedError

    @property
    def by_design(self) -> bool:
        """Whether this solver works through `design`, rather than through `optimise`."""
        return type(self).design is not Method.design or type(self).optimise is Method.optimise

    @property
    def has_stop_rule(self) -> bool:
        """Whether this solver tests for convergence. If not, `Solution.converged` is always false."""
        return not self.by_design

    def for_csi_error(self) -> "Method":
        """Return the solver that serves a call with `robust`."""
        return self

    def for_problem(self, problem: Problem) -> "Method":
        """Return the solver that serves this problem."""
        return self

    def extra_repr(self) -> str:
        shown = {name: x for name, x in self.settings().items() if name != "solver"} | {"engine": self.engine}
        return ", ".join(f"{name}={x!r}" for name, x in shown.items())

    def settings(self) -> dict[str, object]:
        """Return every setting that determines this solver's answers."""
        public = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        relevant = {name: x for name, x in public.items() if name not in ("training", "engine")}
        return {"solver": type(self).__name__} | relevant

    def chunk_size(self, problem: Problem) -> int:
        """Return the most drops that one worker solves at once."""
        return self.chunk or drops_within_memory(self.entries(problem), problem.device)

    def entries(self, problem: Problem) -> int:
        """Return the working memory of one drop, in complex numbers."""
        return self.starts * drop_entries(problem.channel.link_sizes)

    def precision_for(self, problem: Problem) -> str:
        """Return the setting `precision`, unless the objective needs double."""
        return RULES[problem.objective.rule].precision or self.precision

    def check(self, problem: Problem) -> None:
        """Raise `InputError` for a problem that this solver cannot optimise."""
        raise NotImplementedError

    def check_robust(self, problem: Problem, error: CsiError | Samples | None) -> None:
        """Raise `InputError` if this solver cannot allow for the error in this problem."""
        raise NotImplementedError

    def prepare(self, system: System, problem: Problem) -> System:
        """Return the system that `optimise` gets. An override may add what it needs of the problem."""
        return system

    def quantise(self, system: System, design: Design) -> Design:
        """Round the surface for discrete hardware, then refit the beamformers. This is the step `round`."""
        design = system.rounded(design)
        fixed = replace(system.starting_at(design).with_fixed_shape(), free_phases=False)
        return system.better(self.optimise(fixed, history=False).design, design)
