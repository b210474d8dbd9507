"""Take the steps of `Climber.climb`, for one group after another."""

import math

from fimtorch.algorithms.common.blocks import OVERREACH, RATE_VARIANCE
from fimtorch.algorithms.free.chart import LEAST_CURVATURE
from fimtorch.algorithms.free.fitting import SURFACE_STEP
from fimtorch.algorithms.free.model import SETBACK
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.kernels.free.chart import (
    build_chart,
    differentiate,
    place,
    receive,
    write_trial,
)
from fimtorch.kernels.free.job import (
    GREATEST_SCALE,
    LEAST_SCALE,
    LONGEST_STEP,
    PAIRS,
    Job,
    average,
    average_shared,
    beams_of,
    levels_of,
    store_links,
)
from fimtorch.kernels.joint.jumps import fill_grid, terms_both_ways, weigh_paths
from fimtorch.kernels.language.arrays import Lanes, after
from fimtorch.kernels.language.functions import (
    abs2,
    absolute,
    angle_of,
    clamp,
    floor,
    in_type_of,
    inner,
    largest,
    maximum,
    sqrt,
    total,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import WIDE
from fimtorch.kernels.links import element_terms
from fimtorch.kernels.quasi_newton import curvature_along, first_loop, next_trust, second_loop
from fimtorch.kernels.rows import copy_row, fill_row, squared_norm

STORE, RECEIVE, BEGIN, STEP, LAST_STEP, KEPT = range(6)


@inline
def _fit_surface(job: Job, row: int) -> None:
    """Fill the member's shear, and put its curvatures into `scale`."""
    m = job.members
    curvature = job.members.scale[row]
    overlap = job.shape.zero
    differentiate(job, row, m.x[row], job.origin.W[row], job.origin.theta[row])
    for n in range(job.NB):
        overlap += inner(job.first[n], m.term[row, n])
    typical = floor(in_type_of(squared_norm(m.term[row], job.NB) / job.N, overlap))
    rate = total(overlap) / (typical * job.N)
    for n in range(job.NB):
        turns = m.high[row, n] > 0
        curvature[n] = size = sqrt(abs2(m.term[row, n]) + typical) * (1 / SURFACE_STEP)
        curvature[job.NB + n] = where(turns, size * RATE_VARIANCE, size * (RATE_VARIANCE + rate * rate))
        m.shear[row, n] = where(turns, size * 0 + rate, 0.0)
    for e in range(job.N * job.by.has_theta):
        curvature.at[e] += sqrt(abs2(job.by.theta[row, e]))
    for e in range(job.N * job.by.has_d):
        curvature.at[job.NB * WIDE + e] += absolute(job.by.d[row, e])
    for b in range(job.L):
        count = 2 * job.K * job.M
        fill_row(after(beams_of(job, curvature), b * count), count, 2 * m.curvature[row, b])
        levels_of(job, curvature)[b] = m.curvature[row, b]


@inline
def _begin(job: Job, group: int) -> None:
    """Begin a group's climb, with the origin as its best trial so far."""
    m = job.members
    g = job.groups
    first = group * job.size
    build_chart(job, first)
    for row in range(first, first + job.size):
        _fit_surface(job, row)
    if job.shares_theta:
        average(m.shear[first], 0, job.NB, job.NB, job.size)
    average_shared(job, m.scale[first])
    for n in range(job.size * job.DB):
        m.scale[first, n] = 1 / maximum(m.scale[first, n], LEAST_CURVATURE)
        m.tried[first, n] = m.best[first, n] = m.kept[first, n] = 0.0
    g.best_score[group], g.kept_value[group] = job.score[group], job.value[group]
    g.scale[group] = g.trust[group] = 1.0


@inline
def _learn(job: Job, group: int, accepted: bool) -> None:
    m = job.members
    g = job.groups
    first = group * job.size
    packs = job.size * job.DB
    k = (job.count - 1) % PAIRS
    step, change = after(m.steps[first, 0], k * packs), after(m.gradient_changes[first, 0], k * packs)
    stiffness = step.zero
    for n in range(packs):
        step[n] = m.tried[first, n] - m.x[first, n]
        change[n] = where(m.free_scale[first, n] > 0, m.gradient[first, n] - m.new_gradient[first, n], 0.0)
        stiffness += change[n] * m.free_scale[first, n] * change[n]
    curvature = curvature_along(step, change, m.gradient[first], 0, packs)
    g.inverses[group, k] = 1 / curvature if curvature > 0 else 0.0
    scale = 1.0 * curvature / floor(total(stiffness)) if curvature > 0 else 2 * g.scale[group]
    g.scale[group] = clamp(scale, LEAST_SCALE, GREATEST_SCALE)
    g.trust[group] = next_trust(g.trust[group], accepted)


@inline
def _accept_or_reject(job: Job, group: int) -> None:
    m = job.members
    g = job.groups
    first = group * job.size
    packs = job.size * job.DB
    begins = job.operation == BEGIN
    score = job.score[group]
    trial = job.origin if begins else job.trial
    for row in range(first, first + job.size):
        differentiate(job, row, m.tried[row], trial.W[row], trial.theta[row])
    average_shared(job, m.new_gradient[first])
    accepted = begins or score > g.score[group] - SETBACK * job.jumped
    if not (begins or job.jumped):
        _learn(job, group, accepted)
    if accepted:
        g.score[group] = score
        copy_row(m.tried[first], m.x[first], packs)
        copy_row(m.new_gradient[first], m.gradient[first], packs)
        copy_row(m.new_by_path[first, 0], m.by_path[first, 0], job.size * job.I * job.UB)
    if score > g.best_score[group]:
        g.best_score[group] = score
        copy_row(m.tried[first], m.best[first], packs)
    if job.value[group] > g.kept_value[group]:
        g.kept_value[group] = job.value[group]
        copy_row(m.tried[first], m.kept[first], packs)


@inline
def _step(job: Job, group: int) -> float:
    """Write the direction into `tried`, and return its factor."""
    m = job.members
    g = job.groups
    first = group * job.size
    packs = job.size * job.DB
    vector = m.tried[first]
    scale = m.free_scale[first]
    for n in range(packs):
        x = m.x[first, n]
        gradient = m.gradient[first, n]
        free = ((x < m.high[first, n]) | (gradient < 0)) & ((x > m.low[first, n]) | (gradient > 0))
        vector[n], scale[n] = where(free, gradient, 0.0), where(free, m.scale[first, n], 0.0)
    ring = (
        m.steps[first, 0],
        m.gradient_changes[first, 0],
        g.inverses[group],
        job.factors,
        PAIRS,
        packs,
        job.count,
    )
    first_loop(ring, vector, 0, packs)
    for n in range(packs):
        vector[n] = vector[n] * scale[n] * g.scale[group]
    return g.trust[group] * LONGEST_STEP / maximum(second_loop(ring, vector, scale, 0, packs), LONGEST_STEP)


@inline
def _add_option(job: Job, row: int, n: int, option: int, term: Lanes) -> None:
    alone = job.members.high[row, n] > (math.inf if job.shares_theta else 0.0)
    job.options[n, option] += where(alone, sqrt(abs2(term)), term)


@inline
def _list_options(job: Job, row: int) -> None:
    """Add the member's terms to `job.options`, and the present ones' real parts to `job.jumps.gain`."""
    m = job.members
    jumps = job.jumps
    place(job, row, m.x[row])
    fill_grid(job, jumps, POINTS_PER_WAVELENGTH)
    for n in range(job.NB):
        term = element_terms(job.links, m.by_path[row], n)[0] * job.phases[n]
        jumps.gain[n] -= term.real
        _add_option(job, row, n, 0, term)
        weigh_paths(job, jumps, m.by_path[row], job.phases, n, 0, job.U)
        for g in range(jumps.half + 1):
            above, below = terms_both_ways(job, jumps, n, g, 0, job.U)
            _add_option(job, row, n, 1 + jumps.half + g, above)
            if g > 0:
                _add_option(job, row, n, 1 + jumps.half - g, below)


@kernel
def _jump(job: Job, first: int) -> None:
    """Write into `tried` the step of a jump, for the group that begins at row `first`."""
    m = job.members
    jumps = job.jumps
    most = job.shape.zero
    fill_row(job.options[0], job.NB * job.GP, 0.0)
    fill_row(jumps.gain, job.NB, 0.0)
    for row in range(first, first + job.size):
        _list_options(job, row)
    for n in range(job.NB):
        turns = m.high[first, n] > 0
        moves = m.high[first, job.NB + n] > m.low[first, job.NB + n]
        score = move = job.shape.zero
        for option in range(job.GP):
            new = where(turns, sqrt(abs2(job.options[n, option])), job.options[n, option].real)
            better = moves & (new > score)
            there = (option - 1 - jumps.half) * jumps.spacing
            score = where(better, new, score) if option else new
            move = where(better, there * (1 + OVERREACH) - job.shape[n], move) if option else move
        jumps.gain[n] = jumps.gain[n] + score
        jumps.move[n] = move
        most = maximum(most, jumps.gain[n])
    cutoff = job.threshold * floor(largest(most))
    for row in range(first, first + job.size):
        copy_row(m.x[row], m.tried[row], job.DB)
        for n in range(job.NB):
            move = where(jumps.gain[n] > cutoff, jumps.move[n], 0.0)
            m.tried[row, n] += m.shear[row, n] * move
            m.tried[row, job.NB + n] += move
        place(job, row, m.tried[row])
        for n in range(job.NB):
            m.term[row, n] = element_terms(job.links, m.by_path[row], n)[0] * job.phases[n]
    if job.shares_theta:
        average(m.term[first], 0, job.NB, job.NB, job.size)
    for row in range(first, first + job.size):
        for n in range(job.DB):
            m.tried[row, n] -= m.x[row, n]
        for n in range(job.NB):
            m.tried[row, n] -= where(jumps.gain[n] > cutoff, angle_of(m.term[row, n]), 0.0)


@inline
def _propose(job: Job, group: int) -> None:
    m = job.members
    first = group * job.size
    factor = 1.0
    if job.will_jump:
        _jump(job, first)
    else:
        factor = _step(job, group)
    for n in range(job.size * job.DB):
        m.tried[first, n] = clamp(
            m.x[first, n] + m.tried[first, n] * factor, m.low[first, n], m.high[first, n]
        )


@kernel
def operate(job: Job, first: int, last: int) -> None:
    """Run `job.operation` on groups `first` to `last` − 1. `STORE` and `RECEIVE` have groups of one."""
    m = job.members
    operation = job.operation
    for group in range(first, last):
        if operation == STORE:
            store_links(job, group)
        elif operation == RECEIVE:
            receive(job, group)
        else:
            if operation == BEGIN:
                _begin(job, group)
            if operation != KEPT:
                _accept_or_reject(job, group)
            if operation < LAST_STEP:
                _propose(job, group)
            x = m.tried if operation < LAST_STEP else m.best if operation == LAST_STEP else m.kept
            for row in range(group * job.size, (group + 1) * job.size):
                write_trial(job, row, x[row])
