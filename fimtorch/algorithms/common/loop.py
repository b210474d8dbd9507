"""The outermost loop of a solver, which records the history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.algorithms.common.batching import State, count_running, iterate
from fimtorch.algorithms.common.design import Design, Outcome
from fimtorch.algorithms.common.system import System
from fimtorch.model.tensors import is_few

STEPS_PER_CHECK = 4  # in a small batch


@dataclass(frozen=True, eq=False)
class SolverState(State):
    """The state of a solver's outermost loop."""

    system: System
    iterations: Int[Tensor, " B"]

    def current(self) -> Design:
        """Return the best design so far."""
        raise NotImplementedError

    def value(self) -> Float[Tensor, " B"]:
        """Return the score of the best design so far."""
        raise NotImplementedError

    def converged(self) -> Bool[Tensor, " B"]:
        return self.done

    def is_small(self) -> bool:
        """Return whether the batch is so small that operations cost more to issue than to run."""
        return is_few(self.system.shape.numel() // 4, self.done)

    def true_value(self) -> Float[Tensor, " B"]:
        """Return the best design's objective on the true channel, in the objective's own unit."""
        system = self.system
        exact = system.truth is None and system.goal.is_sum_rate
        return self.value() * system.wsr_unit if exact else system.true_value(self.current())


Outer = TypeVar("Outer", bound=SolverState)


class History:
    """Each drop's objective at the start and after each of its own iterations."""

    def __init__(self) -> None:
        self._entries: list[tuple[Tensor, Tensor, Tensor]] = []

    def record(
        self, rows: Int[Tensor, " B"], iterations: Int[Tensor, " B"], value: Float[Tensor, " B"]
    ) -> None:
        """Store the values of some drops. A later entry for a row and iteration replaces an earlier one."""
        self._entries.append((rows, iterations, value))

    def curves(self, iterations: Int[Tensor, " B"]) -> Float[Tensor, "B T"]:
        """Return one curve for each drop, which keeps its last value once the drop has stopped."""
        steps = torch.arange(len(self._entries), device=iterations.device)
        table = self._entries[0][2].new_zeros(len(iterations), len(steps))
        for rows, columns, value in self._entries:
            table[rows, columns] = value
        length = count_running(steps > iterations.max())
        return table.gather(1, torch.minimum(steps[:length], iterations[:, None]))


def run(step: Callable[[Outer, int], Outer], state: Outer, limit: int | None, history: bool) -> Outcome:
    """Iterate a solver, recording the true objective after each iteration if `history` is set."""
    record = History()

    def watch(now: Outer, index: Tensor) -> None:
        if history:
            record.record(index, now.iterations, now.true_value())

    def result(now: Outer) -> Outcome:
        return Outcome(now.current(), now.iterations, now.converged())

    def check(now: Outer, count: int) -> bool:
        return history or not now.is_small() or (count + 1) % STEPS_PER_CHECK == 0

    watch(state, torch.arange(len(state.done), device=state.done.device))
    outcome = iterate(step, state, result, limit, watch, check)
    return replace(outcome, history=record.curves(outcome.iterations)) if history else outcome
