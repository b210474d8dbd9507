"""The mean and the variance of the channel behind an estimate, and beamformers that follow both.

To first order, errors in a path's angles add a Gaussian phase that is linear in an element's place
(iy, iz, d). With variances V per unit of each coordinate, the path's mean shrinks by its coherence
exp(−½ Σ V·x²), and two elements' errors have the correlation exp(−½ Σ V·Δx²). The variances here
use one V for all of a drop's paths, and keep only the diagonal and the rank-one part of d's factor.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.following import Allocation, Derivatives, Following
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.evaluation import fit_phase_rate
from fimtorch.learning.graph import direction
from fimtorch.model.links import Links
from fimtorch.model.rates import amplitudes, served, wanted
from fimtorch.model.tensors import abs2, contract, drops_innermost, floor

USEFUL_SPREAD = 0.5  # the part of a user's own fluctuating power that counts as signal


def _phase_variances(azimuth: Tensor, elevation: Tensor, spread: Tensor) -> Float[Tensor, "*S 3"]:
    """Return a path's phase variances: per element along y and z, and per wavelength of displacement."""
    sin_a, cos_a, sin_e, cos_e = (x.square() for a in (azimuth, elevation) for x in (a.sin(), a.cos()))
    derivatives = cos_a * cos_e + sin_a * sin_e, cos_e, 4 * (sin_a * cos_e + cos_a * sin_e)
    return torch.stack(derivatives, -1) * (math.pi * spread[..., None]).square()


@dataclass(frozen=True)
class Uncertainty:
    """The statistics of the channel's error that do not change with the surface."""

    links: Links  # with the mean direct channel; as in `System`, but with a fixed shape's paths kept apart
    direct_variance: Float[Tensor, "B L U"]
    out_coherence: Float[Tensor, "B U P N"]  # on the flat surface
    in_coherence: Float[Tensor, "B L Q N"]
    variances: Float[Tensor, "B 3"]  # V, of a path in and a path out together
    along_y: Float[Tensor, "B ny ny"]  # correlations
    along_z: Float[Tensor, "B nz nz"]

    @classmethod
    def of(cls, system: System) -> Self:
        links = cast("Links", system.links)
        posterior = system.posterior
        variance = torch.zeros_like(links.direct.real[..., 0])
        grid = (system.shape.shape[1], 1)
        spreads = {}
        if posterior is not None:
            mean = posterior.mean
            spreads = dict(zip(posterior.names, posterior.spreads, strict=True))
            links = cast("Links", mean.unit_links()).balanced(system.shape.dtype)
            grid = mean.channel.grid
            links = links if system.free_shape else links.displaced(system.shape)
            snr = mean.power[:, :, None] / mean.noise.flatten(1)[:, None]
            variance = drops_innermost(spreads["direct"][..., 0].flatten(2).square() * snr)
        sides = [x.new_zeros(*x.shape, 3) for x in (links.out_rate, links.in_rate)]
        for i, side in enumerate(("out", "in") if "in_azimuth" in spreads else ()):
            azimuth, elevation = (getattr(mean.channel, f"{side}_{x}") for x in ("azimuth", "elevation"))
            own = _phase_variances(azimuth, elevation, spreads[f"{side}_azimuth"])
            own[..., :2] *= (2 * mean.channel.element_spacing) ** 2
            sides[i] = own.flatten(1, -3).to(system.shape)
        y, z = (torch.arange(n).to(system.shape) for n in grid)
        places = torch.stack([y.repeat(len(z)), z.repeat_interleave(len(y))]).square()
        powers = (abs2(x).mean(3, keepdim=True) for x in (links.outgoing, links.incoming))
        shared = sum((x * p).sum((1, 2)) / floor(p.sum((1, 2))) for x, p in zip(sides, powers, strict=True))
        assert isinstance(shared, Tensor)
        along_y, along_z = (
            _gaussian(shared[:, i, None, None] * (x[:, None] - x).square()) for i, x in enumerate((y, z))
        )
        out_coherence, in_coherence = (_gaussian(x[..., :2] @ places) for x in sides)
        return cls(links, variance, out_coherence, in_coherence, shared, along_y, along_z)

    def shape_coherence(self, shape: Float[Tensor, "#B N"]) -> Float[Tensor, "B N"]:
        return _gaussian(self.variances[:, 2:] * shape.square())

    def coherence(self) -> Float[Tensor, "B N"]:
        """Return each element's coherence for a typical pair of paths on the flat surface."""
        return (self.along_z[:, 0, :, None] * self.along_y[:, 0, None]).flatten(1)

    def mean(self, links: Links) -> Links:
        """Return the links shrunk by the flat surface's coherence. `shape_coherence` is not included."""
        outgoing, incoming = links.outgoing * self.out_coherence, links.incoming * self.in_coherence
        return replace(links, outgoing=outgoing, incoming=incoming)

    def covariance_times(self, x: Float[Tensor, "B N R"]) -> Float[Tensor, "B N R"]:
        """Multiply x by the covariance of the flat surface's phasors."""
        drops, _, width = x.shape
        rows = self.along_z.shape[1]
        coherence = self.coherence()
        y = self.along_y[:, None] @ (self.along_z @ x.reshape(drops, rows, -1)).view(drops, rows, -1, width)
        return torch.baddbmm(y.view_as(x), coherence[..., None], coherence[:, None] @ x, alpha=-1)


