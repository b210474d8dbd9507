"""A probe's part of a sounding, as a linear measurement in unit noise.

Each slot measures known combinations of what lies between the probed elements and each far end, which the
code calls a user. The direct links are the same in every slot, so the slots' mean is set aside for them.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.errors import InputError, warn
from fimtorch.estimation.pilots import sounding_of
from fimtorch.estimation.probes import Probe, leaving, places_of, probes_of
from fimtorch.estimation.triangular import triangular
from fimtorch.model.physics.coupling import CoupledArray
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.routes.bundles import STATIONS, in_node
from fimtorch.model.routes.link import factors
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.sounding import Sounding
from fimtorch.model.tensors import abs2, floor, inverse

HIGHEST_SNR = 1e11  # of all that a user has sent; double precision resolves no more
FEWEST_TERMS = 8  # that say anything of a variance, or of a path with its four real unknowns
NOISE_WITHIN = 1.5  # the factor by which the stated noise may be wrong, beside chance


@dataclass(frozen=True, eq=False)
class Measurement(Record):
    """A sounding as a linear measurement, with J rows for each of S shapes.

    The rows are the C links' mean over that shape's slots, and then how the slots differ.
    """

    rows: Complex[Tensor, "B S J N"]  # a surface with two sides has its N elements once for each
    places: Float[Tensor, "B S elements 3"]  # from the grid's centre, in radians of phase
    share: Float[Tensor, " B S"]  # the square root of each shape's part of the slots; 0 without direct links
    data: Complex[Tensor, "B U R SJ"]  # of each of a user's R antennas
    mean: Complex[Tensor, "B U R C"]  # over the slots, times √T
    unit: Float[Tensor, "B U"]  # the noise's amplitude, by which those two are divided
    count: int  # how many of an antenna's data are independent
    slots: int
    colour: Complex[Tensor, "B C C"] | None  # gives the links again, if their noise had to be made white

    @classmethod
    def of(cls, problem: Problem, probe: Probe) -> Self:
        sounding = sounding_of(problem)
        antennas = probe.antennas
        slots = problem.sizes["T"]
        order, filled = _by_shape(sounding.sounding_d)
        shapes = sounding.sounding_d[:, order[:, 0]]
        data, noise = _heard(sounding, probe)
        data = data[:, order]
        span, weights = _linear_model(sounding, probe, sounding.sounding_theta[:, order], shapes)
        colour = None
        if probe.through_elements and probe.near.response.amplifies:
            (user,) = probe.far.values()
            ratio = probe.near.response.noise / problem.per_antenna().noise[:, 0, user.start]
            colour, weights = _whitened(span, weights, filled, ratio, probe.near.elements)
            data = inverse(colour)[:, None, None] @ data
        least = _energy(data, antennas) / HIGHEST_SNR
        (turned, changes), (sums, differences) = (_split(x, filled) for x in (weights, data))

        # The slots differ only within that span, and within that of the N elements.
        rows, inside = triangular(changes.flatten(2, 3), (span[:, None, None] @ differences).flatten(2, 3))
        outside = _energy(differences, antennas) - _energy(inside, antennas)
        independent = int(((filled.sum(1) - 1) * span.shape[1]).clamp_max(weights.shape[4]).sum())

        share = (filled.sum(1).to(noise) / slots).sqrt().expand(len(data), -1) * probe.has_direct
        links = span.shape[2]
        data, mean = _centred(torch.cat([sums, inside], 2), share, links)
        count = independent + links * (len(order) - probe.has_direct)
        spare = links * (slots - len(order)) - independent
        scatter = (outside, antennas * spare), (_energy(data.mT, antennas), antennas * count)
        unit = floor(_checked_noise(noise, *scatter, least)).sqrt()
        data, mean = (x.unflatten(1, (-1, antennas)) / unit[..., None, None] for x in (data, mean))
        rows = torch.cat([span.mH[:, None] @ turned, rows], 2)
        places = places_of(sounding, probe.near, shapes)
        return cls(rows, places, share, data.contiguous(), mean, unit, count, slots, colour)

    def response(
        self, elements: Complex[Tensor, "B S N X"]
    ) -> tuple[Complex[Tensor, "B X SJ"], Complex[Tensor, "B X C"]]:
        """Return what X vectors hr, given at each shape, add to `data` and to `mean`."""
        return _centred(self.rows.to(elements) @ elements, self.share.to(elements.real), self.mean.shape[3])

    def as_direct(self, mean: Complex[Tensor, "B U *S C"]) -> Complex[Tensor, "B U *S C"]:
        """Convert from the scale of `mean` to that of the channel h."""
        mean = mean if self.colour is None else (mean.flatten(1, -2) @ self.colour.mT).view(mean.shape)
        return mean * (self.unit / math.sqrt(self.slots)).view(*self.unit.shape, *[1] * (mean.ndim - 2))


def measuring_entries(problem: Problem) -> int:
    """Return the working memory of one drop's `Measurement`, in complex numbers."""
    links = problem.sizes["L"] * problem.sizes["M"]
    return problem.sizes["T"] * max(
        x.unknowns * (links + x.unknowns * bool(x.near.coupling)) for x in probes_of(problem)
    )


