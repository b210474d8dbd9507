"""Armijo backtracking and the stop rule of Algorithms 1 and 2, for a batch.

Each pass of a block tries one step size per drop. A drop that fails the Armijo test halves its
step on the next pass while the others move on, so the line search needs no loop of its own.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.model.record import Record

SUFFICIENT_DECREASE = 1e-4
SMALLEST_SHRINK = 2.0**-20


@dataclass(frozen=True, eq=False)
class Armijo(Record):
    """The state of each drop's line search in one block of variables."""

    shrink: Float[Tensor, " B"]  # 1 on a fresh direction, halved by each failed trial
    steps: Int[Tensor, " B"]  # accepted so far
    tolerance: float
    max_steps: int

    @classmethod
    def begin(cls, like: Float[Tensor, " B"], tolerance: float, max_steps: int) -> Self:
        """Return a fresh search for as many drops as `like` has, and in its precision."""
        return cls(torch.ones_like(like), torch.zeros_like(like, dtype=torch.int64), tolerance, max_steps)

    def judge(
        self,
        done: Bool[Tensor, " B"],
        cost: Float[Tensor, " B"],
        change: Float[Tensor, " B"],
        predicted: Float[Tensor, " B"],
    ) -> tuple["Armijo", Bool[Tensor, " B"], Bool[Tensor, " B"]]:
        """Apply Armijo's test and the stop rule to one trial step.

        `cost` is the cost at the trial, `change` its change, and `predicted` the change to first order.
        Return the next search, which trials are accepted, and which drops are done. The search of a drop
        that is done is reset for the next outer iteration.
        """
        accept = (change <= SUFFICIENT_DECREASE * predicted) & ~done
        shrink = (self.shrink / 2).masked_fill_(accept, 1)
        steps = self.steps + accept
        # Erratum: the printed rule divides by the cost itself, which is usually negative.
        settled = torch.where(accept, change, predicted).abs() <= self.tolerance * cost.abs()
        done = done | settled | (steps >= self.max_steps) | (shrink < SMALLEST_SHRINK)
        search = replace(self, shrink=shrink.masked_fill_(done, 1), steps=steps.masked_fill_(done, 0))
        return search, accept, done
