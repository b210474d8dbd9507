"""What a solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import as_index, digest, placed


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Record):
    """One answer per drop, in double precision whatever the solver worked in."""

    W: Complex[Tensor, "B L K M"]  # beamformers, in √W
    theta: Complex[Tensor, "B N"]  # unit modulus; all zero for the scheme `none`
    d: Float[Tensor, "B N"]  # wavelengths
    wsr: Float[Tensor, " B"]  # bit/s/Hz
    rates: Float[Tensor, "B L K"]  # bit/s/Hz
    iterations: Int[Tensor, " B"]
    converged: Bool[Tensor, " B"]
    history: Float[Tensor, "B T"] | None = None  # `value` at the start and after each iteration
    value: Any = None  # [B], the objective in its own unit; inf watts if not feasible. Default: `wsr`
    feasible: Any = None  # [B], whether the objective's targets are met. Default: true

    def __post_init__(self) -> None:
        if self.value is None:
            object.__setattr__(self, "value", self.wsr)
        if self.feasible is None:
            object.__setattr__(self, "feasible", torch.ones_like(self.converged))

    def __getitem__(self, drops: Any) -> Self:
        """Some of the drops. One index gives a batch of one."""
        index = as_index(drops)
        return self.map(lambda x: x[index])

    def __repr__(self) -> str:
        sizes = dict(zip("BLKM", self.W.shape, strict=True)) | {"N": self.d.shape[1]}
        means = {
            "mean value": self.value[self.feasible],
            "converged": self.converged,
            "feasible": self.feasible,
        }
        shown = sizes | {name: f"{x.double().mean().item():.4g}" for name, x in means.items()}
        return f"Solution({', '.join(f'{name}={x}' for name, x in shown.items())})"

    def __len__(self) -> int:
        return len(self.wsr)

    def digest(self) -> str:
        """A hash of the variables and their WSR."""
        return digest([self.W, self.theta, self.d, self.wsr])

    def to(
        self, device: str | torch.device | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """A copy on another device or in another precision."""
        return self.map(lambda x: placed(x, device, dtype))

    def updated(self, drops: Int[Tensor, " count"], new: Self) -> Self:
        rows = torch.arange(len(self), device=drops.device)
        return self.join([self, new])[rows.index_put((drops,), len(self) + rows[: len(new)])]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        length = max(0 if part.history is None else part.history.shape[1] for part in parts)
        return super().join(
            [p if p.history is None else replace(p, history=pad_history(p.history, length)) for p in parts]
        )


def pad_history(history: Float[Tensor, "B T"], length: int) -> Float[Tensor, "B length"]:
    """Extend each curve to `length` with its last value."""
    return history[:, torch.arange(length, device=history.device).clamp_max(history.shape[1] - 1)]
