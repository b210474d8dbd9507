"""Powers in closed form, for the objectives that give every user the same SINR.

With the beams' directions fixed, p = t·D·(F·p + 1) gives each user the SINR t. Here F holds the
gains of the interfering streams and D the inverse gains of the wanted ones. The transposed system
gives the dual uplink's powers, which are the η of the best directions (Schubert and Boche, 2004).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Allocation, Directions, Following
from fimtorch.algorithms.beams.rule import BeamRule, Effective
from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.model.feasible import Beams
from fimtorch.model.tensors import floor, solve

POWER = 128  # the exponent to which `_perron` raises a matrix, twice
POWER_CAP = 1e7  # in units of the power without interference: targets that need more cannot be met


class Coupling:
    """The matrices D and F of some beam directions. A user with no weight has a row and a column of zeros."""

    def __init__(self, directions: Directions, active: Bool[Tensor, "B U"]) -> None:
        self.cells = directions.response.shape[1]
        self.active = active
        gains = directions.gains().transpose(1, 2).flatten(2)  # [B, user, stream]
        self.inverse = active / gains.diagonal(dim1=1, dim2=2).clamp_min(1e-100)
        self.eye = torch.eye(active.shape[1], dtype=gains.dtype, device=gains.device)
        self.crossing = gains * (1 - self.eye) * active[:, None] * active[..., None]

    def balanced(
        self, noise: Float[Tensor, "B U"], prices: Float[Tensor, "B C U"], uplink: bool = False
    ) -> tuple[Float[Tensor, "B C"], Float[Tensor, "B C U"], Float[Tensor, "B C U"]]:
        """Return, under each constraint prices·p = 1, the common SINR, p, and each user's part in it."""
        crossing = self.crossing.mT if uplink else self.crossing
        matrix = self.inverse[:, None, :, None] * (
            crossing[:, None] + noise[:, None, :, None] * prices[:, :, None]
        )
        root, right, left = _perron(matrix)
        parts = left * right
        return 1 / floor(root), right / floor((prices * right).sum(2, keepdim=True)), _normalised(parts)

    def for_target(
        self, sinr: float, uplink: bool = False
    ) -> tuple[Float[Tensor, "B U"], Bool[Tensor, " B"]]:
        """Return the powers that give this SINR at unit noise, and whether such powers exist."""
        crossing = self.crossing.mT if uplink else self.crossing
        wanted = sinr * self.inverse
        powers = solve(self.eye - wanted[..., None] * crossing, wanted[..., None])[..., 0]
        exist = ((powers > 0) | ~self.active).all(1) & (powers.sum(1) < POWER_CAP)
        return torch.where(exist[:, None] & self.active, powers, 0), exist

    def per_cell(self) -> Float[Tensor, "B L U"]:
        """Return the prices that sum each base station's power."""
        return self.eye.unflatten(0, (self.cells, -1)).sum(1).expand(len(self.active), -1, -1)


def _normalised(x: Tensor) -> Tensor:
    return x / floor(x.sum(-1, keepdim=True))


def _perron(
    matrix: Float[Tensor, "*S U U"],
) -> tuple[Float[Tensor, "*S"], Float[Tensor, "*S U"], Float[Tensor, "*S U"]]:
    """Return the largest eigenvalue of non-negative matrices, and its right and left eigenvectors.

    They come from a high power of each matrix.
    """
    size = floor(matrix.sum((-2, -1), keepdim=True))
    bound = size * floor(torch.linalg.matrix_power(matrix / size, 16).sum((-2, -1), keepdim=True)) ** (1 / 16)
    # The shift damps the eigenvalues of the same modulus that users who disturb only each other cause.
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    power = (matrix / floor(bound) + eye) / 2
    for _ in range(2):
        power = torch.linalg.matrix_power(power, POWER)
        power = power / floor(power.diagonal(dim1=-2, dim2=-1).sum(-1))[..., None, None]
    right, left = _normalised(power.sum(-1)), _normalised(power.sum(-2))
    image = (matrix @ right[..., None])[..., 0]
    return (left * image).sum(-1) / floor((left * right).sum(-1)), _normalised(image), left


def with_powers(allocation: Allocation, powers: Float[Tensor, "B U"]) -> Allocation:
    """Return the allocation with the shares and levels that give each stream this power."""
    sent = floor(powers).view_as(allocation.share)
    level = sent.sum(2).log()
    return replace(allocation, share=sent.log() - level[..., None], level=level)


@dataclass(frozen=True, eq=False)
class DualState(State):
    """The state of the fixed-point iteration in the dual uplink, with the best allocation so far."""

    channel: Complex[Tensor, "B L U M"]
    goal: BeamRule
    multiplier: Float[Tensor, "B L U"]  # log η
    log_price: Float[Tensor, "B L"]  # of each base station's power
    stride: Float[Tensor, "B L"]  # its last change
    best: Allocation
    score: Float[Tensor, " B"]  # of `best`

    def keep(self, powers: Float[Tensor, "B U"], score: Float[Tensor, " B"]) -> Self:
        better = (score > self.score) & ~self.done
        new = with_powers(replace(self.best, multiplier=self.multiplier), powers)
        return replace(self, best=new.where(better, self.best), score=torch.where(better, score, self.score))


class CommonSinr(BeamRule):
    """A rule whose optimum on a fixed channel is known, from a fixed-point iteration in the dual uplink."""

    sets_powers = True
    starts_factor = 1
    tolerance_factor = 1.0
    start_steps: ClassVar[int]
    final_steps: ClassVar[int]

    @staticmethod
    def dual_step(state: DualState, count: int) -> DualState:
        raise NotImplementedError

    def _optimum(self, channel: Effective, steps: int) -> Allocation:
        start = Allocation.from_weights((self.weights > 0).double(), channel.shape[1])
        zero = torch.zeros_like(start.level)
        state = DualState(
            done=torch.zeros_like(zero[:, 0], dtype=torch.bool),
            channel=channel,
            goal=self,
            multiplier=start.multiplier,
            log_price=zero,
            stride=zero,
            best=start,
            score=torch.full_like(zero[:, 0], -1),
        )
        return iterate(self.dual_step, state, lambda s: s.best, steps)

    def start(self, channel: Effective, beams: Beams | None) -> Allocation:
        return self._optimum(channel, self.start_steps)

    def final_beams(self, channel: Effective, beams: Beams) -> Beams:
        allocation = self._optimum(channel, self.final_steps)
        active = (self.weights > 0).view_as(allocation.share)
        return Following(channel, self.weights, allocation).beams() * active[..., None]
