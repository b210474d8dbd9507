"""Spherical waves: of a path that ends at a point, and between the elements of two large apertures."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.tensors import phasor

NEAREST = 0.1  # wavelengths: an element that comes nearer to a path's end point counts as this far from it


def spherical_waves(
    directions: Float[Tensor, "... P 3"],
    ranges: Float[Tensor, "... P"],
    positions: Float[Tensor, "... N 3"],
    frequency: Tensor | float = 1.0,
) -> Complex[Tensor, "... P N"]:
    """Return (R/D)·exp(−j·2π·frequency·(D − R)) for points at the `ranges` R from the origin.

    D is a point's distance from an element. An infinite range gives the plane wave.
    """
    curvature = 1 / ranges[..., None]
    shortening = 2 * directions @ positions.mT - curvature * positions.square().sum(-1)[..., None, :]
    ratio = (1 - curvature * shortening).maximum((NEAREST * curvature).square()).sqrt()  # D / R
    return phasor(math.tau * frequency * shortening / (1 + ratio)) / ratio


def rayleigh_distance(ny: int, nz: int, spacing: float) -> float:
    """Return 2·D² in wavelengths, within which a plane wave is off by over π/8 at the grid's corners."""
    return 2 * spacing**2 * ((ny - 1) ** 2 + (nz - 1) ** 2)


def line_of_sight(
    offset: Float[Tensor, "... 3"], beyond: Float[Tensor, "*S 3"], frequency: Tensor | float
) -> Complex[Tensor, "*S"]:
    """Return the wave between elements `offset` + `beyond` apart, over that between centres `offset` apart.

    No two long distances are subtracted, which single precision would not bear.
    """
    between = offset.norm(dim=-1)
    growth = (beyond * (2 * offset + beyond)).sum(-1).maximum(NEAREST**2 - between.square())
    distance = (between.square() + growth).clamp_min(NEAREST**2).sqrt()
    return phasor(-math.tau * frequency * growth / (distance + between)) * (between / distance)


def diffraction(
    ways: Float[Tensor, "*S 3"], spacing: float, frequency: Tensor | float
) -> Complex[Tensor, "*S"]:
    """Return the wave between elements that lie `ways` apart, by the Rayleigh-Sommerfeld formula.

    An et al. (2023) use it in this way between the layers of a metasurface. `ways` are in the frame of the
    source, whose elements are squares of the side `spacing`.
    """
    squared = ways.square().sum(-1).clamp_min(1e-12)
    distance = squared.sqrt()
    size = spacing**2 * ways[..., 0].abs() / squared
    turning = torch.complex(size / (math.tau * distance), size * frequency)
    return turning * phasor(-math.tau * frequency * distance)
