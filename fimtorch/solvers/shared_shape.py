"""A surface that is chosen on some channels, and used on others."""

from typing import Any

from jaxtyping import Float, Shaped
from torch import Tensor

from fimtorch.algorithms.common.task import Task
from fimtorch.errors import InputError, check_integer
from fimtorch.model.feasible import FeasibleSet, as_design
from fimtorch.model.features import Feature
from fimtorch.model.groups import Groups
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import Scheme
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import TensorLike
from fimtorch.solvers.base import Solver
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.plan import Plan, plan
from fimtorch.solvers.plan.refusals import refuse_lacking


def shape_plan(solver: Solver, problem: Problem, blocks: int) -> Plan:
    check_integer("blocks", blocks, 1)
    if len(problem) % blocks:
        raise InputError(f"blocks: found {len(problem)} drops, expected a multiple of {blocks}")
    if problem.groups:
        raise InputError(f"blocks: found drops that are in {problem.groups} already")
    groups = Groups(blocks, share_theta=False)
    if not isinstance(solver, Joint):
        plan(solver, Task.of(problem, "fim"))  # it may refuse
        refuse_lacking(type(solver).__name__, Feature.START if solver.by_design else Feature.NONE, problem)
        solver = Joint(engine=solver.engine, precision=solver.precision, chunk=solver.chunk)
    return plan(solver, Task.of(problem.replace(groups=groups, theta0=problem.theta0), "fim"))


def shared_shape(solver: Solver, problem: Problem, blocks: int) -> Float[Tensor, "G N"]:
    """The shape that serves each group of `blocks` consecutive drops best on average.

    Only `Joint` optimises a group as a whole, so it chooses the shape for any other solver too.

    Examples:
        >>> fimtorch.shared_shape(fimtorch.Joint(), problem, blocks=4).shape
        torch.Size([2, 30])
    """
    return shape_plan(solver, problem, blocks).run().d[::blocks]


def check_can_be_held(solver: Solver) -> None:
    """Refuse a solver that cannot choose W alone."""
    if solver.by_design or getattr(getattr(solver, "network", None), "by_design", False):
        raise InputError(
            f"{type(solver).__name__}: implements design, so it cannot be held to a given surface"
        )


def fit_beams(
    solver: Solver,
    problem: Problem,
    theta: Shaped[TensorLike, "B N"],
    d: Shaped[TensorLike, "B N"],
    **options: Any,
) -> Solution:
    """Choose W alone, on a surface that the hardware can take. `options` are those of a solver's call.

    Examples:
        >>> fresh = fimtorch.Scenario().draw(8, seed=5)
        >>> fimtorch.fit_beams(fimtorch.Joint(), fresh, best.theta, best.d).d.equal(best.d)
        True
    """
    check_can_be_held(solver)
    exact = problem.double()
    W, theta, d = as_design(exact, (0 * exact.channel.direct[:, 0], theta, d))
    scheme = Scheme("free" if theta.any() else "off", "free" if d.any() else "flat")
    _, theta, d = FeasibleSet.of(exact, scheme).check(W, theta, d)
    return plan(solver, Task.of(problem, scheme, **options).with_fixed_surface(theta, d)).run()
