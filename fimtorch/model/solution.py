"""What a solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import digest


@dataclass(frozen=True, eq=False)
class Solution(Record):
    """One answer per drop, in double precision whatever the solver worked in."""

    W: Complex[Tensor, "B L K M"]  # beamformers, in √W
    theta: Complex[Tensor, "B N"]  # unit modulus; all zero for the scheme `none`
    d: Float[Tensor, "B N"]  # wavelengths
    wsr: Float[Tensor, " B"]  # bit/s/Hz
    rates: Float[Tensor, "B L K"]  # bit/s/Hz
    iterations: Int[Tensor, " B"]
    converged: Bool[Tensor, " B"]
    history: Float[Tensor, "B T"] | None = None  # WSR at the start and after each iteration

    def __len__(self) -> int:
        return len(self.wsr)

    def digest(self) -> str:
        """A hash of the variables and their WSR."""
        return digest([self.W, self.theta, self.d, self.wsr])

    def to(self, device: str | torch.device) -> Self:
        """A copy on another device."""
        return self.map(lambda x: x.to(device))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        length = max(0 if part.history is None else part.history.shape[1] for part in parts)
        return super().join(
            [p if p.history is None else replace(p, history=hold(p.history, length)) for p in parts]
        )


def hold(history: Float[Tensor, "B T"], length: int) -> Float[Tensor, "B length"]:
    """Extend each curve to `length` with its last value."""
    return history[:, torch.arange(length, device=history.device).clamp_max(history.shape[1] - 1)]
