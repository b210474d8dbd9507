"""Textbook beamformers for a scene, in which each stream has antennas of its own. All use the full power."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.problem import Problem, Surface
from fimtorch.model.tensors import abs2, floor

Beams = Complex[Tensor, "B 1 K M"]

LEAST_NOISE = 1e-12  # of the strongest signal, so that the matrix is never singular


def _channel(scene: Problem, theta: Surface, d: Surface | None) -> tuple[Complex[Tensor, "B K M"], Tensor]:
    """Return the channel at unit power and noise, and which antennas may send which stream."""
    layout = scene.channel.scene_layout
    noise = scene.per_antenna().noise[:, 0]
    channel = scene.channel(theta, d)[:, 0, 0] * noise.rsqrt()[..., None]
    return channel * layout.by_antenna(floor(scene.power).sqrt())[:, None], layout.sends(scene.device)


def _at_full_power(scene: Problem, directions: Tensor, shares: Float[Tensor, "B K"] | float) -> Beams:
    layout = scene.channel.scene_layout
    W = (directions * (shares / floor(abs2(directions).sum(2))).sqrt()[..., None])[:, None]
    return layout.scaled(W, scene.power / floor(layout.spent(W)))


def matched(scene: Problem, theta: Surface, d: Surface | None) -> Beams:
    """Return maximum-ratio beamformers."""
    channel, sends = _channel(scene, theta, d)
    return _at_full_power(scene, channel.conj() * sends, 1.0)


def nulling(scene: Problem, theta: Surface, d: Surface | None) -> Beams:
    """Return zero forcing: each stream has a null at the other users of its own stations."""
    channel, sends = _channel(scene, theta, d)
    rivals = (sends[:, None] & sends).any(2)
    inverse = torch.linalg.pinv(channel[:, None] * sends[:, None] * rivals[..., None])
    return _at_full_power(scene, inverse.diagonal(dim1=1, dim2=3).mT * sends, 1.0)


def regularised(scene: Problem, theta: Surface, d: Surface | None, shares: Float[Tensor, "B 1 K"]) -> Beams:
    """Return regularised zero forcing towards every receiver."""
    channel, sends = _channel(scene, theta, d)
    shares = shares[:, 0]
    rows = (channel * (shares * scene.power.shape[1] / floor(shares.sum(1, True))).sqrt()[..., None])[:, None]
    rows = rows * sends[:, None]
    eye = torch.eye(len(sends)).to(channel)
    noise = 1 + LEAST_NOISE * abs2(rows).sum((2, 3), keepdim=True)
    own = torch.linalg.solve_ex(noise * eye + rows @ rows.mH, eye[None, :, :, None]).result
    return _at_full_power(scene, (rows.mH @ own)[..., 0], shares)
