"""The best shape under a slope limit, with the grid of displacements across the lanes."""

import math

from fimtorch.algorithms.joint.viterbi import NEXT_ROW, NEXT_ROW_UNBENT
from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import absolute, lane_numbers, maximum, minimum, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import WIDE, Struct, array, given, setting, wide

BARRED = -math.inf


class Viterbi(Struct):
    """The memory of Viterbi's algorithm.

    A sheet is `rows` rows of `length` elements, `along` apart in a row and `across` apart between rows.
    """

    points = setting(int)
    window = setting(int)  # the most grid points between neighbours
    rows = setting(int)
    length = setting(int)
    along = setting(int)
    across = setting(int)
    margins = given(int, "N")  # the grid points at either end that an element may not take

    worth = wide(float, "N GB")  # the input; `best_shape` turns it into the best paths' totals
    padded = wide(float, "3 GB")  # one row of `worth`, between barred ones
    index = array(int, "N")


@inline
def _load(v: Viterbi, row: Array) -> None:
    for pack in range(v.GB):
        v.padded[1, pack] = where(lane_numbers(row.zero) + WIDE * pack < v.points, row[pack], BARRED)


@inline
def _best_nearby(v: Viterbi, pack: int) -> Lanes:
    """Return the loaded row's highest worth within `window` of each grid point of a pack."""
    first = after(v.padded[0].at, WIDE * (v.GB + pack) - v.window)
    best = first.wide[0]
    for shift in range(2 * v.window):
        best = maximum(best, after(first, shift + 1).wide[0])
    return best


@inline
def _best_of(row: Array, first: int, last: int) -> int:
    best, worth = first, row.at[first]
    for g in range(first + 1, last + 1):
        best, worth = g if row.at[g] > worth else best, maximum(worth, row.at[g])
    return best


@inline
def _best_path(v: Viterbi, drop: int, first: int, bounded: bool) -> None:
    """Run Viterbi's algorithm along the row that begins at element `first`."""
    for n in range(v.length):
        e = first + n * v.along
        low, high = v.margins[drop, e], v.points - 1 - v.margins[drop, e]
        if bounded:
            before = v.index[e - v.across]
            low, high = maximum(low, before - v.window), minimum(high, before + v.window)
        for pack in range(v.GB):
            total = v.worth[e, pack] + _best_nearby(v, pack) if n > 0 else v.worth[e, pack]
            inside = absolute(lane_numbers(total) + (WIDE * pack - (low + high) / 2)) <= (high - low) / 2
            v.worth[e, pack] = where(inside, total, BARRED)
        _load(v, v.worth[e])
    low, high = 0, v.points - 1
    for n in range(v.length):
        e = first + (v.length - 1 - n) * v.along
        v.index[e] = g = _best_of(v.worth[e], low, high)
        low, high = maximum(g - v.window, 0), minimum(g + v.window, v.points - 1)


@kernel
def best_shape(v: Viterbi, drop: int) -> None:
    """Fill `index` with each element's grid point in the best allowed shape, given `worth`."""
    nearby, unbent = (NEXT_ROW, NEXT_ROW_UNBENT) if v.window > 0 else (1.0, 0.0)
    for pack in range(v.GB):
        v.padded[0, pack] = v.padded[2, pack] = BARRED
    for sheet in range(0, v.N, v.rows * v.length):
        for row in range(v.rows - 1, 0, -1):
            for n in range(v.length):
                e = sheet + row * v.across + n * v.along
                _load(v, v.worth[e])
                for pack in range(v.GB):
                    v.worth[e - v.across, pack] += _best_nearby(v, pack) * nearby + v.worth[e, pack] * unbent
        for row in range(v.rows):
            _best_path(v, drop, sheet + row * v.across, row > 0)
