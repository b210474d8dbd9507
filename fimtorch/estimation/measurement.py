"""A sounding as a linear measurement of what lies between the elements and each user, in unit noise.

The direct links are the same in every slot, so the slots' mean is set aside for them. In transmit form each
base station counts as a drop of its own, with no direct links.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, warn
from fimtorch.estimation.pilots import sounding_of
from fimtorch.estimation.triangular import triangular
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.sounding import Sounding
from fimtorch.model.tensors import abs2, floor

HIGHEST_SNR = 1e11  # of all that a user has sent; double precision resolves no more
FEWEST_TERMS = 8  # that say anything of a variance, or of a path with its four real unknowns
NOISE_WITHIN = 1.5  # the factor by which the stated noise may be wrong, beside chance


@dataclass(frozen=True, eq=False)
class Measurement(Record):
    """A sounding as a linear measurement, with J rows for each of S shapes.

    The rows are the C links' mean over that shape's slots, and then how the slots differ.
    """

    rows: Complex[Tensor, "B S J N"]
    shapes: Float[Tensor, "B S N"]
    share: Float[Tensor, " B S"]  # the square root of each shape's part of the slots; 0 without direct links
    data: Complex[Tensor, "B U R SJ"]  # of each of a user's R antennas
    mean: Complex[Tensor, "B U R C"]  # over the slots, times √T
    unit: Float[Tensor, "B U"]  # the noise's amplitude, by which those two are divided
    count: int  # how many of an antenna's data are independent
    slots: int

    @classmethod
    def of(cls, problem: Problem) -> Self:
        sounding = sounding_of(problem)
        antennas = problem.user_antennas
        slots = problem.sizes["T"]
        order, filled = _by_shape(sounding.sounding_d)
        shapes, theta, G, array, data, noise = _linear_model(sounding, order)
        least = _energy(data, antennas) / HIGHEST_SNR
        (turned, changes), (sums, differences) = (_split(x, filled) for x in (theta, data))

        # The slots differ only within the span of the base stations' paths, and of the N elements.
        eye = torch.eye(array.shape[3], dtype=array.dtype, device=array.device)
        span = triangular(array.mT, eye.expand(*array.shape[:2], -1, -1))[1][:, None]
        rows = (span @ G).flatten(2, 3)[:, :, None] * changes[:, :, :, None]
        rows, inside = triangular(rows.flatten(2, 3), (span[:, :, None] @ differences).flatten(2, 4))
        outside = _energy(differences, antennas) - _energy(inside, antennas)
        independent = int(((filled.sum(1) - 1) * span.shape[2] * span.shape[3]).clamp_max(G.shape[4]).sum())

        share = (filled.sum(1).to(noise) / slots).sqrt().expand(len(G), -1) * (not sounding.transmits)
        links = G.shape[2] * G.shape[3]
        data, mean = _centred(torch.cat([sums.flatten(2, 3), inside], 2), share, links)
        count = independent + links * (len(order) - (not sounding.transmits))
        spare = links * (slots - len(order)) - independent
        scatter = (outside, antennas * spare), (_energy(data.mT, antennas), antennas * count)
        unit = floor(_checked_noise(noise[:, ::antennas], *scatter, least)).sqrt()
        data, mean = (x.unflatten(1, (-1, antennas)) / unit[..., None, None] for x in (data, mean))
        rows = torch.cat([G.flatten(2, 3) * turned[:, :, None], rows], 2)
        return cls(rows, shapes, share, data.contiguous(), mean, unit, count, slots)

    def response(
        self, elements: Complex[Tensor, "B S N X"]
    ) -> tuple[Complex[Tensor, "B X SJ"], Complex[Tensor, "B X C"]]:
        """Return what X vectors hr, given at each shape, add to `data` and to `mean`."""
        return _centred(self.rows.to(elements) @ elements, self.share.to(elements.real), self.mean.shape[3])

    def as_direct(self, mean: Complex[Tensor, "B U *S"]) -> Complex[Tensor, "B U *S"]:
        """Convert from the scale of `mean` to that of the channel h."""
        return mean * (self.unit / math.sqrt(self.slots)).view(*self.unit.shape, *[1] * (mean.ndim - 2))


def _by_shape(d: Float[Tensor, "B T N"]) -> tuple[Tensor, Tensor]:
    """Return the numbers [S, most] of each shape's slots, and a mask of the entries that are no padding."""
    shape = d.transpose(0, 1).flatten(1).unique(dim=0, return_inverse=True)[1]
    counts = shape.bincount()
    steps = torch.arange(int(counts.max()), device=d.device)
    filled = steps < counts[:, None]
    return shape.argsort(stable=True)[(counts.cumsum(0) - counts)[:, None] + steps * filled], filled


