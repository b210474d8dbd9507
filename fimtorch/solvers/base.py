"""The base class of every solver."""

from typing import TYPE_CHECKING, Any

import torch
from jaxtyping import Shaped

from fimtorch.errors import check_choice, check_integer
from fimtorch.model.axes import drop_entries
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.ensemble import Samples
from fimtorch.model.features import Feature
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import TensorLike
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.released import ReleasedMethods
from fimtorch.solvers.system import Outcome, System
from fimtorch.solvers.task import Task

if TYPE_CHECKING:
    from fimtorch.solvers.plan import Plan

ENGINES = ("auto", "compiled", "torch")
PRECISIONS = {"single": torch.float32, "double": torch.float64}


class Solver(ReleasedMethods):
    """Called as `solver(problem, scheme) -> Solution`. A solver of your own implements `design`.

    The built-in ones implement `optimise`, which works at unit power and noise.

    Examples:
        >>> class Matched(fimtorch.Solver):
        ...     def design(self, problem, scheme):
        ...         theta, d = fimtorch.start_surface(problem, scheme)
        ...         return fimtorch.maximum_ratio(problem, theta, d), theta, d
        >>> bool((Matched()(problem).wsr < best.wsr).all())
        True

    Args:
        starts: The first is the paper's or the warm start, the others are random; the best wins.
        precision: `single` or `double`, for the arrays that grow with the surface. `MinPower` takes double.
        chunk: Drops solved at once. Default: as many as fit a fixed memory budget.
        engine: `compiled` for the CPU kernels, `torch`, or `auto`: the kernels wherever they apply.
    """

    kernel: str | None = None  # the package under `compiled` that mirrors this very class
    lacks = Feature.ROBUST  # what the plan refuses

    def __init__(
        self, *, starts: int = 1, precision: str = "single", chunk: int | None = None, engine: str = "auto"
    ) -> None:
        super().__init__()
        check_integer("solver.starts", starts, 1, 4096)
        check_choice("precision", precision, PRECISIONS)
        if chunk is not None:
            check_integer("solver.chunk", chunk, 1)
        check_choice("engine", engine, ENGINES)
        self.starts, self.precision, self.chunk, self.engine = starts, precision, chunk, engine

    def forward(
        self,
        problem: Problem,
        scheme: str | None = None,
        *,
        start: Solution | None = None,
        shape: Shaped[TensorLike, "B N"] | None = None,
        truth: Problem | None = None,
        history: bool = False,
        robust: CsiError | Samples | float | None = None,
    ) -> Solution:
        """Choose (W, theta, d) for each drop.

        `Solution.value` is differentiable in the problem's arrays by the envelope theorem: at an
        optimum, the variables' own movement changes it only to second order. No iteration
        is recorded, and W, theta, d and `rates` carry no gradient. Nor does `wsr` under another
        objective, nor the `value` of `MaxMin` and `MinPower`.

        Args:
            problem: What the solver sees.
            scheme: `fim`, `ris`, `random_shape`, `random_phase` or `none`; for a transmitter, `rigid`
                in place of `ris`. Default: `fim` for paths, `ris` for matrices.
            start: An earlier solution to continue from. No drop ends below it.
            shape: Displacements, in wavelengths, that stand in for the flat surface: `ris` keeps
                them and `fim` starts from them.
            truth: The problem on which the answer is scored, if `problem` is an estimate.
            history: Whether to record the objective after each iteration.
            robust: The error of `problem` that `Joint` or `Learned` allows for; a number is its ς.
                Or the `Estimator.posterior` of a sounding, for `Joint`.
        """
        options: Any = {"start": start, "shape": shape, "truth": truth, "history": history, "robust": robust}
        return Solver.plan(self, problem, scheme, **options).run()

    def plan(self, problem: Problem, scheme: str | None = None, **options: Any) -> "Plan":
        """The stages that a call with these arguments takes. Print it to see each one's engine, and why.

        Examples:
            >>> print(fimtorch.Joint().plan(problem.replace(hardware=fimtorch.Hardware(phase_bits=2))))
            optimise, round, search: compiled
            lower the noise in rungs: compiled
            optimise again, round, search: compiled
        """
        from fimtorch.solvers.plan import plan  # it knows the subclasses

        return plan(self, Task.of(problem, scheme, **options))

    def design(self, problem: Problem, scheme: str) -> tuple[Any, Any, Any]:
        """Return W [B, L, K, M] in √W, theta [B, N] and d [B, N] in wavelengths for a chunk of drops.

        The problem is in double precision, and autograd works. A design that breaks a budget, the
        range, the hardware or the scheme is refused; `project` mends all of these.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method design(problem, scheme)")

    def optimise(self, system: System, history: bool) -> Outcome:
        """Solve one chunk over continuous phases and displacements."""
        raise NotImplementedError

    @property
    def by_design(self) -> bool:
        """Whether `design` does the work."""
        return type(self).design is not Solver.design or type(self).optimise is Solver.optimise

    @property
    def has_stop_rule(self) -> bool:
        """If not, `Solution.converged` is always false."""
        return not self.by_design

    def for_csi_error(self) -> "Solver":
        return self

    def extra_repr(self) -> str:
        shown = {name: x for name, x in self.settings().items() if name != "solver"} | {"engine": self.engine}
        return ", ".join(f"{name}={x!r}" for name, x in shown.items())

    def settings(self) -> dict[str, object]:
        """Everything that determines this solver's answers."""
        public = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        return {"solver": type(self).__name__} | {
            n: x for n, x in public.items() if n not in ("training", "engine")
        }

    def chunk_size(self, problem: Problem) -> int:
        """The most drops that one worker solves at once."""
        return self.chunk or drops_within_memory(self.entries(problem), problem.device)

    def entries(self, problem: Problem) -> int:
        """The working memory of one drop, in complex numbers."""
        return self.starts * drop_entries(problem.channel.link_sizes)
