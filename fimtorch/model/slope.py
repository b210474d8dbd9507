"""The limit on the step between neighbouring elements. Each base station's array is a sheet of its own."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError
from fimtorch.model.hardware import Hardware
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record

ROUNDING = 1e-9  # wavelengths
WIDEST_SEARCH = 4.0  # wavelengths that a grid spans to either side; gradient steps may go further
SPACING = 1 / 16  # wavelengths, at most, of the grid
MOST_POINTS = 256  # to either side; a smaller limit than they resolve moves the sheet as a whole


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
    def of_sheets(
        cls, movable: Bool[Tensor, "B S nz ny"], hardware: Hardware, d_max: float, spacing: float
    ) -> Self | None:
        """Return the slope limit of sheets of elements `spacing` wavelengths apart; None if none binds."""
        slope, levels = hardware.max_slope, hardware.shape_levels
        if slope is None or (limit := slope * spacing) >= 2 * d_max:
            return None
        level = None
        step = max(limit - 2**-22 * d_max, 0.0)  # single precision may round outwards
        beside_pin = step
        if levels is not None:
            level = 2 * d_max / (levels - 1)
            step, beside_pin = _round_down(limit, level), _round_down(limit + d_max, level) - d_max
        pinned = ~movable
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
        return cls(limit, step, level, d_max, _below(bound, step), movable.flatten(1))

    def steepest(self, d: Float[Tensor, "B N"]) -> Float[Tensor, " B"]:
        """The largest step between neighbours."""
        sheets = d.reshape(self.bound.shape)
        return torch.cat([pad(sheets.diff(dim=axis).abs().flatten(1), (0, 1)) for axis in (2, 3)], 1).amax(1)

    def slack(self, d: Float[Tensor, "B N"]) -> Float[Tensor, "B C"]:
        """Return how much of `step` is left between all neighbours, upwards and downwards."""
        sheets = d.unflatten(1, self.bound.shape[1:])
        steps = torch.cat([sheets.diff(dim=axis).flatten(1) for axis in (2, 3)], 1)
        return self.step + torch.cat([steps, -steps], 1)

    def smooth(self, d: Float[Tensor, "B N"]) -> Float[Tensor, "B N"]:
        """Return the mean of the highest shape below `d` and the lowest above it with no larger steps."""
        sheets = d.reshape(self.bound.shape)
        bound = self.bound.to(d)
        return ((_below(sheets, self.step) - _below(-sheets, self.step)) / 2).clamp(-bound, bound).flatten(1)

    def allows(self, d: Float[Tensor, "B N"]) -> Bool[Tensor, " B"]:
        return self.steepest(d) <= (self.step if self.level is None else self.limit) + ROUNDING

    def grid(self) -> tuple[Float[Tensor, " G"], int]:
        """The displacements that a search compares, and by how many of them neighbours may differ."""
        if self.level is not None:
            levels = round(2 * self.d_max / self.level) + 1
            grid = torch.linspace(-self.d_max, self.d_max, levels, dtype=torch.float64)
            return grid.to(self.bound), min(round(self.step / self.level), levels - 1)
        span = min(self.d_max, WIDEST_SEARCH)
        widest = min(SPACING, span / 4)
        window = math.ceil(self.step / widest) if self.step * MOST_POINTS >= span else 0
        spacing = self.step / window if window else widest
        half = math.ceil(span / spacing - 1e-3)
        points = torch.arange(-half, half + 1).to(self.bound) * spacing
        return points.clamp(-span, span), min(window, 2 * half)

    def margins(self) -> Int[Tensor, "B S nz ny"]:
        """The points at either end of the grid that pinned elements put out of each element's reach."""
        return torch.searchsorted(self.grid()[0], -self.bound.contiguous() - ROUNDING)


def slopes_of(problem: Problem) -> dict[str, Slope]:
    """Return the slope limits that a shape can reach, by the first aperture of each of `Layout.sheets`."""
    slopes = {}
    pins = problem.channel.movable
    for aperture, number, entries, d_max in problem.channel.layout.sheets:
        hardware = aperture.limited_by(problem.hardware)
        if hardware.max_slope is None:
            continue
        shape = (len(problem), number, aperture.nz, aperture.ny)
        movable = (
            torch.ones(shape, dtype=torch.bool, device=problem.device) if pins is None else pins[:, entries]
        )
        if slope := Slope.of_sheets(movable.reshape(shape), hardware, d_max, aperture.spacing):
            slopes[aperture.name] = slope
    return slopes


def _round_down(x: float, spacing: float) -> float:
    """Round x down to a multiple of `spacing`."""
    return math.floor((x + ROUNDING) / spacing) * spacing


def _below(x: Float[Tensor, "B S nz ny"], step: float) -> Float[Tensor, "B S nz ny"]:
    """Return the highest shape under `x` in which no neighbours differ by more than `step`."""
    for _ in range(2):
        ramp = step * torch.arange(x.shape[3], dtype=x.dtype, device=x.device)
        from_left = (x - ramp).cummin(3).values + ramp
        x = torch.minimum(from_left, (x + ramp).flip(3).cummin(3).values.flip(3) - ramp).mT
    return x
