"""Elements that move within the aperture's plane: movable, or fluid, antennas."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.errors import InputError, check_number
from fimtorch.model.apertures.movement import OVERSPREAD, Movement, Moves, Rest
from fimtorch.model.axes import MAX_RANGE
from fimtorch.model.tensors import constant, straight_through

Places = Float[Tensor, "B N 2"]

PUSHES = 2  # rounds in which crowded elements push each other apart
RETREATS = 2  # rounds after those, in a step of a search, in which crowded elements go back
OVERSHOOT = 1.02  # an element is pushed a little further than its neighbour asks
ROUNDING = 1e-7  # of the least distance
ROWS_AT_ONCE = 128  # elements whose neighbours are searched, so that memory stays linear


@dataclass(frozen=True)
class Plane(Movement):
    """Each element moves within a rectangle in the aperture's plane, and keeps apart from the others."""

    name = "plane"
    axes = (1, 2)
    shares_places = True

    region: Sequence[float]  # its width along y and z about the grid's centre, in wavelengths
    min_distance: float  # between any two elements

    def __post_init__(self) -> None:
        if not isinstance(self.region, list | tuple) or len(self.region) != 2:
            raise InputError(f"region: found {self.region!r}, expected [width along y, width along z]")
        for width in self.region:
            check_number("region", width, 0, MAX_RANGE)
        check_number("min_distance", self.min_distance, 0, MAX_RANGE)

    @property
    def _min_squared_distance(self) -> float:
        """The smallest allowed squared distance between two elements, less a margin for rounding."""
        return (self.min_distance * (1 - ROUNDING)) ** 2

    def bounds(self, rest: Rest) -> tuple[Tensor, Tensor]:
        inward = (rest.mean(0) - rest)[:, 1:]
        half = _widths(tuple(self.region), rest.dtype, rest.device) / 2
        return inward - half, inward + half

    def check(self, rest: Rest) -> None:
        spans = rest.amax(0)[1:].tolist()
        steps = rest[1:2].norm(dim=1)
        if any(span > width + 1e-9 for span, width in zip(spans, self.region, strict=True)):
            raise InputError(
                f"its grid spans {spans[0]:g} × {spans[1]:g} wavelengths and cannot fit the region"
                f" {list(self.region)}; widen the region, or change ny, nz or spacing"
            )
        if (steps < self.min_distance * (1 - ROUNDING)).any():
            raise InputError(
                f"min_distance: found {self.min_distance:g}, which does not fit the grid's spacing of"
                f" {steps.item():g}; the elements start on their grid, so set spacing to at least that"
            )

    def nearest(self, moves: Moves, rest: Rest, fallback: Moves) -> Moves:
        """Return allowed moves near `moves`.

        Elements that are too near push each other apart. Those that still are go back to the fallback.
        """
        box = self.box(rest)
        moves = moves.clamp(*box)
        for push in range(PUSHES + len(rest) + 1):
            new, crowded = self._eased(moves, rest, box, fallback if push >= PUSHES else None)
            if not crowded.any():
                break
            moves = new
        return moves

    def after_step(self, moves: Moves, rest: Rest, before: Moves) -> Moves:
        """Do as `nearest` does, in a fixed number of operations. If those do not suffice, nothing moves."""
        box = self.box(rest)
        for push in range(PUSHES + RETREATS):
            moves = self._eased(moves, rest, box, before if push >= PUSHES else None)[0]
        crowded = _neighbours(rest[:, 1:] + moves)[0] < self._min_squared_distance
        return torch.where(crowded.any(1)[:, None, None], before, moves)

    def _eased(
        self, moves: Moves, rest: Rest, box: tuple[Tensor, Tensor], fallback: Moves | None
    ) -> tuple[Moves, Tensor]:
        """Push crowded elements apart, or send them to the fallback. Also return which were crowded."""
        places = rest[:, 1:] + moves
        distance, neighbour = _neighbours(places.detach())
        crowded = (distance < self._min_squared_distance)[..., None]
        if fallback is not None:
            return torch.where(crowded, straight_through(fallback, moves), moves), crowded
        away = places - places.gather(1, neighbour[..., None].expand_as(places))
        short = self.min_distance * (away.square().sum(2, keepdim=True) + 1e-24).rsqrt() - 1
        return (moves + crowded * (OVERSHOOT / 2) * short * away).clamp(*box), crowded

    def scattered(self, rest: Rest, uniform: Moves) -> Moves:
        """Stretch the grid over the region, and move each element off its place as the others allow."""
        centred = (rest - rest.mean(0))[:, 1:]
        region = _widths(tuple(self.region), rest.dtype, rest.device)
        span = 2 * centred.amax(0)
        spacing = rest[1:2].norm()
        stretch = torch.where(span > 0, region / span, 0)
        play = torch.where(span > 0, stretch * spacing - self.min_distance, OVERSPREAD * region)
        return ((stretch - 1) * centred + play * (uniform - 0.5)).clamp(*self.box(rest))

    def _spots(self, rest: Rest) -> Float[Tensor, "G 2"]:
        anchor, grid = self.places(rest)
        return grid + (rest[:, 1:] + anchor)[0]

    def _near(self, places: Places, spots: Tensor) -> Bool[Tensor, "B N G"]:
        return _squared_distances(places, spots[None].to(places)) < self._min_squared_distance

    def is_free(self, moves: Moves, rest: Rest) -> Tensor:
        near = self._near(rest[:, 1:] + moves, self._spots(rest)).mT
        return near.sum(2, keepdim=True) == near

    def jump(self, gain: Float[Tensor, "B G N"], moves: Moves, rest: Rest) -> Int[Tensor, "B N"]:
        """Give each element in turn the best place that the others leave free."""
        spots = self._spots(rest)
        near = self._near(rest[:, 1:] + moves, spots).to(gain)
        taken = near.sum(1)
        choices = []
        for own_gain, own in zip(gain.unbind(2), near.unbind(1), strict=True):
            taken = taken - own
            best, spot = own_gain.masked_fill(taken > 0, 0).max(1)
            choices.append(torch.where(best > 0, spot, -1))
            taken = taken + torch.where(best[:, None] > 0, self._near(spots[spot][:, None], spots)[:, 0], own)
        return torch.stack(choices, 1)


@constant
def _widths(region: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Float[Tensor, " 2"]:
    return torch.tensor(region, dtype=dtype, device=device)


def _squared_distances(first: Tensor, second: Tensor) -> Tensor:
    across, up = (first[..., None, i].contiguous() - second[:, None, :, i].contiguous() for i in range(2))
    return across.square_().addcmul_(up, up)


def _neighbours(places: Places) -> tuple[Float[Tensor, "B N"], Int[Tensor, "B N"]]:
    """The squared distance to each element's nearest neighbour, and which that is."""
    found = []
    for first in range(0, places.shape[1], ROWS_AT_ONCE):
        distances = _squared_distances(places[:, first : first + ROWS_AT_ONCE], places)
        distances.diagonal(first, 1, 2).fill_(torch.inf)
        found.append(distances.min(2))
    return torch.cat([x.values for x in found], 1), torch.cat([x.indices for x in found], 1)
