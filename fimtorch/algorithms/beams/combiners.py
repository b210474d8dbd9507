"""A user with R antennas as R users with one: each stream behind a fixed receive combiner.

With the combiners and the basis of streams found here, the streams' rates add up to the user's log det. Any
other design loses nothing by the combiners' absence, so a step that raises that sum raises the true rate.
"""

from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.links import Links
from fimtorch.model.rates import amplitudes, covariances, matrix_rates, served
from fimtorch.model.tensors import abs2, floor, total

Effective = Complex[Tensor, "B L UR M"]
Streams = Complex[Tensor, "B L KR M"]
Combiners = Complex[Tensor, "B U R R"]  # a row of norm 1 for each stream
PROBE = 1e-3  # the amplitude with which a stream that is off finds its best combiner
NO_STREAM = 1e-22  # of a user's strongest: what rounding leaves where the channel has no further rank


def rates_by_user(channel: Effective, beams: Streams, antennas: int) -> Float[Tensor, "B U"]:
    """Return each user's log det rate, in bit/s/Hz."""
    return matrix_rates(covariances(amplitudes(channel, beams), antennas))


def combine(channel: Effective, beams: Streams, antennas: int) -> tuple[Combiners, Streams]:
    """Return the best combiners, and the streams' beamformers in their basis.

    The combiners are the left singular vectors of each user's whitened streams.
    """
    own = served(channel).unflatten(2, (-1, antennas)).flatten(1, 2)
    streams = beams.unflatten(2, (-1, antennas)).flatten(1, 2)
    heard = covariances(amplitudes(channel, beams), antennas)
    eye, same_user = (
        torch.eye(n, dtype=heard.dtype, device=heard.device) for n in (antennas, heard.shape[1])
    )
    factor = torch.linalg.cholesky_ex(eye + total(heard * (1 - same_user)[..., None, None], 2)).L
    rows = torch.linalg.solve_triangular(
        factor, torch.cat([eye.expand_as(factor), own @ streams.mT, PROBE * own], 3), upper=False
    )
    rows = torch.linalg.svd(rows[..., antennas:], full_matrices=False).U.mH @ rows
    combiners = rows[..., :antennas]
    turned = rows[..., antennas : 2 * antennas].conj()
    strength = abs2(rows[..., antennas:]).sum(3, keepdim=True)
    turned = turned * floor(strength + NO_STREAM * strength[:, :, :1]).rsqrt()
    return combiners / combiners.norm(dim=3, keepdim=True), (turned @ streams).view_as(beams)


def behind(x: Tensor, combiners: Combiners) -> Tensor:
    """Apply the combiners along the second axis of `x`, which turns receive antennas into streams."""
    return (combiners.to(x.dtype) @ x.reshape(*combiners.shape[:3], -1)).view(x.shape)


def links_behind(links: Links, combiners: Combiners) -> Links:
    """Return the links as seen behind the combiners, whose receivers are the streams."""
    direct = behind(links.direct.transpose(1, 2), combiners).transpose(1, 2)
    return replace(links, direct=direct, outgoing=behind(links.outgoing, combiners))
