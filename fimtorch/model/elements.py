"""Element models from the literature."""

import math
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor

from fimtorch.errors import InputError, check_number
from fimtorch.model.channel import PathChannel
from fimtorch.model.tensors import floor

PATTERNS = (None, "isotropic", "cosine")
PATTERN_EXPONENT = 0.285  # q in the power gain π·cos^(2q), whose mean over the sphere is 1


def pattern_amplitude(name: str | None, cosine: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """An element's amplitude gain at an angle from its normal. The pattern is Ellingson's (2021)."""
    if name != "cosine":
        return torch.ones_like(cosine)
    return math.sqrt(math.pi) * floor(cosine) ** PATTERN_EXPONENT * (cosine > 0)


def amplitude_of(pattern: Callable[[Tensor], Tensor], cosine: Float[Tensor, "*S"]) -> Inexact[Tensor, "*S"]:
    """`pattern(cosine)`, which may be a user's."""
    found = pattern(cosine)
    if not (isinstance(found, Tensor) and found.shape == cosine.shape and found.isfinite().all()):
        raise InputError(f"element_amplitude: found {str(found)[:60]}, expected a finite number per cosine")
    return found


class LossyChannel(PathChannel):
    """Elements whose amplitude depends on their phase φ, after Abeywickrama, Zhang, Wu and Yuen (2020).

        (1 − least)·((sin(φ − offset) + 1) / 2)^steepness + least

    Examples:
        >>> lossy = fimtorch.LossyChannel(**problem.channel.arrays(), **problem.channel.settings)
        >>> solution = fimtorch.Joint()(problem.replace(channel=lossy))

    Args:
        least: The smallest amplitude.
        steepness: At least 1.
        offset: In radians.
        **paths: The arguments of `PathChannel`.
    """

    least: float
    steepness: float
    offset: float

    def __init__(
        self, *, least: float = 0.2, steepness: float = 1.6, offset: float = 0.43 * math.pi, **paths: Any
    ) -> None:
        super().__init__(**paths)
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
