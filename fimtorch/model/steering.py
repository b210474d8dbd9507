"""Array responses, equations (2) to (7). Angles are in radians, lengths in wavelengths."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, check_integer, check_number
from fimtorch.model.axes import LIMITS, SPACING, SPACING_RANGE
from fimtorch.model.tensors import TensorLike, as_tensor, phasor


def line_response(sine: Float[Tensor, "*S"], length: int) -> Complex[Tensor, "*S length"]:
    """exp(j·π·m·sine) for m < length: a line of elements half a wavelength apart."""
    return phasor(sine[..., None] * (math.pi * torch.arange(length, dtype=sine.dtype, device=sine.device)))


def path_response(
    gain: Complex[Tensor, "*S"],
    azimuth: Float[Tensor, "*S"],
    elevation: Float[Tensor, "*S"],
    ny: int,
    nz: int,
    spacing: float = SPACING,
) -> Complex[Tensor, "*S N"]:
    """gain·s(azimuth, elevation, 0). Negating both angles conjugates s."""
    along_z = line_response(elevation.sin() * (2 * spacing), nz)
    along_y = line_response(azimuth.sin() * elevation.cos() * (2 * spacing), ny)
    return ((gain[..., None] * along_z)[..., None] * along_y[..., None, :]).flatten(-2)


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
    flat = path_response(phasor(0 * across), across, up, ny, nz, spacing)
    return flat if shape is None else flat * phasor(morph_rate(across, up)[..., None] * shape)
