"""What the generic baselines share: a scaled view of the channel, and the way from outputs to a design."""

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.errors import InputError
from fimtorch.model.channel import PathSum
from fimtorch.model.feasible import FeasibleSet, Triple
from fimtorch.model.features import Feature, features_of
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, floor

OUTPUTS = 3  # per element: a point whose angle is its phase, and its displacement
PROBES = (-0.125, 0.0, 0.125)  # wavelengths: the shapes at which the channel is seen
FAINT = 1e-3  # of the start surface, which gives a blocked user a beam all the same


def check_viewable(name: str, problem: Problem) -> None:
    if not isinstance(problem.channel, PathSum) or features_of(problem) & (
        Feature.SOUNDING | Feature.ANTENNAS
    ):
        raise InputError(
            f"{name}: takes one surface's paths or matrices, and users with one antenna; found {problem}"
        )


def view(problem: Problem) -> Float[Tensor, "B N features"]:
    """Return each element's input features: what it would add to each user's signal, at about modulus 1.

    The signal is that of beams without the surface. Seen against it, no arbitrary phase is left, which a
    generic network could not learn to ignore. A further number per user gives the size of those terms.
    """
    channel = problem.channel
    rest = torch.zeros_like(problem.theta0.real)
    assert isinstance(channel, PathSum)
    W = regularised(problem, FAINT * problem.theta0, rest, floor(problem.weights))
    signal = torch.einsum("bllkm,blkm->blk", channel(FAINT * problem.theta0, rest), W)
    scale = (signal.sgn().conj() * problem.weights * (abs2(signal) + problem.noise).rsqrt())[..., None]
    matrices = (
        channel.nearest_fast_form().matrices(rest + d) for d in (PROBES if channel.can_morph else [0])
    )
    terms = torch.stack([scale * hr * (W @ G.mT) for G, hr in matrices], 4).flatten(1, 2)
    size = floor(abs2(terms).mean((2, 3), keepdim=True)).sqrt()
    terms = torch.view_as_real(terms / size.mean(1, keepdim=True)).transpose(1, 2).flatten(2)
    return (
        torch.cat([terms, (size.log() / 3).flatten(1)[:, None].expand(-1, terms.shape[1], -1)], 2)
        .clamp(-5, 5)
        .float()
    )


def design_of(problem: Problem, scheme: str | None, outputs: Float[Tensor, "B N 3"]) -> Triple:
    """Return the design (W, theta, d): the surface that the outputs set, and regularised zero forcing.

    An output of 1 moves an element by ¼ wavelength, or by its range if that is less.
    """
    allowed = FeasibleSet.of(problem, scheme)
    outputs = outputs.to(problem.power)
    theta = torch.complex(outputs[..., 0], outputs[..., 1])
    d = outputs[..., 2] * min(allowed.d_max, 0.25)
    _, theta, d = allowed.project(problem.channel.direct[:, 0], theta, d)
    return regularised(problem, theta, d, floor(problem.weights)), theta, d
