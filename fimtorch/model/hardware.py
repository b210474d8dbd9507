"""What a real surface can do: discrete phases and displacements, and published morphing ranges."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import check_choice, check_integer, check_number
from fimtorch.model.tensors import phasor

SPEED_OF_LIGHT = 299_792_458.0
# "Maximum deformation" in Table I of the paper, read as the one-sided d_max of equation (1).
DEVICE_RANGE_MM = {"ni2022": 4.0, "bai2021": 5.5, "niu2022": 0.35}
DEVICE_PERIOD_MS = {"ni2022": 30.0, "bai2021": 10.0, "niu2022": 500.0}  # its "Morphing period"


def device_range(name: str, carrier_ghz: float) -> float:
    """A Table I device's d_max, in wavelengths at the carrier."""
    check_choice("hardware.preset", name, DEVICE_RANGE_MM)
    check_number("carrier_ghz", carrier_ghz, 1e-3, 1e4)
    return DEVICE_RANGE_MM[name] * 1e-3 * carrier_ghz * 1e9 / SPEED_OF_LIGHT


@dataclass(frozen=True)
class Hardware:
    """The limits on the phases and displacements that a surface can set. `None` means no limit.

    Examples:
        >>> limited = problem.replace(hardware=fimtorch.Hardware(shape_levels=3))
        >>> fimtorch.Joint()(limited).d.unique().tolist()
        [-1.0, 0.0, 1.0]

    Args:
        phase_bits: Phases are multiples of 2π / 2^phase_bits.
        shape_levels: Displacements are this many equally spaced values from −d_max to d_max.
        max_slope: The largest difference in d between neighbours, over their spacing.
    """

    phase_bits: int | None = None
    shape_levels: int | None = None
    max_slope: float | None = None

    def __post_init__(self) -> None:
        if self.phase_bits is not None:
            check_integer("hardware.phase_bits", self.phase_bits, 1, 16)
        if self.shape_levels is not None:
            check_integer("hardware.shape_levels", self.shape_levels, 2, 256)
        if self.max_slope is not None:
            check_number("hardware.max_slope", self.max_slope, 0, 1e6)
        for (name, x), kind in zip(vars(self).items(), (int, int, float), strict=True):
            object.__setattr__(self, name, x if x is None else kind(x))  # NumPy's integers can overflow

    def round_phases(self, phases: Complex[Tensor, "*S"]) -> Complex[Tensor, "*S"]:
        """The nearest phases that the surface can set."""
        if self.phase_bits is None:
            return phases
        step = math.tau / 2**self.phase_bits
        return phasor(torch.round(phases.angle() / step) * step)

    def common_turns(self) -> list[float]:
        """The angles, from 0 on, by which a search turns all phases before it rounds them.

        They span one phase step. For 1 bit they span two, since the best rounding may lie a quarter turn
        away, where both of its signs are as near.
        """
        if self.phase_bits is None:
            return [0.0]
        span, count = (math.tau, 64) if self.phase_bits == 1 else (math.tau / 2**self.phase_bits, 8)
        return [span * ((k / count + 0.5) % 1 - 0.5) for k in range(count)]

    def round_shape(self, shape: Float[Tensor, "*S"], d_max: float) -> Float[Tensor, "*S"]:
        """The nearest displacements that the surface can take."""
        if self.shape_levels is None or d_max == 0:
            return shape
        step = 2 * d_max / (self.shape_levels - 1)
        return (torch.round((shape + d_max) / step) * step - d_max).clamp(-d_max, d_max)
