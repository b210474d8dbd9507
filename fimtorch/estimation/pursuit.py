"""Paths off the grid: take the strongest that is left, move all by Gauss-Newton steps, and repeat.

This is Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016), with all paths moved
at once and a Gaussian prior on their gains.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn

from fimtorch.estimation.directions import Aperture, Dictionary
from fimtorch.estimation.measurement import Measurement
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, floor, inverse, solve

FALSE_ALARM = 0.05  # the chance that noise alone passes for a path, if the grid's points were independent
MOST_STEPS = 30
COPY_BELOW = 0.3  # of the dictionary's drops still going: copying it costs as much as several searches
HIGH_SNR = 10.0  # the mean SNR of the data, from which a path can be told from its likeness
SETTLED = 0.05, 1e-3  # the log likelihood that a step must promise: this much, and this part of the misfit
CELL_PHASE, CELL_ANGLE = 0.35, 0.15  # radians; how far a direction is taken to be from its start


@dataclass(frozen=True, eq=False)
class Paths(Record):
    angles: Float[Tensor, "B U P 2"]
    variance: Float[Tensor, "B U P"]  # of each gain beforehand; 0 where there is no path


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """The likeliest gains of some paths, and their errors."""

    gains: Complex[Tensor, "B U P R"]
    covariance: Complex[Tensor, "B U P P"]
    waves: Complex[Tensor, "B U P D SJ"]  # each path's, and perhaps its two derivatives
    means: Complex[Tensor, "B U P D C"]
    paths: Paths
    data: Complex[Tensor, "B U R SJ"]

    @classmethod
    def of(cls, measured: Measurement, aperture: Aperture, paths: Paths, order: int = 0) -> Self:
        waves, means = (
            x.unflatten(1, (*paths.variance.shape[1:], -1)).contiguous()
            for x in aperture.waves(measured, paths.angles.flatten(1, 2), order)
        )
        plain = waves[:, :, :, 0]
        size = (paths.variance[..., None] * paths.variance[:, :, None]).sqrt()
        gram = (plain @ plain.mH).mT * size
        gram.diagonal(dim1=2, dim2=3).add_(1)
        covariance = inverse(gram) * size
        gains = covariance @ (measured.data @ plain.mH).mT
        return cls(gains, covariance, waves, means, paths, measured.data)

    @cached_property
    def residual(self) -> Complex[Tensor, "B U R SJ"]:
        return self.data - self.gains.mT @ self.waves[:, :, :, 0]

    @cached_property
    def misfit(self) -> Float[Tensor, "B U"]:
        """The negative log likelihood of each user's data."""
        return abs2(self.residual).sum((2, 3)) + (abs2(self.gains).sum(3) / floor(self.paths.variance)).sum(2)

    @property
    def evidence(self) -> Float[Tensor, "B U P"]:
        """The rise in the misfit if each path were left out."""
        return abs2(self.gains).sum(3) / floor(self.covariance.diagonal(dim1=2, dim2=3).real)

    @cached_property
    def cross(self) -> Complex[Tensor, "B U P 2P"]:
        """The products of the waves with their derivatives."""
        return (self.waves[:, :, :, 1:].flatten(2, 3) @ self.waves[:, :, :, 0].mH).mT

    def by_angles(self) -> tuple[Float[Tensor, "B U 2P 1"], Float[Tensor, "B U 2P 2P"]]:
        """Return the log likelihood's gradient and Gauss-Newton curvature in the angles.

        The gains follow the angles.
        """
        slopes = self.waves[:, :, :, 1:].flatten(2, 3)
        gains = self.gains.repeat_interleave(self.waves.shape[3] - 1, 2)
        curvature = ((slopes @ slopes.mH).mT - self.cross.mH @ self.covariance @ self.cross) * (
            gains.conj() @ gains.mT
        )
        gradient = (gains.conj() * (self.residual @ slopes.mH).mT).sum(3, keepdim=True)
        return 2 * gradient.real, 2 * curvature.real


def cell_precision(aperture: Aperture, paths: Paths) -> Float[Tensor, "B U 2P 2P"]:
    """Return the precision of directions that are known about as well as the grid resolves them."""
    return (aperture.resolution(paths.angles) / CELL_PHASE**2 + 1 / CELL_ANGLE**2).flatten(2).diag_embed()


