"""The solution that one stage hands to the next, with the merit by which stages are compared."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from fimtorch.model.solution import Solution, Stop

MARGIN = 1e-5  # of the merit; a smaller gain may be rounding error


@dataclass(frozen=True, eq=False, repr=False)
class RankedSolution(Solution):
    """A solution, and how it fares on what the solver sees. No choice may rest on the true channel."""

    # [B]: the objective, or its mean over an ensemble; a power is negated, and −inf if unmet
    merit: Any = None
    signal: Any = None  # [B, U], over the noise
    disturbance: Any = None  # [B, U]: interference plus noise, likewise
    # [B]: of a search with a free W over its first fallback, in its Lagrangian's unit; or of a group's
    # refit over its start, as a share
    advantage: Any = None
    gap: Any = None  # [B]: the share by which it lies below the answer to a relaxed problem
    miss: Any = None  # [B]: how far the most negative slack lies below 0, where the merit is −inf
    shares: Any = None  # [B, V]: of a user's own variables, where a stage has chosen them

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.miss is None:
            object.__setattr__(self, "miss", torch.zeros_like(self.wsr))

    def solution(self, **changes: Any) -> Solution:
        """Return the plain `Solution`, with these fields changed."""
        return Solution(**{field.name: getattr(self, field.name) for field in fields(Solution)} | changes)

    def beats(self, other: Self) -> Bool[Tensor, " B"]:
        """Return the drops where this has a clearly higher merit, or an equal one and a smaller miss."""
        higher = self.merit > other.merit + MARGIN * other.merit.abs().nan_to_num(posinf=0)
        return higher | ((self.merit == other.merit) & (self.miss < other.miss))

    def after(self, *earlier: Solution) -> Self:
        """Return this answer with the effort of earlier stages on the same drops added.

        Their iterations add up, and it counts as cut short if any of them was. Its history waits for them.
        """
        if not earlier:
            return self
        before = torch.stack([x.iterations for x in earlier]).sum(0)
        history = self.history
        cut = torch.stack([x.stop == Stop.ITERATION_LIMIT for x in earlier]).any(0)
        if history is not None:
            steps = torch.arange(history.shape[1] + int(before.max()), device=before.device)
            steps = steps[: int((before + self.iterations).max()) + 1]
            history = history.gather(1, (steps - before[:, None]).clamp(0, history.shape[1] - 1))
        stop = self.stop.masked_fill(cut, Stop.ITERATION_LIMIT)
        converged = self.converged & ~cut
        return replace(
            self, iterations=before + self.iterations, history=history, stop=stop, converged=converged
        )

    def updated(self, drops: Int[Tensor, " count"], new: Self) -> Self:
        """Return this solution with `new` in place of the given drops."""
        rows = torch.arange(len(self), device=drops.device)
        return self._followed_by(new)[rows.index_put((drops,), len(self) + rows[: len(new)])]

    def or_better(self, other: Self) -> Self:
        """Return `other` in the drops where it `beats` this, and this elsewhere. The host reads nothing."""
        rows = torch.arange(len(self), device=self.merit.device)
        return self._followed_by(other)[rows + len(self) * other.beats(self)]

    def _followed_by(self, other: Self) -> Self:
        """Join the drops of both solutions, without the fields that only some stages fill."""
        return self.join([replace(x, advantage=None, gap=None) for x in (self, other)])


def stop_codes(converged: Any, stalled: Any | None) -> Any:
    """Return the `Stop` codes of an iteration with a stop rule, from flags [B] in torch or NumPy.

    `Stop.CONVERGED` is 0.
    """
    codes = ~converged * int(Stop.ITERATION_LIMIT)
    return codes if stalled is None else codes + (converged & stalled) * int(Stop.STALLED)
