"""One call of a solver, checked: what a stage is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, naming
from fimtorch.model.axes import match_axes, require
from fimtorch.model.ensemble import Posterior, Samples
from fimtorch.model.feasible import Beams, FeasibleSet, Phases, Shape, Triple
from fimtorch.model.groups import Groups
from fimtorch.model.padding import alike
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.schemes import Scheme
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import TensorLike, as_tensor
from fimtorch.scenarios.estimation import CsiError


def in_double(problem: Problem) -> Problem:
    """Return the problem in double precision, without a copy if it has that already."""
    return problem if problem.power.dtype == torch.float64 else problem.double()


@dataclass(frozen=True, eq=False)
class Task(Record):
    """The checked arguments of one call of a solver, which `Solver.forward` explains.

    A stage finds the design so far in `start`.
    """

    problem: Problem  # without its groups, so that stages may take it apart
    allowed: FeasibleSet  # in double precision, and with the groups
    start: Solution | None = None
    shape: Float[Tensor, "B N"] | None = None
    truth: Problem | None = None
    history: bool = False
    posterior: Posterior | None = None
    error: CsiError | Samples | None = None  # the error that `posterior` stands for
    antennas: int = 1  # if more, that many consecutive receivers of `problem` are really one user

    @classmethod
    def of(
        cls,
        problem: Problem,
        scheme: str | Scheme | None = None,
        *,
        start: Solution | None = None,
        shape: TensorLike | None = None,
        truth: Problem | None = None,
        history: bool = False,
        robust: CsiError | Samples | float | None = None,
    ) -> Self:
        """Build a task, and refuse arguments that have no meaning or that belong to another problem."""
        if problem.variables:
            problem, truth = _at_start(problem, truth, start)
        exact = in_double(problem)
        allowed = FeasibleSet.of(exact, scheme)
        problem.check()
        if truth is not None:
            _check_truth(truth, problem, moves=shape is not None or allowed.scheme.shape != "flat")
        if allowed.scheme.phases == "off":
            problem = problem.without_surfaces()
            truth = truth and truth.without_surfaces()
        given = None
        if shape is not None:
            given = as_tensor("shape", shape).to(problem.device)
            match_axes({"d": given.shape}, problem.sizes)
            FeasibleSet.of(exact, Scheme("free", "free")).check_given(
                given, kept=allowed.scheme.shape == "flat"
            )
        if start is not None:
            start = start.to(problem.device, torch.float64).described(1, None, {})
            check_start(start, problem)
            start = replace(start, W=problem.by_stream(start.W))
            allowed.check_shared("start: ", start.theta, start.d)
        if truth is not None or isinstance(robust, Samples):
            flat = shape is None and allowed.scheme.shape != "random"
            problem, truth = alike(problem, truth, robust.paths if isinstance(robust, Samples) else 0, flat)
            exact = problem.double() if robust else exact
        stated = robust if robust is None or isinstance(robust, CsiError | Samples) else CsiError(robust)
        error = stated or None  # an error of size 0 counts as none
        posterior = None
        if error:
            error.check(problem)
            posterior = error.posterior(exact.ungrouped().map(torch.detach))
        return cls(
            problem=problem.ungrouped(),
            allowed=allowed,
            start=start,
            shape=given,
            truth=truth and truth.ungrouped(),
            history=history,
            posterior=posterior,
            error=error,
        )

    @property
    def scheme(self) -> Scheme:
        return self.allowed.scheme

    @property
    def actual(self) -> Problem:
        """The problem that the answer is scored on: the truth if there is one."""
        return self.problem if self.truth is None else self.truth

    @property
    def groups(self) -> Groups:
        return self.allowed.groups

    @property
    def stands_alone(self) -> bool:
        """Whether a drop's own channel tells which of two designs is better."""
        return self.posterior is None and not self.groups and self.antennas == 1

    def realised(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        """Return the design as the hardware runs it: on the true channel, amplifiers keep their budgets."""
        if self.backs_off:
            routes = self.actual.double().routes().displaced(d)
            theta = routes.amplify(theta, W, self.groups.of_phases.largest)[0]
        return W, theta, d

    @property
    def backs_off(self) -> bool:
        """Whether amplifiers that were set for an estimate may have to back off on the true channel."""
        return bool(self.truth is not None and self.allowed.layout.amplifiers and self.scheme.phases != "off")

    def regrouped(self, groups: Groups) -> Self:
        return replace(self, allowed=replace(self.allowed, groups=groups))

    def allowing(self, problem: Problem, scheme: str | Scheme) -> Self:
        """Return this task with the feasible set of another problem or scheme."""
        return replace(self, allowed=replace(FeasibleSet.of(in_double(problem), scheme), groups=self.groups))

    def unscored(self) -> Self:
        """Return this task without truth or history, for a stage whose answer only starts the next."""
        return replace(self, truth=None, history=False)

    def nominal(self) -> Self:
        """Return this task as if the channel estimate were exact."""
        return replace(self, posterior=None, error=None)

    def changed(self, **changes: Any) -> Self:
        """Return this task with some arguments of the problem replaced, on the true channel too."""
        return replace(
            self, problem=self.problem.replace(**changes), truth=self.truth and self.truth.replace(**changes)
        )

    def holding(self, values: Mapping[str, Tensor]) -> Self:
        """Return this task with other values of the problem's own variables."""
        posterior = self.posterior and replace(self.posterior, mean=self.posterior.mean.holding(values))
        truth = self.truth and self.truth.holding(values)
        return replace(self, problem=self.problem.holding(values), truth=truth, posterior=posterior)

    def without_variables(self) -> Self:
        """Return this task with the problem's own variables fixed at the values that it holds."""
        posterior = self.posterior and replace(
            self.posterior, mean=self.posterior.mean.replace(variables=None)
        )
        return replace(self.changed(variables=None), posterior=posterior)

    def unconstrained(self) -> Self:
        return self.changed(constraints=())

    def with_fixed_surface(self, theta: Phases, d: Float[Tensor, "B N"]) -> Self:
        """Return this task with the surface fixed at (theta, d), so that only W is left to optimise."""
        if self.scheme.phases == "off":
            return self.with_fixed_shape(d)
        task = replace(self, problem=self.problem.replace(theta0=theta)).with_fixed_shape(d)
        return replace(task, allowed=replace(task.allowed, scheme=Scheme("random", "flat"), theta0=theta))

    def with_fixed_shape(self, shape: Float[Tensor, "B N"]) -> Self:
        allowed = replace(self.allowed, scheme=self.scheme.with_fixed_shape, slopes={})
        return replace(self, allowed=allowed, shape=shape)


def _at_start(
    problem: Problem, truth: Problem | None, start: Solution | None
) -> tuple[Problem, Problem | None]:
    """Return a problem and its truth with their own variables holding the values that are tried first."""
    values = problem.variables.starts(len(problem), problem.device)
    if start is not None and start.variables:
        with naming("start"):
            values = problem.variables.checked(start.variables, len(problem))
            for name, x in values.items():
                problem.groups.check_shared(name, x.reshape(len(x), -1))
    return problem.holding(values), truth.holding(values) if truth and len(truth) == len(problem) else truth


def _check_truth(truth: Problem, problem: Problem, moves: bool) -> None:
    """Refuse a true channel that does not fit the problem.

    Its paths may differ in number, and a surface that stays flat may be given as matrices.
    """
    true, seen = truth.channel, problem.channel
    for word, expected in seen.outline.items():
        if true.outline[word] != expected:
            raise InputError(f"truth: found {truth}, expected the {word} of {problem}")
    if moves and seen.d_max > 0:
        same_grid = (true.grid, true.element_spacing) == (seen.grid, seen.element_spacing)
        if true.d_max < seen.d_max or not same_grid:
            raise InputError(f"truth: found {truth}, which cannot take the shapes of {problem}")
    if repr(truth.objective) != repr(problem.objective):
        raise InputError(f"truth: found the objective {truth.objective}, expected {problem.objective}")
    if len({repr((x.constraints, x.roles, x.groups, x.user_antennas)) for x in (truth, problem)}) > 1:
        raise InputError(f"truth: found {truth}, expected the constraints, roles and groups of {problem}")
    truth.check()


def check_start(start: Solution, problem: Problem) -> None:
    """Refuse a warm start that belongs to another problem."""
    with naming("start"):
        arrays = {"W": problem.by_stream(start.W), "theta": start.theta, "d": start.d}
        match_axes({name: x.shape for name, x in arrays.items()}, problem.design_sizes)
        for name, x in arrays.items():
            require(name, x, x.isfinite(), "finite numbers")
