"""Coordinates about a design, in which the merit is about equally curved in every direction.

Stream j has the curvature I + Σ_u κ[j,u]·h_u^H·h_u = (T·T^H)⁻¹, where κ is how much the merit cares for
what receiver u hears of it. The beamformer is w = w₀ + T·(z + T^H·H₀^H·κ·(H₀ − H)·w₀): the last term keeps
its nulls in place as the surface changes the channel. A base station's power is a variable of its own.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, floor, phasor
from fimtorch.solvers.free.records import Freedom, Trial

Vector = Float[Tensor, "G S D"]
Beams = Complex[Tensor, "G S L K M"]
Effective = Complex[Tensor, "G S L U M"]
LEAST_CURVATURE = 1e-8
AT_BUDGET = 1e-5  # a log power this near its bound is at it, so that rounding does not decide
LEVEL_RANGE = 8.0  # of the log power, in one climb


def common(x: Tensor, shared: bool) -> Tensor:
    """The group's mean in place of each member's entry."""
    return x.mean(1, keepdim=True).expand_as(x) if shared else x


@dataclass(frozen=True, eq=False)
class Chart(Record):
    """The variables are 0 at `origin`. They are turns, moves, z and log powers, in that order."""

    origin: Trial
    freedom: Freedom
    direction: Beams  # w₀, of unit power
    channel: Effective  # H₀
    stiffness: Float[Tensor, "G S L K U"]  # κ
    factors: tuple[Tensor, ...]  # T is the product of the matrices I − a·a^H
    curvature: Float[Tensor, "G S L"]  # in the log powers
    shear: Float[Tensor, "G S N"]  # radians per wavelength: a phase undoes the turn that a move brings

    @classmethod
    def about(cls, origin: Trial, gradient: Trial, channel: Effective, freedom: Freedom) -> Self:
        """T comes from Potter's square-root update, one receiver at a time, which suits any U and M."""
        shared, power = "W" in freedom.shared, floor(abs2(origin.W).sum((3, 4)))
        care = gradient.by_station.abs()
        curvature = (care * origin.by_station).sum((3, 4)) + (gradient.W * origin.W).abs().sum((3, 4)) / 2
        curvature = common(curvature, shared).clamp_min(LEAST_CURVATURE)
        stiffness = common(care, shared).mT * (power / curvature)[..., None, None]
        direction, channel = origin.W * power.rsqrt()[..., None, None], common(channel, shared)
        chart = cls(origin, freedom, direction, channel, stiffness, (), curvature, 0 * origin.d)
        for u in range(channel.shape[3]):
            a = chart.whiten(stiffness[..., u, None].sqrt() * channel[..., u, None, :].conj(), adjoint=True)
            size = (1 + abs2(a).sum(4, keepdim=True)).sqrt()
            chart = replace(chart, factors=(*chart.factors, a * (size * (size + 1)).rsqrt()))
        return chart

    def whiten(self, rows: Beams, adjoint: bool = False) -> Beams:
        """T, or T^H, times each stream's row."""
        for a in self.factors if adjoint else reversed(self.factors):
            rows = rows - a * (a.conj() * rows).sum(4, keepdim=True)
        return rows

    def unpack(self, x: Vector) -> tuple[Tensor, ...]:
        elements, cells = self.shear.shape[2], self.curvature.shape[2]
        return x.split([elements, elements, x.shape[2] - 2 * elements - cells, cells], 2)

    def pack(self, turn: Tensor, move: Tensor, z: Tensor, level: Tensor) -> Vector:
        """`z` may have one entry per base station."""
        z = z if z.ndim > 3 else z[..., None, None, None].expand(*self.direction.shape, 2)
        return torch.cat([turn, move, z.flatten(2), level], 2)

    def shared_part(self, x: Vector) -> Vector:
        """With the group's mean in what the members share."""
        names = ("theta", "d", "W", "W")
        return torch.cat(
            [common(a, n in self.freedom.shared) for a, n in zip(self.unpack(x), names, strict=True)], 2
        )

    def bounds(self) -> tuple[Vector, Vector]:
        free, d, wide = self.freedom, self.origin.d, torch.full_like(self.curvature, LEVEL_RANGE)
        turn = torch.where(free.turns, torch.inf, 0).to(d)
        room = (floor(free.budget) / floor(abs2(self.origin.W).sum((3, 4)))).log()
        room = room.clamp_max(LEVEL_RANGE) * (room > AT_BUDGET)
        return self.pack(-turn, free.low - d, -wide, -wide), self.pack(turn, free.high - d, wide, room)

    def surface(self, x: Vector) -> tuple[Complex[Tensor, "G S N"], Float[Tensor, "G S N"]]:
        turn, move, _, _ = self.unpack(x)
        d = (self.origin.d + move).clamp(self.freedom.low, self.freedom.high)
        return self.origin.theta * phasor(turn - self.shear * move), d

    def beams(self, z: Tensor, level: Float[Tensor, "G S L"], channel: Effective) -> Beams:
        z = torch.view_as_complex(z.reshape(*self.direction.shape, 2).contiguous())
        if "W" not in self.freedom.shared:
            drift = self.stiffness * (self.direction @ (self.channel - channel).mT)
            z = z + self.whiten(drift @ self.channel.conj(), adjoint=True)
        w = self.direction + self.whiten(z)
        size = floor(abs2(self.origin.W).sum((3, 4))).sqrt() * (level / 2).exp()
        return w * (size * floor(abs2(w).sum((3, 4))).rsqrt())[..., None, None]
