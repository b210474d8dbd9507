"""Coordinates about a design, in which the score is about equally curved in every direction.

Stream j has the curvature I + Σ_u κ[j,u]·h_u^H·h_u = (T·T^H)⁻¹, where κ is how much the score cares for
what receiver u hears of it. The beamformer is w = w₀ + T·(z + T^H·H₀^H·κ·(H₀ − H)·w₀): the last term keeps
its nulls in place as the surface changes the channel. A base station's power is a variable of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.free.records import Bounds, ReceivedDesign
from fimtorch.algorithms.joint.evaluation import sensitivity
from fimtorch.model.block import Block
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, floor, phasor

Vector = Float[Tensor, "G S D"]
Beams = Complex[Tensor, "G S L K M"]
Effective = Complex[Tensor, "G S L U M"]
LEAST_CURVATURE = 1e-8
AT_BUDGET = 1e-5  # a log power this near its bound is at it, so that rounding does not decide
LEVEL_RANGE = 8.0  # of the log power, in one climb


def common(x: Tensor, shared: bool) -> Tensor:
    """Return the group's mean in place of each member's entry, if the members share it."""
    return x.mean(1, keepdim=True).expand_as(x) if shared else x


@dataclass(frozen=True, eq=False)
class Chart(Record):
    """Coordinates that are 0 at `origin`: changes of phase, moves, z, log powers and any further blocks."""

    origin: ReceivedDesign
    bounds: Bounds
    direction: Beams  # w₀, of unit power
    channel: Effective  # H₀
    stiffness: Float[Tensor, "G S L K U"]  # κ
    factors: tuple[Tensor, ...]  # T is the product of the matrices I − a·a^H
    curvature: Float[Tensor, "G S L"]  # in the log powers
    shear: Float[Tensor, "G S N"]  # radians per wavelength: a phase undoes the turn that a move brings

    @classmethod
    def about(
        cls, origin: ReceivedDesign, gradient: ReceivedDesign, channel: Effective, bounds: Bounds
    ) -> Self:
        """Return the chart about `origin`, given the score's gradient and the channel there.

        T comes from Potter's square-root update, one receiver at a time, which suits any U and M.
        """
        shared = "W" in bounds.shared
        power = floor(abs2(origin.W).sum((3, 4)))
        care = gradient.by_station.abs()
        curvature = (care * origin.by_station).sum((3, 4)) + (gradient.W * origin.W).abs().sum((3, 4)) / 2
        curvature = common(curvature, shared).clamp_min(LEAST_CURVATURE)
        stiffness = common(care, shared).mT * (power / curvature)[..., None, None]
        direction = origin.W * power.rsqrt()[..., None, None]
        channel = common(channel, shared)
        chart = cls(
            origin=origin,
            bounds=bounds,
            direction=direction,
            channel=channel,
            stiffness=stiffness,
            factors=(),
            curvature=curvature,
            shear=0 * origin.d,
        )
        for u in range(channel.shape[3]):
            a = chart.whiten(stiffness[..., u, None].sqrt() * channel[..., u, None, :].conj(), adjoint=True)
            size = (1 + abs2(a).sum(4, keepdim=True)).sqrt()
            chart = replace(chart, factors=(*chart.factors, a * (size * (size + 1)).rsqrt()))
        return chart

    def whiten(self, rows: Beams, adjoint: bool = False) -> Beams:
        """Multiply each stream's row by T, or by T^H if `adjoint`."""
        for a in self.factors if adjoint else reversed(self.factors):
            rows = rows - a * (a.conj() * rows).sum(4, keepdim=True)
        return rows

    def unpack(self, x: Vector) -> tuple[Tensor, ...]:
        elements, cells = self.shear.shape[2], self.curvature.shape[2]
        further = [elements] * len(self.bounds.blocks)
        return x.split([elements, elements, 2 * self.direction[0, 0].numel(), cells, *further], 2)

    def pack(self, turn: Tensor, move: Tensor, z: Tensor, level: Tensor, further: Sequence[Tensor]) -> Vector:
        """Join the parts into one vector of coordinates. `z` may have one entry per base station."""
        z = z if z.ndim > 3 else z[..., None, None, None].expand(*self.direction.shape, 2)
        return torch.cat([turn, move, z.flatten(2), level, *further], 2)

    def shared_part(self, x: Vector) -> Vector:
        """Return the vector with the group's mean in what the members share."""
        parts = ("theta", "d", "W", "W", *(block.part for block in self.bounds.blocks))
        return torch.cat(
            [common(a, part in self.bounds.shared) for a, part in zip(self.unpack(x), parts, strict=True)], 2
        )

    def _read(self, block: Block, theta: Tensor) -> Float[Tensor, "G S N"]:
        return block.read(theta.flatten(0, 1)).view_as(self.shear)

    def by_blocks(self, theta: Tensor, term: Tensor) -> list[Tensor]:
        """Return the gradient in each further block, from each element's term."""
        theta, term = theta.flatten(0, 1), term.flatten(0, 1)
        at = sensitivity(theta, term) if self.bounds.blocks else None
        return [
            x.gradient(x.read(theta), at).nan_to_num(0).view_as(self.shear) for x in self.bounds.blocks if at
        ]

    def box(self) -> tuple[Vector, Vector]:
        """Return the lowest and the highest value of each coordinate."""
        bounds = self.bounds
        d = self.origin.d
        wide = torch.full_like(self.curvature, LEVEL_RANGE)
        turn = torch.where(bounds.turns, torch.inf, 0).to(d)
        room = (floor(bounds.budget) / floor(abs2(self.origin.W).sum((3, 4)))).log()
        room = room.clamp_max(LEVEL_RANGE) * (room > AT_BUDGET)
        lows, highs = [], []
        for block in bounds.blocks:  # a discrete one is fixed along with its element's phase
            now = self._read(block, self.origin.theta)
            moves = bounds.turns | (bounds.free_blocks and not block.is_discrete)
            lows.append(torch.where(moves, block.low - now, 0))
            highs.append(torch.where(moves, block.high - now, 0))
        low = self.pack(-turn, bounds.low - d, -wide, -wide, lows)
        high = self.pack(turn, bounds.high - d, wide, room, highs)
        return low, high

    def surface(self, x: Vector) -> tuple[Complex[Tensor, "G S N"], Float[Tensor, "G S N"]]:
        turn, move, _, _, *further = self.unpack(x)
        theta = self.origin.theta * phasor(turn - self.shear * move)
        for block, change in zip(self.bounds.blocks, further, strict=True):
            values = block.project((self._read(block, self.origin.theta) + change).flatten(0, 1))
            theta = block.write(values, theta.flatten(0, 1)).view_as(theta)
        return theta, (self.origin.d + move).clamp(self.bounds.low, self.bounds.high)

    def beams(self, z: Tensor, level: Float[Tensor, "G S L"], channel: Effective) -> Beams:
        z = torch.view_as_complex(z.reshape(*self.direction.shape, 2).contiguous())
        if "W" not in self.bounds.shared:
            drift = self.stiffness * (self.direction @ (self.channel - channel).mT)
            z = z + self.whiten(drift @ self.channel.conj(), adjoint=True)
        w = self.direction + self.whiten(z)
        size = floor(abs2(self.origin.W).sum((3, 4))).sqrt() * (level / 2).exp()
        return w * (size * floor(abs2(w).sum((3, 4))).rsqrt())[..., None, None]
