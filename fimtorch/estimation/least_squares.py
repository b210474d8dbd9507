"""The textbook estimator for a rigid surface."""

import torch
from jaxtyping import Complex
from torch import Tensor

from fimtorch.errors import InputError, warn
from fimtorch.estimation.assembly import Found, assemble
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.measurement import Measurement, measuring_entries
from fimtorch.estimation.pilots import sounding_of
from fimtorch.estimation.probes import Probe, has_paths, probes_of
from fimtorch.model import draws
from fimtorch.model.channel import Channel
from fimtorch.model.problem import Problem

NEGLIGIBLE = 1e-10  # of the largest singular value


class LeastSquares(Estimator):
    """A least-squares estimate of `direct` and the N entries of `hr`, as a `MatrixChannel`.

    It assumes nothing about the channel. A scene's estimate is a scene, whose unknown links are matrices.

    It needs (T − 1)·rank ≥ N, where the rank is that of all base stations' G together.

    Examples:
        >>> estimate = fimtorch.LeastSquares()(fimtorch.Pilots(64).sound(problem, "ris"))
        >>> solution = fimtorch.Joint()(estimate, "ris", truth=problem)
    """

    morphs = False

    def __call__(self, problem: Problem) -> Problem:
        estimate = super().__call__(problem)
        layout = estimate.channel.layout
        if estimate.channel.can_morph and layout.d_max > 0:
            warn(
                f"estimator: least squares gives matrices, which hold only while {layout.movers[0].name}"
                " stays at rest, as under the scheme ris"
            )
        return estimate

    def estimate(self, problem: Problem) -> Channel:
        return self._fit(problem, 1, scatter=False)

    def sample(self, problem: Problem, count: int) -> Channel:
        """Draw `count` channels per drop: the estimate, plus errors distributed as its own are."""
        return self._fit(problem, count, scatter=True)

    def entries(self, problem: Problem, count: int) -> int:
        elements = max(x.near.elements for x in probes_of(problem))
        return max(super().entries(problem, count) * elements, measuring_entries(problem))

    def _fit(self, problem: Problem, count: int, scatter: bool) -> Channel:
        sounding = sounding_of(problem)
        probes = probes_of(problem)
        if sounding.sounding_d.any() or not all(x.has_direct for x in probes):
            raise InputError(
                "estimator: least squares needs the soundings of a flat, reflecting surface; use sparse"
            )
        keys = [problem.keys, *draws.subkeys(problem.keys, "probe", len(probes) - 1).T]
        parts = [
            _fit(problem, x, count, own if scatter else None) for x, own in zip(probes, keys, strict=True)
        ]
        return assemble(sounding, parts)


def _fit(problem: Problem, probe: Probe, count: int, keys: Tensor | None) -> Found:
    """Fit `count` copies of a probe's data. With `keys`, each has further noise of its own."""
    measured = Measurement.of(problem, probe)
    data, mean = (x[:, :, None].expand(-1, -1, count, -1, -1) for x in (measured.data, measured.mean))
    if keys is not None:
        data, mean = (
            x + draws.complex_normal(keys, name, *x.shape[1:]) for name, x in (("hr", data), ("direct", mean))
        )
    elements = probe.near.elements
    rows, of_mean = measured.response(_unknowns(problem, probe)[:, None])
    rank = torch.linalg.matrix_rank(rows, rtol=NEGLIGIBLE)
    if (short := (rank < elements) & (rank > 0)).any():
        found = int(rank[short].min())
        raise InputError(
            f"pilots.slots: {measured.slots} slots measure {found} of each user's {elements} unknowns, so"
            f" least squares needs about {1 + -(-elements * (measured.slots - 1) // found)}"
            + "; or use estimator=sparse"
            * has_paths(problem.channel)
        )
    hr = data @ torch.linalg.pinv(rows, rtol=NEGLIGIBLE)[:, None, None]
    direct = measured.as_direct(mean - hr @ of_mean[:, None, None])
    direct, hr = (
        x.transpose(1, 2).flatten(0, 1) for x in (direct, hr * measured.unit[..., None, None, None])
    )
    return Found(probe, direct, matrices=hr)


def _unknowns(problem: Problem, probe: Probe) -> Complex[Tensor, "B sides_N N"]:
    """Return the unit vector of each entry of a link's matrix, on the side of the surface where that lies."""
    near = probe.near
    eye = torch.eye(near.elements, dtype=problem.theta0.dtype, device=problem.device)
    if not (near.response.two_sided and probe.through_elements):
        return eye.repeat(len(problem), probe.unknowns // near.elements, 1)
    side = problem.channel.arrays().get(f"{near.name}__{next(iter(probe.far))}__departure_side")
    if side is None:
        raise InputError(
            f"estimator: least squares gives a matrix, which lies on one side, but the paths of {near.name}"
            " may leave it on both; use sparse"
        )
    return torch.cat([eye * (side > 0)[:, None, None], eye * (side < 0)[:, None, None]], 1)
