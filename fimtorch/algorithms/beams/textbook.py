"""Textbook beamformers for a fixed surface, in √W. Each is differentiable in all its inputs."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.bcd import beams as bcd_beams
from fimtorch.algorithms.bcd.wmmse import Receivers
from fimtorch.algorithms.beams.combiners import behind, combine
from fimtorch.algorithms.beams.following import Allocation, Following
from fimtorch.errors import check_integer
from fimtorch.model.feasible import in_watts
from fimtorch.model.problem import Problem, Surface
from fimtorch.model.rates import served
from fimtorch.model.routes.noisy import AnyRoutes
from fimtorch.model.tensors import floor

Beams = Complex[Tensor, "B L *K M"]  # with an axis R if a user has several antennas
NEEDS_CELLS = "wmmse and block_diagonalisation need cells; for a scene use fimtorch.fit_beams"
NULL = 1e-10  # of the largest singular value


def _unit_channel(problem: Problem, theta: Surface, d: Surface | None) -> Complex[Tensor, "B L U M"]:
    """Return the channel at unit power and noise."""
    amplitudes = problem.channel.layout.amplitudes(floor(problem.power))
    scale = amplitudes * problem.per_antenna().noise.flatten(1).rsqrt()[:, None, :, None]
    return (problem.channel(theta, d).flatten(2, 3) * scale).to(torch.complex128)


def _as_given(problem: Problem, beams: Complex[Tensor, "B L KR M"]) -> Beams:
    return problem.by_user(in_watts(beams, problem.power).to(problem.theta0))


def _from_own_stations(
    problem: Problem, channel: Complex[Tensor, "B L U M"], rule: Callable[[Tensor, Tensor | bool], Tensor]
) -> Complex[Tensor, "B L KR M"]:
    """Return W at full power, where each stream follows the rule on the antennas that may send it.

    The rule takes the channel from those antennas, and a mask of the streams that use any of them.
    """
    layout = problem.channel.layout
    if layout.sends_all:
        beams = rule(channel, True)
    else:
        sends = layout.sends(channel.device)
        beams = torch.zeros_like(served(channel))
        for antennas in sends.unique(dim=0):
            found = rule(channel * antennas, (sends & antennas).any(1, True))
            beams = torch.where((sends == antennas).all(1, True) & antennas, found, beams)
    power = floor(problem.power)
    beams = layout.scaled(beams, power) * (layout.amplitudes(problem.power.detach()) > 0)
    spent = layout.spent(beams)
    return layout.scaled(beams, power / torch.where(spent > 0, spent, 1)).to(problem.theta0)


def regularised(
    problem: Problem,
    theta: Complex[Tensor, "B N"],
    d: Float[Tensor, "B _"],
    shares: Float[Tensor, "B L K"],
    routes: AnyRoutes | None = None,
) -> Complex[Tensor, "B L K M"]:
    """Return regularised zero forcing towards every receiver, with powers in these proportions.

    `routes` are the problem's, if the caller has them already.
    """
    cells = shares.shape[1]
    weights = shares.flatten(1)
    allocation = Allocation.from_weights(weights, cells)
    if routes is None:
        channel = _unit_channel(problem, theta, d)
    else:
        channel = routes.displaced(d).channel(theta)[1] * problem.channel.layout.amplitudes(
            floor(problem.power)
        )
    channel = channel * math.sqrt(problem.power.shape[1] / cells)
    return _from_own_stations(problem, channel, lambda x, _: Following(x, weights, allocation).beams())


def maximum_ratio(problem: Problem, theta: Surface, d: Surface | None = None) -> Beams:
    """Return the maximum-ratio beamformers W[b,k] ∝ conj(h[b,b,k]), with equal powers.

    Examples:
        >>> W = fimtorch.maximum_ratio(problem, best.theta, best.d)
    """
    channel = _unit_channel(problem, theta, d)
    W = _from_own_stations(
        problem, channel, lambda x, _: bcd_beams.equal_powers(served(x).conj().resolve_conj())
    )
    return problem.by_user(W)


def zero_forcing(problem: Problem, theta: Surface, d: Surface | None = None) -> Beams:
    """Return zero forcing: the pseudo-inverse of each cell's own channels, with equal powers.

    Examples:
        >>> W = fimtorch.zero_forcing(problem, best.theta, best.d)
    """
    channel = _unit_channel(problem, theta, d)
    W = _from_own_stations(problem, channel, lambda x, rivals: bcd_beams.zero_forcing(x * rivals))
    return problem.by_user(W)


def wmmse(problem: Problem, theta: Surface, d: Surface | None = None, iterations: int = 30) -> Beams:
    """Return the WMMSE beamformers of Shi, Razaviyayn, Luo and He (2011).

    The paper's equations (21) to (26) are repeated from zero forcing. Users with several antennas get the
    matrix form.

    Examples:
        >>> W = fimtorch.wmmse(problem, best.theta, best.d, iterations=20)
    """
    check_integer("iterations", iterations, 0)
    problem.channel.require_cells(NEEDS_CELLS)
    channel = _unit_channel(problem, theta, d)
    beams = bcd_beams.zero_forcing(channel)
    weights = problem.per_antenna().weights.flatten(1).double()
    single = channel  # as seen behind the combiners, by receivers of a single antenna
    for _ in range(iterations):
        if problem.user_antennas > 1:
            combiners, beams = combine(channel, beams, problem.user_antennas)
            single = behind(channel.transpose(1, 2), combiners).transpose(1, 2)
        beams = bcd_beams.update_beams(single, Receivers.optimal(single, beams, weights))
    return _as_given(problem, beams)


def block_diagonalisation(problem: Problem, theta: Surface, d: Surface | None = None) -> Beams:
    """Return beamformers with nulls within each cell, and water-filling.

    The method is that of Spencer, Swindlehurst and Haardt (2004). A user whom the others leave no null
    space gets nothing. Repeated singular values have no gradient.

    Examples:
        >>> W = fimtorch.block_diagonalisation(problem, best.theta, best.d)
    """
    problem.channel.require_cells(NEEDS_CELLS)
    own = served(_unit_channel(problem, theta, d)).unflatten(2, (-1, problem.user_antennas))
    users, antennas = own.shape[2:4]
    is_other = (1 - torch.eye(users, device=own.device)) * (problem.weights > 0)[:, :, None]
    others = (own[:, :, None] * is_other[..., None, None]).flatten(3, 4)
    _, sizes, rows = torch.linalg.svd(
        own - own @ torch.linalg.pinv(others, rtol=NULL) @ others, full_matrices=False
    )
    gains = (sizes.square() * (sizes > NULL**0.75 * own.norm(dim=(3, 4))[..., None])).flatten(2)
    powers = _fill_water(gains, problem.weights.double().repeat_interleave(sizes.shape[3], 2)).view_as(sizes)
    beams = torch.nn.functional.pad(
        rows.conj() * powers.sqrt()[..., None], (0, 0, 0, antennas - sizes.shape[3])
    )
    return _as_given(problem, beams.flatten(2, 3))


def _fill_water(gains: Float[Tensor, "B L S"], weights: Float[Tensor, "B L S"]) -> Float[Tensor, "B L S"]:
    """Return the powers of sum 1 that maximise Σ weights·log(1 + gain·power)."""
    worth = weights * gains
    floors = 1 / floor(gains)
    order = worth.argsort(2, descending=True)
    levels = (1 + floors.gather(2, order).cumsum(2)) / floor(weights.gather(2, order).cumsum(2))
    level = (
        torch.where(worth.gather(2, order) > 0, levels, torch.inf).amin(2, keepdim=True).nan_to_num(posinf=0)
    )
    return (level * weights - floors).clamp_min(0)
