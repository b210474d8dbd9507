"""A surface that amplifies, after Zhang et al., "Active RIS vs. Passive RIS" (2023)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fimtorch.errors import check_number
from fimtorch.model.apertures.response import Response, Setting, Steps
from fimtorch.model.tensors import abs2, floor

LOG_RANGE = 8.0  # of an amplitude, in one climb
AT_LIMIT = 1e-5


@dataclass(frozen=True)
class Active(Response):
    """A surface whose elements amplify, each up to `max_amplitude`.

    `Routes` adds the noise and keeps the power budget, since both depend on the rest of the scene.
    """

    name = "active"

    power: float
    noise: float
    max_amplitude: float

    def __post_init__(self) -> None:
        check_number("power", self.power, 0)
        check_number("noise", self.noise, 0)
        check_number("max_amplitude", self.max_amplitude, 1e-6, 1e9)

    def of_phases(self, phases: Tensor) -> Setting:
        return phases * self.max_amplitude

    def nearest(self, theta: Setting, elements: int) -> Setting:
        excess = (abs2(theta) / self.max_amplitude**2).clamp_min(1)
        # At the limit itself the gradient is that from below, whichever way the amplitude was rounded.
        return theta * torch.where(excess > 1 + AT_LIMIT, excess, excess.detach()).rsqrt()

    def room(self, theta: Setting, elements: int) -> tuple[Steps, Steps]:
        """Return the lower and upper bounds on a step in the logarithm of each amplitude."""
        room = (self.max_amplitude / floor(theta.abs())).log().clamp_max(LOG_RANGE)
        return torch.full_like(room, -LOG_RANGE), room * (room > AT_LIMIT)

    def moved(self, theta: Setting, steps: Steps, elements: int) -> Setting:
        return theta * steps.exp()
