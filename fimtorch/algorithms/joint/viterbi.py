"""The best shape under a slope limit, for a worth that is a sum of one term per element."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import max_pool1d

from fimtorch.model.slope import Slope

# A row is chosen with this much of the next row's best worth within reach, and of its worth at the same
# place. The sum is below 1 because that row must also follow its own neighbours.
NEXT_ROW, NEXT_ROW_UNBENT = 0.56, 0.24


def _best_path(worth: Float[Tensor, "*R n G"], window: int) -> Int[Tensor, "*R n"]:
    """Return each row's best grid points, no neighbours over `window` apart, by Viterbi's algorithm."""
    rows = worth.flatten(0, -3)
    total = rows[:, 0]
    origins = []
    for column in rows.unbind(1)[1:]:
        best, origin = max_pool1d(total[None], 2 * window + 1, 1, window, return_indices=True)
        total = best[0] + column
        origins.append(origin[0])
    path = [total.argmax(1, keepdim=True)]
    for origin in reversed(origins):
        path.append(origin.gather(1, path[-1]))
    return torch.cat(path[::-1], 1).view(worth.shape[:-1])


def best_shape(slope: Slope, worth: Float[Tensor, "B G N"]) -> Int[Tensor, "B N"]:
    """Return each element's index in `Slope.grid`. The choice is optimal for a single row.

    The rows run along the longer side. Each is chosen within reach of the one before, and with a
    look at those to come.
    """
    window = slope.grid()[1]
    points = torch.arange(worth.shape[1], device=worth.device)
    sheets = (worth * slope.movable[:, None]).mT.reshape(*slope.bound.shape, -1)
    margin = slope.margins()[..., None]
    barred = (points < margin) | (points.flip(0) < margin)
    tall = sheets.shape[2] > sheets.shape[3]
    rows = list(sheets.unbind(2 + tall))
    nearby, unbent = (NEXT_ROW, NEXT_ROW_UNBENT) if window else (1.0, 0.0)
    for i in reversed(range(1, len(rows))):
        best = max_pool1d(rows[i].flatten(0, 1), 2 * window + 1, 1, window).view_as(rows[i])
        rows[i - 1] = rows[i - 1] + nearby * best + unbent * rows[i]
    chosen: list[Tensor] = []
    for row, outside in zip(rows, barred.unbind(2 + tall), strict=True):
        outside = outside | ((points - chosen[-1][..., None]).abs() > window) if chosen else outside
        chosen.append(_best_path(row.masked_fill(outside, -torch.inf), window))
    return torch.stack(chosen, 2 + tall).flatten(1)
