"""The best shape under a slope limit, for a merit that is a sum of one term per element."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import max_pool1d

from fimtorch.model.slope import ROUNDING, Slope
from fimtorch.solvers.joint.jumps import WIDEST_SEARCH

SPACING = 1 / 16  # wavelengths, at most
MOST_POINTS = 256  # to either side; a smaller limit than they resolve moves the sheet as a whole
# A row is chosen with this much of the next row's best merit within reach, and of its merit at the same
# place. The sum is below 1 because that row must also follow its own neighbours.
NEXT_ROW, NEXT_ROW_UNBENT = 0.56, 0.24


def slope_grid(slope: Slope) -> tuple[Float[Tensor, " G"], int]:
    """The displacements to compare, and by how many of them neighbours may differ."""
    if slope.level is not None:
        levels = round(2 * slope.d_max / slope.level) + 1
        grid = torch.linspace(-slope.d_max, slope.d_max, levels, dtype=torch.float64)
        return grid.to(slope.bound), min(round(slope.step / slope.level), levels - 1)
    span = min(slope.d_max, WIDEST_SEARCH)
    widest = min(SPACING, span / 4)
    window = math.ceil(slope.step / widest) if slope.step * MOST_POINTS >= span else 0
    spacing = slope.step / window if window else widest
    half = math.ceil(span / spacing - 1e-3)
    return (torch.arange(-half, half + 1).to(slope.bound) * spacing).clamp(-span, span), min(window, 2 * half)


def _best_path(merit: Float[Tensor, "*R n G"], window: int) -> Int[Tensor, "*R n"]:
    """Viterbi's algorithm along each row."""
    rows = merit.flatten(0, -3)
    total, origins = rows[:, 0], []
    for column in rows.unbind(1)[1:]:
        best, origin = max_pool1d(total[None], 2 * window + 1, 1, window, return_indices=True)
        total = best[0] + column
        origins.append(origin[0])
    path = [total.argmax(1, keepdim=True)]
    for origin in reversed(origins):
        path.append(origin.gather(1, path[-1]))
    return torch.cat(path[::-1], 1).view(merit.shape[:-1])


def margins(slope: Slope) -> Int[Tensor, "B S nz ny"]:
    """The points at either end of `slope_grid` that pinned elements put out of each element's reach."""
    return torch.searchsorted(slope_grid(slope)[0], -slope.bound.contiguous() - ROUNDING)


def best_shape(slope: Slope, merit: Float[Tensor, "B G N"]) -> Int[Tensor, "B N"]:
    """Each element's place in `slope_grid`. It is the optimum for a single row.

    The rows run along the longer side. Each is chosen within reach of the one before, and with a
    look at those to come.
    """
    window, points = slope_grid(slope)[1], torch.arange(merit.shape[1], device=merit.device)
    sheets, margin = (
        (merit * slope.movable[:, None]).mT.reshape(*slope.bound.shape, -1),
        margins(slope)[..., None],
    )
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
