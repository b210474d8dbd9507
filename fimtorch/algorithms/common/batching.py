"""The batched loop that every iteration runs on: each drop stops by its own rule and leaves."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from jaxtyping import Bool
from torch import Tensor

from fimtorch.model.record import Record

# Copying the state costs about one step, so finished drops leave once enough have gathered.
LEAVE_BELOW = 0.87


@dataclass(frozen=True, eq=False)
class State(Record):
    """The state of a batched loop. A step must leave the result of a drop that is `done` unchanged."""

    done: Bool[Tensor, " B"]


S = TypeVar("S", bound=State)
R = TypeVar("R", bound=Record)


def count_running(done: Bool[Tensor, " B"]) -> int:
    """Count the drops that are not done. This is the loop's only synchronisation with the host."""
    return len(done) - int(done.count_nonzero())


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
            parts.append(result(state)[leave])
            places.append(index[leave])
            state = state[stay]
            index = index[stay]
    last = result(state)
    if not parts:
        return last
    return type(last).join([*parts, last])[torch.cat([*places, index]).argsort()]


def only_where(
    mask: Bool[Tensor, " B"], function: Callable[..., R], record: R, *others: Record | Tensor
) -> R:
    """Return `function(record, *others)` in the drops where `mask` holds, and `record` in the rest."""
    count = count_running(~mask)
    if count == 0:
        return record
    if count == len(mask):
        return function(record, *others)
    order = (~mask).to(torch.uint8).argsort(stable=True)
    changed = function(*(x[order[:count]] for x in (record, *others)))
    return type(record).join([changed, record[order[count:]]])[order.argsort()]