def _gaussian(variance: Tensor) -> Tensor:
    """Return E exp(j·x) for a Gaussian x of this variance. The floor keeps out slow subnormal numbers."""
    return (-variance / 2).clamp_min(-12).exp()


class Terms(NamedTuple):
    """Each element's part of the linearised expected WSR."""

    mean: Complex[Tensor, "B N"]  # through the channel's mean
    spread: Complex[Tensor, "B N"]  # and through its variance
    by_shape: Float[Tensor, "B N"]  # the gradient
    phase_rate: Float[Tensor, "B 1"]  # radians by which the terms turn per wavelength


class Moments:
    """The mean and the variance of the effective channel, for one setting of the surface."""

    def __init__(
        self,
        system: System,
        uncertainty: Uncertainty,
        phases: Complex[Tensor, "B N"],
        shape: Float[Tensor, "B N"],
    ) -> None:
        links = uncertainty.links.displaced(shape) if system.free_shape else uncertainty.links
        self.uncertainty = uncertainty
        self.shape = shape
        self.links = uncertainty.mean(links)
        coherence = uncertainty.shape_coherence(shape)
        self.coherent = coherence.square()
        self.phases = phases * coherence
        self.channel = self.links.effective(self.phases)
        incoming, outgoing = links.incoming.flatten(1, 2), links.outgoing.flatten(1, 2)
        pairs = (
            outgoing.mT.contiguous()[..., None]
            * (incoming * self.phases[:, None]).mT.contiguous()[:, :, None]
        )
        pairs = pairs.flatten(2)
        mixed = uncertainty.covariance_times(torch.view_as_real(pairs).flatten(2))
        # Each element's part in the variance of each pair of paths:
        self.parts = pairs * torch.view_as_complex(mixed.unflatten(2, (-1, 2))).conj()
        self.pair_power = abs2(links.outgoing).mean(3).sum(2)[..., None] * abs2(incoming).mean(2)[:, None]
        variance = self.parts.sum(1).real.view(*links.out_rate.shape, -1).sum(2)
        variance = variance.clamp_min(0) + self.pair_power * (1 - self.coherent).sum(1)[:, None, None]
        cells = links.direct.shape[1]
        self.variance = drops_innermost(variance.unflatten(2, (cells, -1)).transpose(1, 2), torch.float64)

    def element_terms(
        self, by_path: Complex[Tensor, "B U LQ"], by_variance: Float[Tensor, "B L U Q"]
    ) -> Terms:
        """Carry the gradients in the mean and the variance back to the elements."""
        links = self.links
        by_pair = by_variance.transpose(1, 2).flatten(2).to(self.shape)
        term, first = links.element_terms(self.phases, by_path, order=1)
        rates = links.out_rate[..., None] + links.in_rate.flatten(1)[:, None, None]
        weights = 2 * by_pair[:, :, None] * torch.stack([torch.ones_like(rates), rates])
        spread, spread_first = (self.parts @ weights.flatten(2).permute(1, 2, 0).to(self.parts)).unbind(2)
        lost = 2 * self.coherent * (by_pair * self.pair_power).sum((1, 2))[:, None] - (term + spread).real
        by_shape = lost * self.uncertainty.variances[:, 2:] * self.shape - (first + spread_first).imag
        turn = fit_phase_rate(term, first, floor(abs2(term).mean(1, keepdim=True)))
        return Terms(term, spread, by_shape, turn)