def refine(
    measured: Measurement, aperture: Aperture, paths: Paths, going: Bool[Tensor, "B U"]
) -> tuple[Float[Tensor, "B U P 2"], Float[Tensor, "B U"]]:
    """Return the angles and misfit after Levenberg-Marquardt steps for the users who are `going`."""
    angles = paths.angles.clone()
    drops = torch.arange(len(going), device=going.device)
    fit = Fit.of(measured, aperture, paths, 1)
    gradient, curvature = fit.by_angles()
    misfit = fit.misfit
    damping = torch.ones_like(fit.misfit)
    reached = misfit.clone()
    for _ in range(MOST_STEPS):
        damped = curvature + damping[..., None, None] * cell_precision(aperture, paths)
        step = solve(damped, gradient).nan_to_num(0, 0, 0)
        going = going & ((step * gradient).sum((2, 3)) / 2 > SETTLED[0] + SETTLED[1] * misfit)
        if len(left := going.any(1).nonzero()[:, 0]) == 0:
            break
        measured = measured[left]
        paths = paths[left]
        per_drop = drops, going, step, gradient, curvature, misfit, damping
        drops, going, step, gradient, curvature, misfit, damping = (x[left] for x in per_drop)
        trial = replace(paths, angles=paths.angles + step.view_as(paths.angles))
        fit = Fit.of(measured, aperture, trial, 1)
        better = going & (fit.misfit < misfit)
        gradient, curvature, angles[drops] = (
            torch.where(better[..., None, None], new, old)
            for new, old in zip(
                (*fit.by_angles(), trial.angles), (gradient, curvature, paths.angles), strict=True
            )
        )
        paths = replace(paths, angles=angles[drops])
        misfit = torch.where(better, fit.misfit, misfit)
        reached[drops] = misfit
        damping = torch.where(better, damping / 4, (4 * damping).maximum(curvature.amax((2, 3)) * 1e-7) * 2)
    return angles, reached


def settle(
    measured: Measurement, aperture: Aperture, paths: Paths, going: Bool[Tensor, "B U"]
) -> Float[Tensor, "B U P 2"]:
    """Return the angles from `refine`, with a way out of its commonest trap.

    A path that grazes the surface looks like one from the opposite side, and no small turn leads from one to
    the other. A vector whose length is free gets there.
    """
    angles, misfit = refine(measured, aperture, paths, going)
    high_snr = going & (abs2(measured.data).sum((2, 3)) > HIGH_SNR * measured.count * measured.data.shape[2])
    if not high_snr.any():
        return angles
    scaled = refine(
        measured, aperture, replace(paths, angles=nn.functional.pad(angles, (0, 1), value=1)), high_snr
    )[0]
    other, better = refine(measured, aperture, replace(paths, angles=aperture.on_sphere(scaled)), high_snr)
    return torch.where((high_snr & (better < misfit))[..., None, None], other, angles)


def pursue(measured: Measurement, aperture: Aperture, dictionary: Dictionary, most: int) -> Paths:
    """Find up to `most` paths that stand out of the noise. Their prior variance is their mean power."""
    data = measured.data
    antennas = measured.data.shape[2]
    found = Paths(data.real.new_zeros(*data.shape[:2], most, 2), data.real.new_zeros(*data.shape[:2], most))
    drops = torch.arange(len(data), device=data.device)
    going = torch.ones_like(measured.unit, dtype=torch.bool)
    residual = data
    rare = FALSE_ALARM / dictionary.area.shape[1]
    typical = dictionary.typical
    listed = drops  # where the dictionary has those drops

    def stands_out(evidence: Tensor) -> Tensor:
        return torch.special.gammaincc(torch.full_like(evidence, antennas), evidence) < rare

    for count in range(1, most + 1):
        evidence, best = dictionary.strongest(residual, listed)
        going = going & stands_out(evidence)
        if len(left := going.any(1).nonzero()[:, 0]) == 0:
            break
        explained = abs2(measured.data).sum((2, 3)) - abs2(residual).sum((2, 3)) + evidence
        power = explained / typical[drops]
        start = dictionary.angles[0, best]
        if len(left) < len(drops):
            measured = measured[left]
            listed, drops, going, power, start = (x[left] for x in (listed, drops, going, power, start))
        if len(listed) < COPY_BELOW * len(dictionary.scale):
            dictionary, listed = dictionary[listed], torch.arange(len(listed), device=data.device)
        angles, variance = found.angles[drops, :, :count], found.variance[drops, :, :count]
        angles[:, :, -1], variance[:, :, -1] = start, going
        exists = variance > 0
        mean = exists * (power / (antennas * exists.sum(2).clamp_min(1)))[..., None]
        variance = torch.where(going[..., None], mean, variance)
        angles = settle(measured, aperture, Paths(angles, variance), going)
        fit = Fit.of(measured, aperture, Paths(angles, variance))
        weakest, place = fit.evidence.masked_fill(~exists, torch.inf).min(2)
        if (idle := going & ~stands_out(2 * weakest.nan_to_num(0))).any():  # others have taken its place
            variance = variance * ~(idle[..., None] & nn.functional.one_hot(place, count).bool())
            going = going & ~(idle & (place == count - 1))
            fit = Fit.of(measured, aperture, Paths(angles, variance))
        found.angles[drops, :, :count] = angles
        found.variance[drops, :, :count] = variance
        residual = fit.residual
    order = in_use(found.variance > 0)
    return Paths(found.angles.take_along_dim(order[..., None], 2), found.variance.gather(2, order))


def in_use(exists: Bool[Tensor, "*S P"]) -> Int[Tensor, "*S P_"]:
    """Return indices that put the paths that exist first, and leave out the places that no user needs."""
    return (~exists).byte().argsort(dim=-1, stable=True)[..., : max(1, int(exists.sum(-1).max()))]
