"""The textbook estimator for a rigid surface."""

import torch

from fimtorch.errors import InputError
from fimtorch.estimation.base import Estimator
from fimtorch.estimation.measurement import Measurement
from fimtorch.estimation.pilots import sounding_of
from fimtorch.model import draws
from fimtorch.model.channel import Channel
from fimtorch.model.problem import Problem

NEGLIGIBLE = 1e-10  # of the largest singular value


class LeastSquares(Estimator):
    """A least-squares estimate of `direct` and the N entries of `hr`, as a `MatrixChannel`.

    It assumes nothing about the channel.

    It needs (T − 1)·rank ≥ N, where the rank is that of all base stations' G together.

    Examples:
        >>> estimate = fimtorch.LeastSquares()(fimtorch.Pilots(64).sound(problem, "ris"))
        >>> solution = fimtorch.Joint()(estimate, "ris", truth=problem)
    """

    morphs = False

    def estimate(self, problem: Problem) -> Channel:
        return self._fit(problem, 1, scatter=False)

    def sample(self, problem: Problem, count: int) -> Channel:
        """Draw `count` channels per drop: the estimate, plus errors distributed as its own are."""
        return self._fit(problem, count, scatter=True)

    def entries(self, problem: Problem, count: int) -> int:
        return super().entries(problem, count) * problem.sizes["N"]

    def _fit(self, problem: Problem, count: int, scatter: bool) -> Channel:
        sounding = sounding_of(problem)
        cells = problem.sizes["L"]
        if sounding.transmits or sounding.sounding_d.any():
            raise InputError(
                "estimator: least squares needs the soundings of a flat, reflecting surface; use sparse"
            )
        measured = Measurement.of(problem)
        data, mean = (x[:, :, None].expand(-1, -1, count, -1, -1) for x in (measured.data, measured.mean))
        elements = sounding.sizes["N"]
        if scatter:
            data, mean = (
                x + draws.complex_normal(problem.keys, name, *x.shape[1:])
                for name, x in (("hr", data), ("direct", mean))
            )
        eye = torch.eye(elements, dtype=data.dtype, device=data.device).expand(len(data), 1, -1, -1)
        rows, of_mean = measured.response(eye)
        rank = torch.linalg.matrix_rank(rows, rtol=NEGLIGIBLE)
        if (short := (rank < elements) & (rank > 0)).any():
            found = int(rank[short].min())
            raise InputError(
                f"pilots.slots: {measured.slots} slots measure {found} of each user's {elements} unknowns, so"
                f" least squares needs about {1 + -(-elements * (measured.slots - 1) // found)}"
                + "; or use estimator=sparse"
                * sounding.can_morph
            )
        hr = data @ torch.linalg.pinv(rows, rtol=NEGLIGIBLE)[:, None, None]
        direct = measured.as_direct(mean - hr @ of_mean[:, None, None]).unflatten(4, (cells, -1))
        hr, direct = (
            x.transpose(1, 2).flatten(0, 1).flatten(1, 2).unflatten(1, (cells, -1))
            for x in (hr * measured.unit[..., None, None, None], direct)
        )
        surface = {"hr": hr} if sounding.has_surface else {}
        return sounding.completed(count, direct=direct.movedim(3, 1), **surface)
