"""Run `joint` under a slope limit. Ascents keep the shape fixed, and searches between them bend it."""

from fimtorch.algorithms.joint.bending import PACE, POWER_PACE, ROUGH, SEARCH_STEPS, SHAPE_SEARCHES
from fimtorch.kernels.joint.ascent import Ascent, ascend, visit
from fimtorch.kernels.joint.evaluation import Evaluation, add_gradient
from fimtorch.kernels.joint.jumps import Jumps, fill_waves, terms_both_ways, weigh_paths
from fimtorch.kernels.joint.restarts import Restarts, search
from fimtorch.kernels.joint.variables import Variables, copy_variables, follow_at, move, shape_of
from fimtorch.kernels.joint.viterbi import Viterbi, best_shape
from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import abs2, angle_of, floor, minimum, sqrt, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import (
    NARROW,
    WIDE,
    Struct,
    array,
    given,
    part,
    variable,
    wide,
)
from fimtorch.kernels.links import displace
from fimtorch.kernels.rows import scale_row, squared_norm
from fimtorch.kernels.system import System
from fimtorch.model.slope import Slope


class Bending(Struct):
    grid = given(float)  # symmetric about 0
    viterbi = part(Viterbi)
    drop = variable(int)
    first = part(Variables)  # the start
    free = part(Variables)  # the answer without the limit
    average = array(complex, "I UB", NARROW, double=False)
    terms = wide(complex, "GP NB")
    power_step = wide(float, "DB")  # 0 for the surface
    worth = wide(float, "1")  # scratch


def give_slope(b: Bending, slope: Slope) -> None:
    """Hand a slope limit's grid to the kernels, with the rows along the longer side."""
    grid, window = slope.grid()
    drops, _, nz, ny = slope.bound.shape
    along, across = (ny, 1) if nz > ny else (1, ny)
    b.give_flat(grid=grid.numpy())
    b.viterbi.give(drops, {"margins": slope.margins().numpy()})
    b.viterbi.set(
        points=len(grid), window=window, rows=min(ny, nz), length=max(ny, nz), along=along, across=across
    )


@inline
def _normalise(s: System, by_path: Array) -> None:
    scale_row(by_path[0], s.I * s.UB, 1 / sqrt(floor(squared_norm(by_path[0], s.I * s.UB))))


@inline
def _store_term(s: System, b: Bending, n: int, g: int, term: Lanes) -> None:
    b.terms[g, n] = term
    b.worth[0] = where(s.reach[n] > 0, sqrt(abs2(term)) if s.free_phases else term.real, 0.0)
    for lane in range(minimum(WIDE, s.N - WIDE * n)):
        b.viterbi.worth.at[WIDE * n + lane, g] = b.worth.at[lane]


@kernel
def _step(s: System, b: Bending, jumps: Jumps, point: Evaluation) -> None:
    """Move the point's variables to the best surface under the average."""
    v = b.viterbi
    x = point.variables
    for n in range(s.NB):
        weigh_paths(s, jumps, b.average, point.phases, n, 0, s.U)
        for g in range(v.points // 2, v.points):
            above, below = terms_both_ways(s, jumps, n, g - v.points // 2, 0, s.U)
            _store_term(s, b, n, v.points - 1 - g, below)
            _store_term(s, b, n, g, above)
    best_shape(v, b.drop)
    for k in range(s.NB, s.NB + s.PB):
        b.power_step[k] = point.gradient[k] * point.step_scale[k]
    move(s, x, b.power_step, POWER_PACE, point.multiplier_step, 0.5, x)
    for e in range(s.N):
        g = v.index[e] if s.reach.at[e] > 0 else (v.points - 1) // 2
        jumps.term.at[e] = b.terms.at[g, e]
        shape_of(s, x.vector).at[e] = b.grid[g] if s.reach.at[e] > 0 else 0.0
    for n in range(s.NB if s.free_phases else 0):
        x.vector[n] -= angle_of(jumps.term[n])


@inline
def _search_shape(s: System, b: Bending, ascent: Ascent, start: Variables) -> None:
    """Run one shape search from `start`, and leave its end in `ascent.last`."""
    point = ascent.first
    f = ascent.following
    points = b.viterbi.points
    fill_waves(s, ascent.jumps, after(b.grid, points // 2), points - points // 2)
    copy_variables(start, point.variables)
    follow_at(s, f, point.variables, point.phases)
    for step in range(SEARCH_STEPS):
        if ascent.iterations >= ascent.max_iterations:
            copy_variables(ascent.best, point.variables)
            break
        add_gradient(s, f, point, True)
        _normalise(s, point.by_path)
        pace = PACE / (1 + step)
        for k in range(s.I * s.UB):
            new = point.by_path[0, k] * pace
            b.average[0, k] = b.average[0, k] * (1 - pace) + new if step > 0 else new
        _normalise(s, b.average)
        _step(s, b, ascent.jumps, point)
        ascent.iterations += 1
        visit(s, ascent, point)
    copy_variables(point.variables, ascent.last)


@kernel
def bend(s: System, b: Bending, r: Restarts) -> None:
    """Do the work of `search` under a slope limit."""
    ascent = r.ascent
    recording = s.recording
    tolerance = r.ascent.tolerance
    copy_variables(r.start, b.first)
    s.free_shape = True
    s.recording = False
    ascent.tolerance = ROUGH * tolerance
    search(s, r)
    copy_variables(ascent.best, b.free)
    copy_variables(b.first, r.start)
    s.free_shape = False
    s.recording = recording
    ascent.tolerance = tolerance
    s.bending = True
    displace(s.links, s.start.shape)
    search(s, r)
    for number in range(SHAPE_SEARCHES if ascent.max_iterations > 0 else 0):
        _search_shape(s, b, ascent, b.free if number == 1 else ascent.best)
        ascend(s, ascent, ascent.last, False, 0, False)