def _linear_model(sounding: Sounding, order: Tensor) -> tuple[Tensor, ...]:
    """Return the shapes, theta, G, G's factor at the antennas, the data and the noise.

    In each drop and shape, data[slot, station, antenna] = Σ_n theta[slot, n]·G[station, antenna, n]·hr[n].
    """
    shapes = sounding.sounding_d[:, order[:, 0]]
    theta = sounding.sounding_theta[:, order]
    data = sounding.sounded.flatten(3, 4).mT[:, order]
    noise = sounding.sounding_noise.flatten(1)
    if not sounding.transmits:
        _check_varied(sounding)
        links = sounding.links()
        G = torch.stack([links.array.mT @ links.displaced(d).incoming for d in shapes.unbind(1)], 1)
        return shapes, theta, G, links.array, data, noise
    cells, elements = sounding.sizes["L"], sounding.sizes["M"]
    shapes, theta = (x.unflatten(-1, (cells, elements)).movedim(-2, 1).flatten(0, 1) for x in (shapes, theta))
    G = torch.eye(elements, dtype=data.dtype, device=data.device).expand(*shapes.shape[:2], 1, -1, -1)
    return (
        shapes,
        theta,
        G,
        G[:, 0],
        data.movedim(3, 1).flatten(0, 1)[:, :, :, None],
        noise.repeat_interleave(cells, 0),
    )


def _energy(x: Complex[Tensor, "B ... UR"], antennas: int) -> Float[Tensor, "B U"]:
    return abs2(x).flatten(1, -2).sum(1).unflatten(1, (-1, antennas)).sum(2)


def _split(x: Complex[Tensor, "B S most ..."], filled: Tensor) -> tuple[Tensor, Tensor]:
    """Transform each shape's slots orthonormally, to their sum and how each differs from those before."""
    weight = filled.view(*filled.shape, *[1] * (x.ndim - 3)).to(x.real)
    sums = (x * weight).cumsum(2)
    earlier = weight.cumsum(1)[:, :-1]
    differences = (sums[:, :, :-1] - earlier * x[:, :, 1:]) * (
        weight[:, 1:] * (earlier * (earlier + 1)).rsqrt()
    )
    return sums[:, :, -1] * weight.sum(1).rsqrt(), differences


def _centred(x: Complex[Tensor, "B S J X"], share: Float[Tensor, "B S"], links: int) -> tuple[Tensor, Tensor]:
    """Remove the mean over all slots from x in place, and return the flattened x and that mean."""
    mean = (x[:, :, :links] * share[..., None, None]).sum(1, keepdim=True)
    x[:, :, :links] -= mean * share[..., None, None]
    return x.flatten(1, 2).mT, mean[:, 0].mT


def _check_varied(sounding: Sounding) -> None:
    theta, d = sounding.sounding_theta, sounding.sounding_d
    same = ((theta - theta[:, :1]).abs() + (d - d[:, :1]).abs()).amax((1, 2)) < 1e-6
    if sounding.has_surface and (same & theta.flatten(1).any(1)).any():
        raise InputError(
            f"sounding_theta: found one setting of the surface in all of {theta.shape[1]} slots, so the"
            " direct"
            " and the reflected links cannot be told apart; sound more slots, with phases that differ"
        )


def _checked_noise(
    stated: Float[Tensor, "B U"], outside: tuple[Tensor, int], inside: tuple[Tensor, int], least: Tensor
) -> Float[Tensor, "B U"]:
    """Return the noise variance: the stated one, or the data's own with a warning if they disagree.

    `outside` and `inside` are each an energy and its number of terms. The energy outside what a channel can
    explain is noise, and that inside is no less than noise.
    """

    def variance(energy: Tensor, terms: int) -> tuple[Tensor, float]:
        margin = NOISE_WITHIN * math.exp(6 / math.sqrt(terms)) if terms >= FEWEST_TERMS else math.inf
        return (energy / max(terms, 1)).maximum(least), margin

    used = stated.maximum(least)
    found, margin = variance(*outside)
    most, above = variance(*inside)
    too_high = used > most * above
    wrong = (found > used * margin) | (used > found * margin)
    noise = torch.where(wrong, found, torch.where(too_high, most, used))
    if (wrong | too_high).any():
        warn(
            f"sounding_noise: is far {'below' if (noise > used).any() else 'above'} the scatter of the"
            " soundings"
            " themselves, which is used instead; it is the variance of one entry of h, so check its unit"
        )
    return noise
