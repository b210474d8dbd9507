"""The cost of a solver: its arithmetic, and its time for one drop and in a batch."""

import copy
import math
import statistics
import time

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from fimtorch.learning.examples import Group
from fimtorch.model.solution import Solution
from fimtorch.solvers.base import Solver
from fimtorch.solvers.engines import engines_in, logging_engines

COUNTED, TIMED = 8, 9  # drops that are solved one by one
_MOVES = (
    "copy",
    "clone",
    "cat",
    "stack",
    "index",
    "gather",
    "empty",
    "zeros",
    "ones",
    "full",
    "fill",
    "repeat",
)


class _Operations(TorchDispatchMode):
    """A counter of real operations.

    It counts 2 per multiply-add of a product, n³ per factorisation, and else 1 per entry.
    A complex product or factorisation counts four times, and any other complex entry twice.
    """

    total = 0

    def __torch_dispatch__(
        self,
        function: OpOverload,
        _: object,
        arguments: tuple[object, ...] = (),
        named: dict[str, object] | None = None,
    ) -> object:
        result = function(*arguments, **(named or {}))
        name = function.overloadpacket.__name__
        given, made = (
            [x for x in tree_leaves(some) if isinstance(x, Tensor)] for some in (arguments, result)
        )
        if function.is_view or not made or any(word in name for word in _MOVES):
            return result
        parts = 2 if any(x.is_complex() for x in (*given, *made)) else 1
        if name.endswith(("mm", "matmul")) or name == "linear":
            self.total += (
                2 * made[0].numel() * (given[0] if name == "linear" else given[-2]).shape[-1] * parts**2
            )
        elif "conv" in name:
            self.total += 2 * made[0].numel() * math.prod(given[1].shape[1:])
        elif "linalg" in name and "norm" not in name:
            self.total += max(x.numel() for x in given) * given[0].shape[-1] * parts**2
        else:
            self.total += max(x.numel() for x in (*given, *made)) * parts
        return result


def solve(solver: Solver, group: Group, drops: slice = slice(None)) -> Solution:
    return solver(group.seen[drops], group.scheme, truth=group.truth and group.truth[drops])


@torch.no_grad()
def costs(solver: Solver, group: Group) -> dict[str, float | str]:
    """Return a solver's number of parameters, its operations per drop, its times in ms, and its engine.

    The operations are counted on torch, and the times taken on the solver's own choice of engine.
    """
    size = group.seen.groups.size
    on_torch = copy.copy(solver)
    on_torch.engine = "torch"
    single = [slice(first, first + size) for first in range(0, len(group.seen), size)]
    with _Operations() as operations:
        for drops in single[:COUNTED]:
            solve(on_torch, group, drops)

    def seconds(drops: slice) -> float:
        began = time.perf_counter()
        solve(solver, group, drops)
        return time.perf_counter() - began

    one_drop = statistics.median(map(seconds, single[:TIMED]))
    with logging_engines() as ran:
        batch = min(seconds(slice(None)) for _ in range(2))
    return {
        "parameters": sum(x.numel() for x in solver.parameters()),
        "operations": operations.total / len(single[:COUNTED]),
        "ms_one_drop": 1e3 * one_drop,
        "ms_in_batch": 1e3 * batch / len(single),
        "engine": engines_in(ran) or "torch",
    }
