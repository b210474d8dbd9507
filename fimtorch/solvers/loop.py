"""The batched loop that every iteration runs on: each drop stops by its own rule and leaves."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import is_few
from fimtorch.solvers.design import Design, Outcome

if TYPE_CHECKING:
    from fimtorch.solvers.system import System

STEPS_PER_CHECK = 4  # in a small batch
# Copying the state costs about one step, so finished drops leave once enough have gathered.
LEAVE_BELOW = 0.87


@dataclass(frozen=True, eq=False)
class State(Record):
    """A step must leave the result of a drop that is `done` unchanged."""

    done: Bool[Tensor, " B"]


@dataclass(frozen=True, eq=False)
class SolverState(State):
    """The state of a solver's outermost loop."""

    system: "System"
    iterations: Int[Tensor, " B"]

    def current(self) -> Design:
        """The best design so far."""
        raise NotImplementedError

    def value(self) -> Float[Tensor, " B"]:
        """Its score."""
        raise NotImplementedError

    def converged(self) -> Bool[Tensor, " B"]:
        return self.done

    def is_small(self) -> bool:
        """Whether operations cost more to issue than to run."""
        return is_few(self.system.shape.numel() // 4, self.done)

    def true_value(self) -> Float[Tensor, " B"]:
        """Its objective on the true channel, in the objective's own unit."""
        system = self.system
        exact = system.truth is None and system.goal.is_sum_rate
        return self.value() * system.wsr_unit if exact else system.true_value(self.current())


S = TypeVar("S", bound=State)
R = TypeVar("R", bound=Record)
Outer = TypeVar("Outer", bound=SolverState)


def count_running(done: Bool[Tensor, " B"]) -> int:
    """The loop's only synchronisation with the host."""
    return len(done) - int(done.sum())


def iterate(
    step: Callable[[S, int], S],
    state: S,
    result: Callable[[S], R],
    limit: int | None = None,
    watch: Callable[[S, Tensor], None] | None = None,
    check: Callable[[S, int], bool] = lambda state, count: True,
) -> R:
    """Repeat `step(state, count)` until every drop is done, and gather `result` in drop order.

    `watch` sees the state after each step, with the original indices of its drops. Reading `done`
    stalls a GPU, so it is read only after the steps that pass `check`.
    """
    index = torch.arange(len(state.done), device=state.done.device)
    parts, places = [], []
    for count in itertools.islice(itertools.count(), limit):
        state = step(state, count)
        if watch is not None:
            watch(state, index)
        if count + 1 == limit or not check(state, count):
            continue
        running = count_running(state.done)
        if running == 0:
            break
        if running <= LEAVE_BELOW * len(index):
            order = state.done.to(torch.uint8).argsort(stable=True)
            stay, leave = order[:running], order[running:]
            parts.append(result(state[leave]))
            places.append(index[leave])
            state, index = state[stay], index[stay]
    last = result(state)
    return type(last).join([*parts, last])[torch.cat([*places, index]).argsort()] if parts else last


def only_where(mask: Bool[Tensor, " B"], function: Callable[..., R], record: R, *others: Any) -> R:
    """`function(record, *others)` in the drops where `mask` holds, and `record` in the rest."""
    count = count_running(~mask)
    if count == 0:
        return record
    if count == len(mask):
        return function(record, *others)
    order = (~mask).to(torch.uint8).argsort(stable=True)
    changed = function(*(x[order[:count]] for x in (record, *others)))
    return type(record).join([changed, record[order[count:]]])[order.argsort()]


class History:
    """Each drop's objective at the start and after each of its own iterations."""

    def __init__(self) -> None:
        self._entries: list[tuple[Tensor, Tensor, Tensor]] = []

    def record(
        self, rows: Int[Tensor, " B"], iterations: Int[Tensor, " B"], value: Float[Tensor, " B"]
    ) -> None:
        """A later entry for the same row and iteration replaces an earlier one."""
        self._entries.append((rows, iterations, value))

    def curves(self, iterations: Int[Tensor, " B"]) -> Float[Tensor, "B T"]:
        """Each keeps its last value once its drop has stopped."""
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
