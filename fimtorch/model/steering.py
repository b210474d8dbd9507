"""Array responses, equations (2) to (7). Angles are in radians, lengths in wavelengths."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError, check_integer, check_number
from fimtorch.model.axes import LIMITS, SPACING, SPACING_RANGE
from fimtorch.model.physics.spherical import spherical_waves
from fimtorch.model.tensors import TensorLike, as_tensor, constant, floor, phasor


@constant
def grid_positions(
    ny: int, nz: int, spacing: float, dtype: torch.dtype = torch.float64, device: torch.device | None = None
) -> Float[Tensor, "N 3"]:
    """Return a grid's rest positions: element iz·ny + iy is at (0, iy, iz)·spacing.

    The result is cached, so do not write to it.
    """
    number = torch.arange(ny * nz, dtype=dtype, device=device)
    return torch.stack([torch.zeros_like(number), number % ny, number // ny], 1) * spacing


def direction(azimuth: Float[Tensor, "*S"], elevation: Float[Tensor, "*S"]) -> Float[Tensor, "*S 3"]:
    """Return the unit vector of these angles. Azimuth 0 and elevation 0 is the normal, the x axis."""
    level = elevation.cos()
    return torch.stack([azimuth.cos() * level, azimuth.sin() * level, elevation.sin()], -1)


def angles_of(vector: Float[Tensor, "*S 3"]) -> tuple[Float[Tensor, "*S"], Float[Tensor, "*S"]]:
    """Return a vector's azimuth and elevation. This is the inverse of `direction`."""
    x, y, z = vector.unbind(-1)
    return torch.atan2(y, x), torch.atan2(z, torch.hypot(floor(x.abs()), y))


def frame(
    azimuth: Float[Tensor, "*S"], elevation: Float[Tensor, "*S"], roll: Float[Tensor, ""]
) -> Float[Tensor, "*S 3 3"]:
    """Return a direction and the y and z axes across it, as rows. At a `roll` of 0, y is horizontal."""
    normal = direction(azimuth, elevation)
    level = direction(azimuth + math.pi / 2, torch.zeros_like(elevation))
    y = roll.cos() * level + roll.sin() * torch.linalg.cross(normal, level)
    return torch.stack([normal, y, torch.linalg.cross(normal, y)], -2)


def plane_waves(directions: Float[Tensor, "... 3"], positions: Float[Tensor, "... N 3"]) -> Tensor:
    """Return the steering vectors exp(j·2π·direction·position), as [..., P, N]."""
    return phasor((math.tau * directions) @ positions.mT)


def steering(
    directions: Float[Tensor, "... P 3"],
    grid: tuple[int, int, float],
    frequency: Tensor | float = 1.0,
    ranges: Float[Tensor, "... P"] | None = None,
    moves: Float[Tensor, "... N 3"] | None = None,
) -> Complex[Tensor, "... P N"]:
    """Return each element's share of each path. Every steering vector is computed here or in `plane_waves`.

    Args:
        directions: Unit vectors that point away from the aperture.
        grid: Its ny, nz and spacing.
        frequency: Over the carrier's. It broadcasts against [..., P, 1].
        ranges: From the grid's centre to the point where a path ends. A plane wave has an infinite one,
            and its phase is counted from element 0 and not from the centre.
        moves: Of the elements, from the grid.
    """
    if grid[:2] == (1, 1) and moves is None and ranges is None and not directions.requires_grad:
        return torch.ones_like(directions[..., :1], dtype=directions.dtype.to_complex())  # at the origin
    rest = grid_positions(*grid, directions.dtype, directions.device)
    positions = rest if moves is None else rest + moves
    if ranges is None:
        return plane_waves(frequency * directions, positions)
    centre = rest[-1:] / 2
    from_first = plane_waves(frequency * directions * ranges.isinf()[..., None], centre)
    return from_first * spherical_waves(directions, ranges, positions - centre, frequency)


def line_response(sine: Float[Tensor, "*S"], length: int) -> Complex[Tensor, "*S length"]:
    """exp(j·π·m·sine) for m < length: a line of elements half a wavelength apart."""
    along_line = pad(sine[..., None], (1, 1))
    return plane_waves(along_line, grid_positions(length, 1, SPACING, sine.dtype, sine.device))


def morph_rate(azimuth: Float[Tensor, "*S"], elevation: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """2π·cos(azimuth)·cos(elevation): radians of phase per wavelength of displacement, (5)."""
    return math.tau * azimuth.cos() * elevation.cos()


def steering_vector(
    azimuth: float | TensorLike,
    elevation: float | TensorLike,
    ny: int,
    nz: int = 1,
    d: TensorLike | None = None,
    spacing: float = SPACING,
) -> Complex[Tensor, "... N"]:
    """s[n] = exp(j·2π·(cos az·cos el·d[n] + sin az·cos el·y + sin el·z)).

    Element n = iz·ny + iy rests at (y, z) = (iy, iz)·spacing.

    A path that arrives at the surface has the response s, and one that leaves it conj(s).

    Examples:
        >>> fimtorch.steering_vector(0.3, 0.0, ny=15, nz=2, d=best.d).shape
        torch.Size([8, 30])

    Args:
        azimuth, elevation: In radians. Their shapes broadcast, also against the leading axes of `d`.
        ny, nz: The elements along y and z.
        d: [..., N] displacements in wavelengths; flat if omitted.
        spacing: Between neighbouring elements, in wavelengths.
    """
    check_number("spacing", spacing, *SPACING_RANGE)
    check_integer("ny", ny, 1, LIMITS["N"])
    check_integer("nz", nz, 1, LIMITS["N"] // ny)
    shape = None if d is None else as_tensor("d", d)
    if shape is not None and (shape.shape[-1:] != (ny * nz,) or shape.is_complex()):
        raise InputError(
            f"d: found {shape.dtype} {list(shape.shape)}, expected real numbers [..., N={ny * nz}]"
        )
    angles = (as_tensor(name, x).double() for name, x in (("azimuth", azimuth), ("elevation", elevation)))
    across, up = torch.broadcast_tensors(*(x if shape is None else x.to(shape.device) for x in angles))
    moves = None if shape is None else pad(shape.double()[..., None], (0, 2))
    return steering(direction(across, up)[..., None, :], (ny, nz, spacing), moves=moves)[..., 0, :]
