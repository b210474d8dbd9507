"""Paths that a sounding leaves possible.

A path that stands far out of the noise is surely there. The weaker ones may be anywhere or nowhere, and get a
distribution over the grid each: the sum of single effects of Wang, Sarkar, Carbonetto and Stephens (2020).
A sample picks from those, and moves the sure ones' directions and gains within their joint Gaussian error.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor, nn

from fimtorch.estimation.directions import Aperture, Dictionary
from fimtorch.estimation.measurement import Measurement
from fimtorch.estimation.pursuit import Fit, Paths, cell_precision, in_use
from fimtorch.model import draws
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, floor

SURE = 20.0  # the evidence of a path that is surely there
DOUBTFUL = 3  # paths of each user; one more than may have been found
ODDS = 1.0  # that each of those exists, beforehand
WEAK_SNR = 5.0, 15.0  # the range of their mean energy over the noise
ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Drawn(Record):
    """S sets of paths for each user, with gains over the noise."""

    angles: Float[Tensor, "B U S P 2"]
    gains: Complex[Tensor, "B U S P R"]
    means: Complex[Tensor, "B U S P C"]  # what a gain of 1 adds to `Measurement.mean`

    @classmethod
    def likeliest(cls, fit: Fit) -> Self:
        return cls(fit.paths.angles[:, :, None], fit.gains[:, :, None], fit.means[:, :, None, :, 0])


def single_effect(
    correlation: Complex[Tensor, "B U R G"], snr: Float[Tensor, "B U G"], log_odds: Float[Tensor, "B _ G"]
) -> tuple[Float[Tensor, "B U G"], Complex[Tensor, "B U R G"]]:
    """Return the chance that a single path lies at each point of the grid, and its mean amplitudes there.

    There may also be no path.
    """
    shrink = snr / (1 + snr)
    logits = abs2(correlation).sum(2) * shrink - correlation.shape[2] * snr.log1p() + log_odds
    chance = nn.functional.pad(logits, (0, 1)).softmax(2)[..., :-1]
    return chance, correlation * (chance * shrink)[:, :, None]


def possible_paths(
    measured: Measurement,
    aperture: Aperture,
    dictionary: Dictionary,
    found: Paths,
    keys: Int[Tensor, " B"],
    count: int,
) -> Drawn:
    """Draw `count` sets of paths for each user from the posterior, around the paths that were `found`."""
    fit = Fit.of(measured, aperture, found, 1)
    exists = found.variance > 0
    order = fit.evidence.masked_fill(~exists, math.inf).argsort(dim=2, stable=True)
    doubtful = exists & (fit.evidence < SURE) & (order.argsort(2) < DOUBTFUL - 1)
    parts = (fit.gains * doubtful[..., None])[..., None] * fit.waves[:, :, :, :1]
    effects = list(parts.take_along_dim(order[:, :, : DOUBTFUL - 1, None, None], 2).unbind(2))
    variance = (found.variance.amax(2) * dictionary.typical).clamp(*WEAK_SNR) / dictionary.typical
    weak = _doubtful_paths(dictionary, fit.residual, effects, variance, keys, count)
    sure = _sure_paths(fit, aperture, exists & ~doubtful, keys, count)
    both = sure.map(lambda *x: torch.cat(x, 3), weak)
    used = in_use(both.gains.any(4))[..., None]
    return both.map(lambda x: x.take_along_dim(used, 3))


def _sure_paths(fit: Fit, aperture: Aperture, sure: Tensor, keys: Int[Tensor, " B"], count: int) -> Drawn:
    """Sample the sure paths. A path's random numbers do not depend on how many others there are."""
    users, paths, antennas = fit.gains.shape[1:]
    factor = torch.linalg.cholesky_ex(fit.by_angles()[1] + cell_precision(aperture, fit.paths)).L
    noise = draws.normal(keys, "directions", users, 2 * paths, count)
    turns = torch.linalg.solve_triangular(factor.mT, noise, upper=True).nan_to_num(0, 0, 0).mT
    moved = turns[..., None] * fit.gains.repeat_interleave(2, 2)[:, :, None]
    gains = fit.gains[:, :, None] - (fit.covariance @ fit.cross)[:, :, None] @ moved

    scale = floor(fit.covariance.diagonal(dim1=2, dim2=3).real).sqrt()[..., None]
    root = (
        scale
        * torch.linalg.cholesky_ex(
            fit.covariance / (scale * scale.mT) + (fit.paths.variance == 0).diag_embed()
        ).L
    )
    gains = gains + root[:, :, None] @ draws.complex_normal(keys, "gains", users, count, paths, antennas)
    turns = turns.unflatten(3, (-1, 2))
    means = fit.means[:, :, None]
    means = means[..., 0, :] + (turns[..., None] * means[..., 1:, :]).sum(4)
    return Drawn(fit.paths.angles[:, :, None] + turns, gains * sure[:, :, None, :, None], means)


def _doubtful_paths(
    dictionary: Dictionary,
    residual: Tensor,
    effects: list[Tensor],
    variance: Float[Tensor, "B U"],
    keys: Tensor,
    count: int,
) -> Drawn:
    """Sample the weak paths from the grid. `effects` is what the first of them add to the data so far."""
    effects = effects + [torch.zeros_like(residual)] * (DOUBTFUL - len(effects))
    snr = (variance[..., None] * dictionary.energy[:, None]).float()
    log_odds = (ODDS * dictionary.area).log().float()
    last: dict[int, tuple[Tensor, Tensor]] = {}
    for path in list(range(DOUBTFUL)) * ROUNDS:
        correlation = dictionary.correlate(residual := residual + effects[path])
        chance, amplitudes = single_effect(correlation, snr, log_odds[:, None])
        effects[path] = dictionary.mix(amplitudes)
        last[path] = (chance, correlation.mT)
        residual = residual - effects[path]

    chances, correlations = (torch.stack(x, 2) for x in zip(*last.values(), strict=True))
    drops, users, points = snr.shape
    strata = draws.uniform(keys, "picks", users, DOUBTFUL, count).argsort(3)
    picks = torch.searchsorted(
        chances.double().cumsum(3), (strata + draws.uniform(keys, "offsets", users, DOUBTFUL, 1)) / count
    )
    exists = picks < points
    picks = picks % points
    drop = torch.arange(drops, device=keys.device)[:, None, None, None]
    shrink = (snr / (1 + snr))[:, :, None].take_along_dim(picks, 3)[..., None]
    noise = draws.complex_normal(keys, "weak gains", users, DOUBTFUL, count, residual.shape[2])
    amplitudes = shrink * correlations.take_along_dim(picks[..., None], 3) + shrink.sqrt() * noise
    scale = dictionary.scale[drop]
    gains = amplitudes * (exists * dictionary.to_unit[drop, picks] * scale)[..., None]
    drawn = Drawn(dictionary.angles[0, picks], gains, dictionary.means[drop, picks] / scale[..., None])
    return drawn.map(lambda x: x.transpose(2, 3))
