"""The estimator for channels of a few paths."""

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError, check_integer, warn
from fimtorch.estimation.assembly import Found, assemble
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.directions import FINE_STEP, STEP, Aperture, Dictionary
from fimtorch.estimation.measurement import FEWEST_TERMS, Measurement, measuring_entries
from fimtorch.estimation.pilots import sounding_of
from fimtorch.estimation.probes import Probe, has_paths, probes_of
from fimtorch.estimation.pursuit import Fit, Paths, pursue
from fimtorch.estimation.sampling import Drawn, possible_paths
from fimtorch.model import draws
from fimtorch.model.axes import MAX_DROP_ENTRIES
from fimtorch.model.channel import Channel
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, floor

POOR_FIT = 10.0  # times the noise


class Sparse(Estimator):
    """An estimator that finds each user's paths off any grid, and infers their number and power.

    Examples:
        >>> estimate = fimtorch.Sparse()(fimtorch.Pilots(64).sound(problem))
        >>> paths = (estimate.channel.out_gain != 0).sum(3)  # of each user

    Args:
        max_paths: The most paths that it tries for one link.
    """

    def __init__(self, max_paths: int = 24) -> None:
        check_integer("estimator.max_paths", max_paths, 1, 256)
        self.max_paths = max_paths

    def entries(self, problem: Problem, count: int) -> int:
        sounding = sounding_of(problem)
        if not has_paths(sounding):
            raise InputError("estimator: sparse needs channels in path form; use estimator=least_squares")
        shapes = len(sounding.sounding_d[0].unique(dim=0))
        links = problem.sizes["L"] * problem.sizes["M"]
        entries = 0
        for probe in probes_of(problem):
            rows = min(sounding.sizes["T"] * links, shapes * (probe.unknowns + links))
            aperture = Aperture.of(sounding, probe, FINE_STEP if count > 1 else STEP)
            entries = max(entries, len(aperture.grid()[1]) * rows)
        if entries > MAX_DROP_ENTRIES:
            raise InputError(
                f"estimator: one drop needs {entries:,} entries, and the limit is {MAX_DROP_ENTRIES:,};"
                " take fewer elements, slots or shapes"
            )
        grid = entries // 5  # it has no copies, and is in single precision
        return max(grid + 8 * count * problem.channel.direct[0].numel(), measuring_entries(problem))

    @torch.no_grad()
    def estimate(self, problem: Problem) -> Channel:
        parts, fits = [], []
        for probe in probes_of(problem):
            measured, aperture, _, paths = self._pursue(problem, probe, STEP)
            fit = Fit.of(measured, aperture, paths)
            parts.append(_found(problem, probe, measured, aperture, Drawn.likeliest(fit), None))
            fits += [(probe, measured, fit)] if measured.rows.any() else []
        if fits:
            _warn_of_poor_estimate(fits, self.max_paths, bool(sounding_of(problem).sounding_d.any()))
        return assemble(sounding_of(problem), parts)

    @torch.no_grad()
    def sample(self, problem: Problem, count: int) -> Channel:
        probes = probes_of(problem)
        parts = []
        for probe, keys in zip(probes, draws.subkeys(problem.keys, "posterior", len(probes)).T, strict=True):
            measured, aperture, dictionary, paths = self._pursue(problem, probe, FINE_STEP)
            drawn = possible_paths(measured, aperture, dictionary, paths, keys, count)
            parts.append(_found(problem, probe, measured, aperture, drawn, keys))
        return assemble(sounding_of(problem), parts)

    def _pursue(
        self, problem: Problem, probe: Probe, step: float
    ) -> tuple[Measurement, Aperture, Dictionary, Paths]:
        measured = Measurement.of(problem, probe)
        aperture = Aperture.of(sounding_of(problem), probe, step)
        dictionary = Dictionary.of(measured, aperture)
        return measured, aperture, dictionary, pursue(measured, aperture, dictionary, self.max_paths)


def _warn_of_poor_estimate(fits: list[tuple[Probe, Measurement, Fit]], most: int, moved: bool) -> None:
    for probe, measured, _ in fits:
        if probe.is_surface and measured.count < min(FEWEST_TERMS, probe.unknowns):
            warn(
                f"pilots.slots: {measured.slots} slots measure too little to find any path; expect a poor"
                " estimate"
            )
            return
        if not probe.is_surface and moved and (places := measured.places[0, ..., 0].numel()) < FEWEST_TERMS:
            warn(
                f"pilots.shapes: the antennas of {probe.near.name} take only {places} places, which is too"
                " few to find any path; expect a poor estimate"
            )
            return
    if torch.cat([fit.gains.flatten(2).any(2) for _, _, fit in fits], 1).double().mean() < 0.1:
        warn("pilots: hardly any path stands out of the noise; sound with more slots or more power")
    elif any((fit.misfit > POOR_FIT * x.count * probe.antennas).any() for probe, x, fit in fits):
        warn(
            f"estimator: up to {most} paths leave far more of some soundings unexplained than their noise;"
            " check sounding_noise and the known paths, or raise estimator.max_paths"
        )


def _direct(
    measured: Measurement, drawn: Drawn, sizes: list[int], keys: Tensor | None
) -> Complex[Tensor, "B U S R C"]:
    """Return the direct links: what the paths leave of the slots' mean, plus a drawn error if `keys`.

    Each link, of as many entries as `sizes` says, shrinks by its own power over the noise. So a blocked one
    comes out near 0.
    """
    left = measured.mean[:, :, None] - drawn.gains.mT @ drawn.means
    noise = (
        None
        if keys is None
        else draws.complex_normal(keys, "direct", *left.shape[1:4], len(sizes), max(sizes))
    )
    links = []
    for number, link in enumerate(left.split(sizes, 4)):
        size = link.shape[4]
        shrink = (1 - 1 / floor(abs2(link).mean((3, 4), keepdim=True))).clamp_min(0)
        error = 0 if noise is None else shrink.clamp_min(1 / (1 + size)).sqrt() * noise[..., number, :size]
        links.append(shrink * link + error)
    return measured.as_direct(torch.cat(links, 4))


def _found(
    problem: Problem,
    probe: Probe,
    measured: Measurement,
    aperture: Aperture,
    drawn: Drawn,
    keys: Tensor | None,
) -> Found:
    ports = problem.channel.layout.stations if probe.is_surface else [probe.near]
    direct = _direct(measured, drawn, [x.elements for x in ports], keys)
    gains = drawn.gains.mT * measured.unit[..., None, None, None]
    directions = -aperture.vectors(drawn.angles)[..., 0, :]
    return Found(probe, *(x.transpose(1, 2).flatten(0, 1) for x in (direct, gains, directions)))