class Expected(Following):
    """`Following`, with each received power replaced by its expectation."""

    def __init__(self, moments: Moments, weights: Float[Tensor, "B U"], allocation: Allocation) -> None:
        self.array = moments.links.array
        self.variance = moments.variance
        self.direct_variance = moments.uncertainty.direct_variance
        super().__init__(moments.channel, weights, allocation)

    def covariance(self) -> Complex[Tensor, "B L M M"]:
        multipliers = self.multiplier.real
        rows = self.array.conj() * contract(multipliers, self.variance, 2)[..., None]
        matrix = super().covariance() + contract(rows[..., None], self.array[:, :, :, None], 2)
        loading = contract(multipliers[..., 0], self.direct_variance, 2)
        return matrix + loading[..., None, None] * torch.eye(matrix.shape[3], device=matrix.device)

    def heard(self) -> Float[Tensor, "B L U K"]:
        self.along_paths = amplitudes(self.array, self.directions)
        spread = contract(self.variance[..., None], abs2(self.along_paths)[:, :, None], 3)
        self.counted = 1 - (1 - USEFUL_SPREAD) * wanted(spread).to(spread)
        return super().heard() + self.counted * (
            spread + self.direct_variance[..., None] * self.norm2[:, :, None]
        )

    def by_direction(self, by_heard: Float[Tensor, "B L U K"]) -> Complex[Tensor, "B L K M"]:
        self.by_spread = by_spread = by_heard * self.counted
        by_path = contract(by_spread[:, :, :, None], self.variance[..., None], 2) * self.along_paths
        loading = contract(by_spread, self.direct_variance[..., None], 2)
        extra = contract(by_path[..., None], self.array.conj()[:, :, :, None], 2)
        return super().by_direction(by_heard) + extra + loading[..., None] * self.directions

    def spread_beams(self) -> Complex[Tensor, "B L K M"]:
        """Return `beams` after one power iteration towards each user's useful power.

        The mean channel alone understates that power.
        """
        own = served(self.variance) * self.along_paths.mT
        spread = contract(own[..., None], self.array.conj()[:, :, None], 3)
        spread = spread + served(self.direct_variance)[..., None] * self.directions
        mean = served(self.conjugate) * served(self.response).diagonal(dim1=2, dim2=3)[..., None]
        power = self.scale2 * self.norm2
        return direction(self.solve(mean + USEFUL_SPREAD * spread)) * power.sqrt()[..., None]

    def all_derivatives(self) -> tuple[Derivatives, Float[Tensor, "B L U Q"]]:
        """Return the score's derivatives, and also its derivative by `Moments.variance`."""
        by = self.derivatives()
        multipliers = self.multiplier.real
        turned = -2 * contract(amplitudes(self.array, by.adjoint).conj(), self.along_paths, 3).real
        loaded = -2 * (by.adjoint.conj() * self.directions).real.sum((2, 3))
        extra = contract(self.variance, turned[:, :, None], 3) + self.direct_variance * loaded[..., None]
        allocation = replace(by.allocation, multiplier=by.allocation.multiplier + multipliers[..., 0] * extra)
        direct = contract(self.by_spread[:, :, :, None], abs2(self.along_paths)[:, :, None], 4)
        return replace(by, allocation=allocation), direct + multipliers * turned[:, :, None]
