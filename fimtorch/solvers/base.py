"""The base class of every solver."""

from typing import Any

from jaxtyping import Shaped

from fimtorch.algorithms.common.method import PRECISIONS, Method
from fimtorch.algorithms.common.task import Task
from fimtorch.errors import check_choice, check_integer
from fimtorch.model.ensemble import Samples
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import TensorLike
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.plan import Plan, main_engine, plan, refuse

ENGINES = ("auto", "compiled", "torch")


class Solver(Method):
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
        chunk: Drops solved at once. Default: as many as fit a fixed budget, or a GPU's free memory.
        engine: `compiled` for the CPU kernels, `torch`, or `auto`: the kernels wherever they apply.
    """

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
            scheme: `fim`, `ris`, `random_shape`, `random_phase` or `none`. `rigid` is another name for
                `ris`. Default: `fim` for paths, `ris` for matrices.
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

    def plan(self, problem: Problem, scheme: str | None = None, **options: Any) -> Plan:
        """The stages that a call with these arguments takes. Print it to see each one's engine, and why.

        Examples:
            >>> print(fimtorch.Joint().plan(problem.replace(hardware=fimtorch.Hardware(phase_bits=2))))
            optimise, round, search: compiled
            for drops that are limited by interference:
              lower the noise in steps: compiled
              optimise again, round, search: compiled
        """
        return plan(self, Task.of(problem, scheme, **options))

    def engine_for(self, problem: Problem, truth: Problem | None = None) -> str:
        """`compiled` or `torch`: the engine of the main stage. `plan` tells of them all."""
        return main_engine(self, problem, truth).name

    def warm_up(self, problem: Problem, scheme: str | None = None, **options: Any) -> None:
        """Compile or load the kernels that a call with these arguments needs."""
        Solver.plan(self, problem, scheme, **options).warm_up()

    def check(self, problem: Problem) -> None:
        """Raise `InputError` for a problem that this solver cannot optimise."""
        refuse(self, problem, None)

    def check_robust(self, problem: Problem, error: CsiError | Samples | None) -> None:
        """Raise `InputError` unless this solver can allow for the error.

        An override that accepts the error finds it in `System.posterior`.
        """
        refuse(self, problem, error)
