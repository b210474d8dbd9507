"""Elements jump to the displacement and phase that are best under the linearised score."""

import math
from typing import Any, TypeAlias

from fimtorch.algorithms.common.blocks import OVERREACH
from fimtorch.algorithms.joint.single_user import ALIGN_DENSITY
from fimtorch.kernels.joint.evaluation import Evaluation
from fimtorch.kernels.joint.variables import Variables, move, shape_of
from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import (
    abs2,
    angle_of,
    floor,
    lane_numbers,
    largest,
    maximum,
    minimum,
    phasor,
    sqrt,
    times_j,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import WIDE, Struct, variable, wide
from fimtorch.kernels.links import paths_at
from fimtorch.kernels.rows import copy_row
from fimtorch.kernels.system import System
from fimtorch.model.slope import WIDEST_SEARCH

HALF_GRID_PACKS = math.ceil(WIDEST_SEARCH * ALIGN_DENSITY) // WIDE + 1
LinksOwner: TypeAlias = Any  # a struct with `links` and `d_max`


class Jumps(Struct):
    """Each element's best move if all others stay."""

    # exp(j·rate·d) on the half of the grid where d ≥ 0; the other half is its conjugate.
    out_waves = wide(complex, "GB U P")
    in_waves = wide(complex, "GB IW")
    half = variable(int)  # the number of positive grid points
    spacing = variable(float)
    places = wide(float, "GB")
    weighted = wide(complex, "U IW")  # from `weigh_paths`
    term = wide(complex, "NB")  # at the best displacement
    move = wide(float, "NB")
    gain = wide(float, "NB")
    step = wide(float, "DB")


@kernel
def _fill_path_phasors(s: LinksOwner, jumps: Jumps, count: int) -> None:
    for pack in range((count - 1) // WIDE + 1):
        d = jumps.places[pack]
        for k in range(s.U * s.P):
            jumps.out_waves[pack, 0, k] = phasor(d * s.links.out_rate[0, k])
        for i in range(s.IW):
            jumps.in_waves[pack, i] = phasor(d * s.links.in_rate[i])


@inline
def fill_waves(s: System, jumps: Jumps, places: Array, count: int) -> None:
    """Fill each path's phase factor at `count` displacements."""
    copy_row(places, jumps.places.at, count)
    _fill_path_phasors(s, jumps, count)


@kernel
def fill_grid(s: LinksOwner, jumps: Jumps, density: int) -> None:
    """Lay out `FeasibleSet.grid`, with each path's phase factor along it."""
    span = minimum(s.d_max, WIDEST_SEARCH)
    jumps.half = math.ceil(span * density)
    jumps.spacing = span / maximum(jumps.half, 1)
    for pack in range(jumps.half // WIDE + 1):
        jumps.places[pack] = (lane_numbers(jumps.move.zero) + WIDE * pack) * jumps.spacing
    _fill_path_phasors(s, jumps, jumps.half + 1)


@inline
def _both_ways(paths: Array, waves: Array, count: int, lane: int) -> tuple[Lanes, Lanes]:
    """Return Σ paths·wave and Σ paths·conj(wave), which share their products."""
    even = odd = paths.zero
    for k in range(count):
        wave = after(waves, k).at[lane]
        even, odd = even + paths[k] * wave.real, odd + paths[k] * wave.imag
    return even + times_j(odd), even - times_j(odd)


@inline
def weigh_paths(
    s: LinksOwner, jumps: Jumps, by_path: Array, phases: Array, n: int, first: int, last: int
) -> None:
    """Prepare pack n for `terms_both_ways`."""
    skipped, paths = paths_at(s, n)
    for i in range(paths):
        turned = s.links.incoming[n, i] * phases[n]
        for u in range(first, last):
            jumps.weighted[u, i] = turned * by_path.at[skipped + i, u]


@inline
def terms_both_ways(
    s: LinksOwner, jumps: Jumps, n: int, g: int, first: int, last: int
) -> tuple[Lanes, Lanes]:
    """Return the terms of pack n at grid point g, and at the opposite displacement."""
    pack, lane = g // WIDE, g % WIDE
    paths = paths_at(s, n)[1]
    above = below = jumps.term.zero
    for u in range(first, last):
        out_up, out_down = _both_ways(s.links.outgoing[n, u], jumps.out_waves[pack, u], s.P, lane)
        in_up, in_down = _both_ways(jumps.weighted[u], jumps.in_waves[pack], paths, lane)
        above, below = above + out_up * in_up, below + out_down * in_down
    return above, below


@inline
def worth_of(s: System, term: Lanes) -> Lanes:
    return abs2(term) if s.free_phases else term.real


@kernel
def best_terms(s: System, jumps: Jumps, point: Evaluation, first: int, last: int) -> None:
    """Fill each element's term at its best displacement, and the move there.

    Only users `first` to `last` − 1 have a gradient.
    """
    for n in range(s.NB):
        term, shape = point.term[n], shape_of(s, point.variables.vector)[n]
        peak, place = term, shape
        if s.free_shape:
            weigh_paths(s, jumps, point.by_path, point.phases, n, first, last)
            worth = where(s.reach[n] > 0, worth_of(s, term), math.inf)
            for g in range(jumps.half + 1):
                above, below = terms_both_ways(s, jumps, n, g, first, last)
                lower = worth_of(s, below) >= worth_of(s, above)
                new = where(lower, below, above)
                d = g * jumps.spacing
                better = worth_of(s, new) > worth
                peak = where(better, new, peak)
                place = where(better, where(lower, -d, place * 0 + d), place)
                worth = maximum(worth, worth_of(s, new))
        jumps.term[n], jumps.move[n] = peak, place - shape


@kernel
def jump(s: System, jumps: Jumps, point: Evaluation, threshold: float, out: Variables) -> None:
    """Move the elements that gain more than `threshold` times the most, by `jumps.term` and `jumps.move`."""
    most = jumps.gain.zero
    for n in range(s.NB):
        term = jumps.term[n]
        jumps.gain[n] = (sqrt(abs2(term)) if s.free_phases else term.real) - point.term[n].real
        most = maximum(most, jumps.gain[n])
    cutoff = threshold * floor(largest(most))
    for n in range(s.NB):
        go = jumps.gain[n] > cutoff
        jumps.step[n] = where(go, -angle_of(jumps.term[n]), 0.0)
        target = shape_of(s, point.variables.vector)[n] + jumps.move[n]
        shape_of(s, jumps.step)[n] = where(go, jumps.move[n] + target * OVERREACH, 0.0)
    move(s, point.variables, jumps.step, 1.0, point.multiplier_step, 0.5, out)
