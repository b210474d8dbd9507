"""Element models from the literature."""

import math
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor

from fimtorch.errors import InputError, check_number, overridden, warn
from fimtorch.model.axes import SPACING
from fimtorch.model.channel import Channel, MatrixChannel, PathChannel, PathSum
from fimtorch.model.tensors import floor

Pattern = str | Callable[[Tensor], Tensor] | None  # one of `PATTERNS`, or the amplitude by the cosine
PATTERNS = (None, "isotropic", "cosine")
PATTERN_EXPONENT = 0.285  # q in the power gain π·cos^(2q), whose mean over the sphere is 1


def pattern_amplitude(name: str | None, cosine: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """An element's amplitude gain at an angle from its normal. The pattern is Ellingson's (2021)."""
    if name != "cosine":
        return torch.ones_like(cosine)
    return math.sqrt(math.pi) * floor(cosine) ** PATTERN_EXPONENT * (cosine > 0)


def amplitude_of(pattern: Callable[[Tensor], Tensor], cosine: Float[Tensor, "*S"]) -> Inexact[Tensor, "*S"]:
    """Return `pattern(cosine)`, after checking the result, since the pattern may be a user's."""
    found = pattern(cosine)
    if not (isinstance(found, Tensor) and found.shape == cosine.shape and found.isfinite().all()):
        raise InputError(f"element_amplitude: found {str(found)[:60]}, expected a finite number per cosine")
    return found


def aperture_gain(pattern: Pattern, spacing: float) -> float:
    """The factor on each hop's amplitude, for elements that are `spacing` wavelengths apart.

    No element takes in more than falls on its own square, which gives it the power gain 4π·spacing². At half
    a wavelength that is the π of `cosine`, whose gain therefore follows the area below it. Isotropic elements
    and a function of one's own are taken as they are stated, with a warning of what they gain.
    """
    if spacing >= SPACING:
        return 1.0
    if pattern == "cosine":
        return spacing / SPACING
    if callable(pattern):
        peak = amplitude_of(pattern, torch.linspace(-1, 1, 201, dtype=torch.float64)).abs().max().item() ** 2
        if (excess := peak / (4 * math.pi * spacing**2)) > 1.001:
            warn(
                f"element_amplitude: its peak power gain is {excess:.3g} times what an element's area allows"
                f" at the spacing {spacing:.3g}, so each hop gains {10 * math.log10(excess):.1f} dB that no"
                " passive surface has; scale it to at most 4π·spacing²"
            )
    else:
        excess = (SPACING / spacing) ** 2
        warn(
            f"spacing: isotropic elements keep their gain at {spacing:.3g} wavelengths, so each hop gains"
            f" {excess:.3g} times, or {10 * math.log10(excess):.1f} dB, over the same area at half a"
            " wavelength; under element_pattern=cosine the gain follows the area"
        )
    return 1.0


def pattern_of(owner: Any, base: type) -> Pattern:
    """The name of a scenario's or a site's pattern, or else the method that overrides that of `base`."""
    return owner.element_amplitude if overridden(owner, base, "element_amplitude") else owner.element_pattern


class _Lossy(PathSum):
    """The coefficient of `LossyChannel`, for either form of the links."""

    least: float
    steepness: float
    offset: float

    def __init__(
        self, *, least: float = 0.2, steepness: float = 1.6, offset: float = 0.43 * math.pi, **links: Any
    ) -> None:
        super().__init__(**links)
        if not self.has_surface:
            raise InputError("channel: lossy elements need a surface, found neither G nor hr")
        self._store(
            self.arrays() | self.settings | {"least": least, "steepness": steepness, "offset": offset}
        )

    def _complete(self, arrays: dict[str, Tensor], settings: dict[str, Any]) -> dict[str, int]:
        for name, *limits in (("least", 0, 1), ("steepness", 1, 100), ("offset", -math.tau, math.tau)):
            check_number(f"channel.{name}", settings.get(name, 1), *limits)
        return super()._complete(arrays, settings)

    def coefficient(self, theta: Complex[Tensor, "B N"]) -> Complex[Tensor, "B N"]:
        sine = theta.imag * math.cos(self.offset) - theta.real * math.sin(self.offset)
        return ((1 - self.least) * floor((sine + 1) / 2) ** self.steepness + self.least) * theta


class LossyMatrixChannel(_Lossy, MatrixChannel):
    """What `LossyChannel` gives for the arrays of a `MatrixChannel`."""


class LossyChannel(_Lossy, PathChannel):
    """Elements whose amplitude depends on their phase φ, after Abeywickrama, Zhang, Wu and Yuen (2020).

        (1 − least)·((sin(φ − offset) + 1) / 2)^steepness + least

    Examples:
        >>> lossy = fimtorch.LossyChannel(**problem.channel.arrays(), **problem.channel.settings)
        >>> solution = fimtorch.Joint()(problem.replace(channel=lossy))

    Args:
        least: The smallest amplitude.
        steepness: At least 1.
        offset: In radians.
        **links: The arguments of `PathChannel`, or those of `MatrixChannel`.
    """

    def __new__(cls, *_: Any, **arguments: Any) -> Any:
        if (
            cls is LossyChannel
            and "direct" in arguments
            and "in_gain" not in arguments
            and "ny" not in arguments
        ):
            return LossyMatrixChannel(**arguments)
        return super().__new__(cls)

    @classmethod
    def arguments_from(cls, other: Channel) -> dict[str, Any]:
        if cls is LossyChannel and isinstance(other, MatrixChannel):
            return LossyMatrixChannel.arguments_from(other)
        return super().arguments_from(other)
