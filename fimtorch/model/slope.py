"""The limit on the step between neighbouring elements. Each base station's array is a sheet of its own."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record

ROUNDING = 1e-9  # wavelengths


@dataclass(frozen=True, eq=False)
class Slope(Record):
    """The shapes that a problem's slope limit, levels and pinned elements allow together."""

    limit: float  # wavelengths between neighbours
    step: float  # the most of it that the levels can use
    level: float | None  # their spacing
    d_max: float
    bound: Float[Tensor, "B S nz ny"]  # on |d|: it rises by `step` per element, away from the pinned ones
    movable: Bool[Tensor, "B N"]

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if no shape can reach the limit."""
        channel, slope, levels = problem.channel, problem.hardware.max_slope, problem.hardware.shape_levels
        if slope is None or slope / 2 >= 2 * channel.d_max:
            return None
        limit, d_max, (ny, rows) = slope / 2, channel.d_max, channel.grid
        sheets = problem.sizes["L"] if channel.transmits else 1
        level, step = None, max(limit - 2**-22 * d_max, 0.0)  # single precision may round outwards
        beside_pin = step
        if levels is not None:
            level = 2 * d_max / (levels - 1)
            step, beside_pin = _down(limit, level), _down(limit + d_max, level) - d_max
        movable = torch.ones_like(problem.theta0, dtype=torch.bool)
        movable = movable if channel.movable is None else channel.movable
        pinned = ~movable.view(len(problem), sheets, rows // sheets, ny)
        mixed = (pinned.any((2, 3)) & ~pinned.all((2, 3))).any()
        if beside_pin < -ROUNDING and mixed:
            raise InputError(
                f"hardware.max_slope: found {slope:g}, but none of the {levels} hardware.shape_levels is that"
                " near a pinned element; use an odd number of levels"
            )
        ring = pad(pinned, (1, 1, 1, 1))
        near = (
            pinned | ring[..., :-2, 1:-1] | ring[..., 2:, 1:-1] | ring[..., 1:-1, :-2] | ring[..., 1:-1, 2:]
        )
        bound = torch.full_like(near, d_max, dtype=torch.float64).masked_fill(
            near, min(abs(beside_pin), d_max)
        )
        return cls(limit, step, level, d_max, _below(bound, step), movable)

    def steepest(self, d: Float[Tensor, "B N"]) -> Float[Tensor, " B"]:
        """The largest step between neighbours."""
        sheets = d.reshape(self.bound.shape)
        return torch.cat([pad(sheets.diff(dim=axis).abs().flatten(1), (0, 1)) for axis in (2, 3)], 1).amax(1)

    def smooth(self, d: Float[Tensor, "B N"]) -> Float[Tensor, "B N"]:
        """Midway between the highest shape below `d` and the lowest above it with no larger steps."""
        sheets, bound = d.reshape(self.bound.shape), self.bound.to(d)
        return ((_below(sheets, self.step) - _below(-sheets, self.step)) / 2).clamp(-bound, bound).flatten(1)

    def on_levels(self, d: Float[Tensor, "B N"]) -> Float[Tensor, "B N"]:
        """Round a `smooth` shape. Halves all go the same way, so that no step grows."""
        if self.level is not None:
            d = d + (((d + self.d_max) / self.level + 0.25).round() * self.level - self.d_max - d).detach()
        return d * self.movable

    def flatten(self, d: Float[Tensor, "B N"]) -> Float[Tensor, "B N"]:
        """An allowed shape near `d`, which must be on the levels."""
        allowed = self.steepest(d.detach()) <= (self.step if self.level is None else self.limit) + ROUNDING
        return torch.where(allowed[:, None], d, self.on_levels(self.smooth(d)))


def _down(x: float, spacing: float) -> float:
    return math.floor((x + ROUNDING) / spacing) * spacing


def _below(x: Float[Tensor, "B S nz ny"], step: float) -> Float[Tensor, "B S nz ny"]:
    """The highest shape under `x` with no larger steps."""
    for _ in range(2):
        ramp = step * torch.arange(x.shape[3], dtype=x.dtype, device=x.device)
        from_left = (x - ramp).cummin(3).values + ramp
        x = torch.minimum(from_left, (x + ramp).flip(3).cummin(3).values.flip(3) - ramp).mT
    return x
