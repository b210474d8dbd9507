"""One shape for a group of fading blocks, as a function."""

from dataclasses import replace

from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer
from fimtorch.model.ensemble import Blocks
from fimtorch.model.problem import Problem
from fimtorch.solvers.base import Solver
from fimtorch.solvers.plan import plan
from fimtorch.solvers.task import Task


def shared_shape(solver: Solver, problem: Problem, blocks: int) -> Float[Tensor, "G N"]:
    """The shape that serves each group of `blocks` consecutive drops best on average.

    Examples:
        >>> fimtorch.shared_shape(fimtorch.Joint(), problem, blocks=4).shape
        torch.Size([2, 30])
    """
    check_integer("blocks", blocks, 1)
    if len(problem) % blocks:
        raise InputError(f"blocks: found {len(problem)} drops, expected a multiple of {blocks}")
    return plan(solver, replace(Task.of(problem, "fim"), ensemble=Blocks(blocks, problem))).run().d[::blocks]
