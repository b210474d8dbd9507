"""Keep a shape's slope limit and levels, as `Slope.smooth` and `FeasibleSet.on_levels` do."""

from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import clamp, minimum, nearest, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, array, given, setting
from fimtorch.kernels.system import System


class Sheets(Struct):
    limited = setting(bool)
    step = setting(float)
    ny = setting(int)
    nz = setting(int)  # of one sheet
    bound = given(float, "N")
    below = array(float, "N")
    above = array(float, "N")  # negated


@inline
def _lower(x: Array, e: int, other: int, step: float, beside: bool) -> None:
    if beside:
        x[e] = minimum(x[e], x[other] + step)


@kernel
def _below(sheets: Sheets, x: Array) -> None:
    """Lower `x` until it keeps the slope limit. One sweep each way reaches all along shortest paths."""
    ny, nz, step = sheets.ny, sheets.nz, sheets.step
    for way in (1, -1):
        for row in range(sheets.N // ny):
            for y in range(ny):
                e = row * ny + y if way > 0 else sheets.N - 1 - row * ny - y
                _lower(x, e, e - way, step, y > 0)
                _lower(x, e, e - way * ny, step, row % nz > 0)


@kernel
def smooth(s: System, sheets: Sheets, drop: int, shape: Array) -> None:
    for e in range(s.N):
        sheets.below[e], sheets.above[e] = shape.at[e], -shape.at[e]
    _below(sheets, sheets.below)
    _below(sheets, sheets.above)
    for e in range(s.N):
        shape.at[e] = clamp(
            (sheets.below[e] - sheets.above[e]) / 2, -sheets.bound[drop, e], sheets.bound[drop, e]
        )


@kernel
def put_on_levels(s: System, shape: Array) -> None:
    for n in range(s.NB):
        d = shape[n]
        if s.shape_levels > 0:
            level = 2 * s.d_max / (s.shape_levels - 1)
            d = nearest((d + s.d_max) / level + 0.25) * level - s.d_max
        shape[n] = where(s.reach[n] > 0, d, 0.0)
