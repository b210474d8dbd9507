"""The estimator for channels of a few paths."""

from dataclasses import replace

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError, check_integer, warn
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.directions import FINE_STEP, STEP, Aperture, Dictionary
from fimtorch.estimation.measurement import FEWEST_TERMS, Measurement
from fimtorch.estimation.pilots import sounding_of
from fimtorch.estimation.pursuit import Fit, Paths, pursue
from fimtorch.estimation.sampling import Drawn, possible_paths
from fimtorch.model import draws
from fimtorch.model.axes import MAX_DROP_ENTRIES
from fimtorch.model.channel import Channel
from fimtorch.model.problem import Problem
from fimtorch.model.sounding import Sounding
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
        shapes = len(sounding.sounding_d[0].unique(dim=0))
        links = problem.sizes["L"] * problem.sizes["M"]
        rows = min(sounding.sizes["T"] * links, shapes * (problem.sizes["N"] + links))
        entries = len(replace(aperture_of(sounding), step=FINE_STEP if count > 1 else STEP).grid()[1]) * rows
        if entries > MAX_DROP_ENTRIES:
            raise InputError(
                f"estimator: one drop needs {entries:,} entries, and the limit is {MAX_DROP_ENTRIES:,};"
                " take fewer elements, slots or shapes"
            )
        grid = entries // 5  # it has no copies, and is in single precision
        return grid + 8 * count * problem.channel.direct[0].numel()

    @torch.no_grad()
    def estimate(self, problem: Problem) -> Channel:
        measured, aperture, _, paths = self._pursue(problem, STEP)
        fit = Fit.of(measured, aperture, paths)
        _warn_of_poor_estimate(measured, fit, self.max_paths)
        return _channel(problem, measured, Drawn.likeliest(fit), None)

    @torch.no_grad()
    def sample(self, problem: Problem, count: int) -> Channel:
        measured, aperture, dictionary, found = self._pursue(problem, FINE_STEP)
        keys = draws.subkeys(problem.keys, "posterior", len(measured.unit) // len(problem)).flatten()
        return _channel(
            problem, measured, possible_paths(measured, aperture, dictionary, found, keys, count), keys
        )

    def _pursue(self, problem: Problem, step: float) -> tuple[Measurement, Aperture, Dictionary, Paths]:
        measured = Measurement.of(problem)
        aperture = replace(aperture_of(sounding_of(problem)), step=step)
        dictionary = Dictionary.of(measured, aperture)
        return measured, aperture, dictionary, pursue(measured, aperture, dictionary, self.max_paths)


def aperture_of(sounding: Sounding) -> Aperture:
    if not sounding.can_morph:
        raise InputError("estimator: sparse needs channels in path form; use estimator=least_squares")
    depth = sounding.d_max * bool(sounding.sounding_d.any())
    return Aperture(sounding.settings["ny"], sounding.settings["nz"], depth, spacing=sounding.element_spacing)


def _warn_of_poor_estimate(measured: Measurement, fit: Fit, most: int) -> None:
    count = measured.count * measured.data.shape[2]
    if not measured.rows.any():
        return
    if measured.count < FEWEST_TERMS:
        warn(
            f"pilots.slots: {measured.slots} slots measure too little to find any path; expect a poor"
            " estimate"
        )
    elif fit.gains.flatten(2).any(2).double().mean() < 0.1:
        warn("pilots: hardly any path stands out of the noise; sound with more slots or more power")
    elif (fit.misfit > POOR_FIT * count).any():
        warn(
            f"estimator: up to {most} paths leave far more of some soundings unexplained than their noise;"
            " check sounding_noise and the known paths, or raise estimator.max_paths"
        )


def _direct(
    measured: Measurement, drawn: Drawn, cells: int, keys: Tensor | None
) -> Complex[Tensor, "B U S R L M"]:
    """Return the direct links: what the paths leave of the slots' mean, plus a drawn error if `keys`.

    Each link shrinks by its own power over the noise, so that a blocked one comes out near 0.
    """
    left = (measured.mean[:, :, None] - drawn.gains.mT @ drawn.means).unflatten(4, (cells, -1))
    shrink = (1 - 1 / floor(abs2(left).mean((3, 5), keepdim=True))).clamp_min(0)
    if keys is None:
        return measured.as_direct(shrink * left)
    error = shrink.clamp_min(1 / (1 + left.shape[5])).sqrt() * draws.complex_normal(
        keys, "direct", *left.shape[1:]
    )
    return measured.as_direct(shrink * left + error)


def _channel(problem: Problem, measured: Measurement, drawn: Drawn, keys: Tensor | None) -> Channel:
    sounding = sounding_of(problem)
    cells = problem.sizes["L"]

    def arranged(x: Tensor) -> Tensor:  # from [B·stations, U, S, R, ...] to [B·S, stations, L, K·R, ...]
        x = x.unflatten(0, (len(problem), -1)).movedim(3, 1).flatten(0, 1)
        return x.flatten(2, 3).unflatten(2, (cells, -1))

    found = aperture_of(sounding).as_paths(drawn.gains * measured.unit[..., None, None, None], drawn.angles)
    side = "tx" if sounding.transmits else "out"
    names = ("gain", "azimuth", "elevation")
    arrays = {f"{side}_{name}": arranged(x.mT) for name, x in zip(names, found, strict=True)}
    if not sounding.transmits:
        arrays = {name: x[:, 0] for name, x in arrays.items()}
        arrays["direct"] = arranged(_direct(measured, drawn, cells, keys))[:, 0].movedim(3, 1)
    return sounding.completed(drawn.gains.shape[2], **arrays)
