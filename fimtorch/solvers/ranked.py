"""What one stage hands to the next."""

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

    merit: Any = (
        None  # [B]: the objective, or its mean over an ensemble; a power is negated, and −inf if unmet
    )
    signal: Any = None  # [B, U], over the noise
    disturbance: Any = None  # [B, U]: interference plus noise, likewise
    advantage: Any = (
        None  # [B]: of a search with a free W over its first fallback, in the unit of its Lagrangian
    )

    def solution(self, **changes: Any) -> Solution:
        return Solution(**{field.name: getattr(self, field.name) for field in fields(Solution)} | changes)

    def beats(self, other: Self) -> Bool[Tensor, " B"]:
        return self.merit > other.merit + MARGIN * other.merit.abs().nan_to_num(posinf=0)

    def updated(self, drops: Int[Tensor, " count"], new: Self) -> Self:
        """With `new` in place of these drops."""
        rows = torch.arange(len(self), device=drops.device)
        return self.join([replace(x, advantage=None) for x in (self, new)])[
            rows.index_put((drops,), len(self) + rows[: len(new)])
        ]


def stop_codes(converged: Any, stalled: Any | None) -> Any:
    """Of an iteration with a stop rule, from flags [B] in torch or NumPy. `CONVERGED` is 0."""
    codes = ~converged * int(Stop.ITERATION_LIMIT)
    return codes if stalled is None else codes + (converged & stalled) * int(Stop.STALLED)