def _by_shape(d: Float[Tensor, "B T D"]) -> tuple[Tensor, Tensor]:
    """Return the numbers [S, most] of each shape's slots, and a mask of the entries that are no padding."""
    shape = d.transpose(0, 1).flatten(1).unique(dim=0, return_inverse=True)[1]
    counts = shape.bincount()
    steps = torch.arange(int(counts.max()), device=d.device)
    filled = steps < counts[:, None]
    return shape.argsort(stable=True)[(counts.cumsum(0) - counts)[:, None] + steps * filled], filled


def _heard(sounding: Sounding, probe: Probe) -> tuple[Complex[Tensor, "B T C UR"], Float[Tensor, "B U"]]:
    """Return a probe's entries of the sounding, and the noise variance of each far end's."""
    layout, near = sounding.layout, probe.near
    heard = sounding.sounded.flatten(3, 4).mT.flatten(2, 3)  # by the stations' antennas, and then the users'
    noise = sounding.sounding_noise.flatten(1)
    if near.kind == "user":
        own = layout.receivers[near.name]
        heard, noise = heard.mT[:, :, own], noise[:, own.start, None].expand(-1, heard.shape[2])
    elif near.kind == "station":
        heard = heard[:, :, layout.antennas[near.name]]
    ends = probe.far.values()
    return torch.cat([heard[..., x] for x in ends], 3), torch.stack([noise[:, x.start] for x in ends], 1)


def _linear_model(
    sounding: Sounding, probe: Probe, theta: Complex[Tensor, "B S most _"], shapes: Float[Tensor, "B S D"]
) -> tuple[Complex[Tensor, "B J C"], Complex[Tensor, "B S most J N"]]:
    """Return orthonormal rows `span`, and `weights` such that a slot hears spanᴴ·weights·hr of a link hr."""
    layout, near = sounding.layout, probe.near
    drops, count = shapes.shape[:2]
    links = layout.cells * layout.sizes["M"] if probe.is_surface else near.elements
    eye = torch.eye(links, dtype=theta.dtype, device=theta.device).expand(drops, -1, -1)
    if not probe.through_elements:
        return eye, theta.new_zeros(*theta.shape[:3], links, probe.unknowns)
    frequency = sounding.band_frequency
    if probe.is_surface:
        _check_varied(sounding)
        incoming = sounding.incoming
        routes = Routes.of(layout, layout.surfaces, incoming, frequency)
        spans = []
        for (name, _), link in incoming.items():  # a station is heard only within the span of its paths
            station = layout.apertures[name]
            paths = in_node(layout, station, factors(station, near, link, frequency)[0])
            own = layout.antennas[name]
            spans.append(triangular(routes.through_antennas(STATIONS, paths.mT).mT[:, own], eye[:, own])[1])
        span = torch.cat(spans, 1)
        at_shapes = routes.repeat(count).displaced(shapes.flatten(0, 1))
        weights = leaving(at_shapes, span.repeat_interleave(count, 0), theta.flatten(0, 1))
        return span, weights.unflatten(0, (drops, count))
    weights = eye.repeat_interleave(count, 0)
    if near.coupling:
        positions = layout.positions(near, shapes.flatten(0, 1)).view(drops, -1, 3) * frequency
        weights = CoupledArray(near.coupling, positions.view(-1, links, 3), 1.0).matched(weights)
    weights = weights.unflatten(0, (drops, count, 1)).expand(*theta.shape[:3], -1, -1)
    return eye, weights * theta[..., layout.in_theta[near.name], None] if sounding.transmits else weights


def _whitened(
    span: Complex[Tensor, "B J C"],
    weights: Complex[Tensor, "B S most J N"],
    filled: Tensor,
    ratio: Float[Tensor, " B"],
    elements: int,
) -> tuple[Complex[Tensor, "B C C"], Complex[Tensor, "B S most J N"]]:
    """Return a root of the noise's covariance, and the weights after the filter that makes that noise white.

    The elements add `ratio` times the receiver's noise to hr. One filter serves all slots, so that the direct
    links stay the same in each. It is that of the slots' mean covariance.
    """
    front = weights[:, filled][..., :elements]
    eye = torch.eye(span.shape[1], device=span.device)
    root = torch.linalg.cholesky_ex(eye + ratio[:, None, None] * (front @ front.mH).mean(1)).L
    colour = torch.eye(span.shape[2], device=span.device) + span.mH @ (root - eye) @ span
    return colour, inverse(root)[:, None, None] @ weights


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
    same = (theta - theta[:, :1]).abs().amax((1, 2)) + (d - d[:, :1]).abs().amax((1, 2)) < 1e-6
    if (same & theta.flatten(1).any(1)).any():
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
