"""The classical way from as few pilots as a `Piloted` network takes: estimate, and then solve."""

import warnings

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputWarning
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.pilots import Pilots
from fimtorch.learning.models.piloted import measured_beams
from fimtorch.model.feasible import start_surface
from fimtorch.model.problem import Problem
from fimtorch.solvers.joint import Joint


@torch.no_grad()
def estimated_wsr(
    estimator: Estimator, truth: Problem, scheme: str, slots: int, power_dbm: float
) -> Float[Tensor, " B"]:
    """Return the true WSR of estimating the channel from `slots` pilots, and then solving.

    `joint` chooses the surface from all slots but the last, which sounds that surface for W.
    """
    scheme = scheme if estimator.morphs or scheme != "fim" else "ris"
    theta, d = start_surface(truth, scheme)
    if slots > 2:  # a single one cannot tell the surface's paths from the direct ones
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # so few pilots are meant
            found = Joint()(estimator(Pilots(slots - 1, power_dbm=power_dbm).sound(truth, scheme)), scheme)
        theta, d = found.theta, found.d
    return truth.wsr(measured_beams(truth, theta, d, power_dbm), theta, d)
