"""The base stations' arrays, where a problem is no scene. A scene's `Layout` has the same methods."""

import functools
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model.tensors import total


@functools.lru_cache(64)
@torch.inference_mode(False)
def grid_positions(ny: int, nz: int, spacing: float) -> Float[Tensor, "N 3"]:
    """Return a grid's rest positions in wavelengths: element iz·ny + iy is at (0, iy, iz)·spacing.

    The result is cached, so do not write to it.
    """
    number = torch.arange(ny * nz, dtype=torch.float64)
    return torch.stack([torch.zeros_like(number), number % ny, number // ny], 1) * spacing


@dataclass(frozen=True)
class Stations:
    """The base stations' antenna arrays, which all have the same grid."""

    count: int
    ny: int
    nz: int
    spacing: float
    morph: bool  # whether d moves their antennas, and not a surface's elements
    departure_sign = -1  # an antenna adds the phase 2π·position·direction times this to a path that leaves

    def station_power(self, antenna_power: Float[Tensor, "B L M"]) -> Float[Tensor, "B L"]:
        return total(antenna_power, 2)

    def station_array(self, station: int, W: Tensor, d: Tensor) -> tuple[Float[Tensor, "B M 3"], Tensor]:
        """Return a station's antenna positions, and its beamformers [B, streams, M]."""
        positions = grid_positions(self.ny, self.nz, self.spacing).to(d).expand(len(d), -1, -1)
        if self.morph:
            normal = d.unflatten(1, (self.count, -1))[:, station, :, None]
            positions = torch.cat([normal, positions[..., 1:]], 2)
        return positions, W[:, station].flatten(1, -2)

    def surface_elements(self, theta: Tensor) -> int:
        return theta.shape[1]
