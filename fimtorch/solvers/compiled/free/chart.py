"""From the variables to a trial, and the merit's gradient back. A gradient in W has torch's sign."""

import math

from fimtorch.solvers.compiled import system
from fimtorch.solvers.compiled.case import read_links
from fimtorch.solvers.compiled.free.job import Job, average, beams_of, levels_of, load_links
from fimtorch.solvers.compiled.language.arrays import Array
from fimtorch.solvers.compiled.language.functions import (
    abs2,
    absolute,
    clamp,
    conj,
    exp,
    floor,
    inner,
    log,
    maximum,
    minimum,
    phasor,
    sqrt,
    total,
)
from fimtorch.solvers.compiled.language.jit import inline, kernel
from fimtorch.solvers.compiled.language.structs import WIDE
from fimtorch.solvers.compiled.links import displace, effective, element_terms, path_gradient
from fimtorch.solvers.compiled.rates import amplitudes
from fimtorch.solvers.compiled.rows import copy_row, fill_row, scale_row, squared_norm
from fimtorch.solvers.free.chart import AT_BUDGET, LEAST_CURVATURE, LEVEL_RANGE


@inline
def _product(a: Array, b: Array, blocks: int) -> complex:
    """a^H·b."""
    x = a.zero
    for k in range(blocks):
        x += conj(a[k]) * b[k]
    return total(x)


@kernel
def _whiten(job: Job, row: int, rows: Array, count: int, adjoint: bool) -> None:
    """`Chart.whiten` in place, with the first `count` factors."""
    for k in range(count):
        factors = job.members.factors[row, k if adjoint else count - 1 - k]
        for j in range(job.U):
            along = _product(factors[j], rows[j], job.MB)
            for a in range(job.MB):
                rows[j, a] -= factors[j, a] * along


@kernel
def place(job: Job, row: int, x: Array) -> None:
    """Set the links to the member's channel, at the surface of x."""
    m = job.members
    load_links(job, row)
    for n in range(job.NB):
        move = x[job.NB + n]
        job.turn[n] = turn = phasor(x[n] - m.shear[row, n] * move)
        job.phases[n], job.shape[n] = m.theta[row, n] * turn, m.d[row, n] + move
    displace(job.links, job.shape)
    effective(job.links, job.phases)


@kernel
def _read_beams(job: Job, W: Array, out: Array) -> None:
    for j in range(job.U):
        for k in range(job.M):
            out.at[j, k] = W[j, k]


@kernel
def _hear(job: Job, row: int, channel_t: Array) -> None:
    """Write what is heard of `job.beams` into the trial."""
    amplitudes(job, channel_t, job.beams, job.response)
    for b in range(job.L):
        for k in range(job.K):
            for u in range(job.U):
                job.trial.by_station[row, b, u, k] = abs2(job.response.at[b * job.K + k, u])


@inline
def receive(job: Job, row: int) -> None:
    """`Climber.receive` of the origin."""
    origin, design = job.origin, job.exact_design
    if row == 0 or job.drop[row] != job.drop[row - 1]:
        read_links(job.case, job.drop[row], job.exact)
    for e in range(job.N):
        design.phases.at[e], design.shape.at[e] = origin.theta[row, e], origin.d[row, e]
    system.place(job.exact, design)
    _read_beams(job, origin.W[row], job.beams)
    _hear(job, row, job.exact.channel_t)


@inline
def _measure(job: Job, row: int) -> None:
    m, by, origin = job.members, job.by, job.origin
    for e in range(job.N):
        m.theta.at[row, e], m.d.at[row, e] = origin.theta[row, e], origin.d[row, e]
    fill_row(m.shear[row], job.NB, 0.0)
    fill_row(m.x[row], job.DB, 0.0)
    place(job, row, m.x[row])
    _read_beams(job, origin.W[row], job.beams)
    for b in range(job.L):
        size, curvature = sqrt(floor(squared_norm(job.beams[b * job.K], job.K * job.MB))), 0.0
        for u in range(job.U):
            copy_row(job.links.channel[b, u], m.channel[row, b, u], job.MB)
        for j in range(b * job.K, (b + 1) * job.K):
            for a in range(job.MB):
                m.direction[row, j, a] = job.beams[j, a] * (1 / size)
            for u in range(job.U):
                m.stiffness[row, j, u] = care = absolute(by.by_station[row, b, u, j - b * job.K])
                curvature += care * origin.by_station[row, b, u, j - b * job.K]
            for k in range(job.M * by.has_W):
                curvature += sqrt(abs2(by.W[row, j, k] * origin.W[row, j, k])) / 2
        m.size[row, b], m.stretch[row, b], m.curvature[row, b] = size, size, curvature


@inline
def _factorise(job: Job, row: int) -> None:
    m = job.members
    for b in range(job.L):
        m.curvature[row, b] = maximum(m.curvature[row, b], LEAST_CURVATURE)
        scale_row(m.stiffness[row, b * job.K], job.K * job.U, m.size[row, b] ** 2 / m.curvature[row, b])
    for u in range(job.U):
        factors = m.factors[row, u]
        for j in range(job.U):
            for a in range(job.MB):
                factors[j, a] = conj(m.channel[row, j // job.K, u, a]) * sqrt(m.stiffness[row, j, u])
        _whiten(job, row, factors, u, True)
        for j in range(job.U):
            size = sqrt(1 + squared_norm(factors[j], job.MB))
            scale_row(factors[j], job.MB, 1 / sqrt(size * (size + 1)))


@inline
def _bound(job: Job, row: int) -> None:
    m, low, high = job.members, job.members.low[row], job.members.high[row]
    for e in range(job.N):
        high.at[e] = math.inf if job.turns[row, e] else 0.0
        low.at[e], moves = -high.at[e], job.NB * WIDE + e
        low.at[moves], high.at[moves] = (
            job.low[row, e] - job.origin.d[row, e],
            job.high[row, e] - job.origin.d[row, e],
        )
    fill_row(beams_of(job, low), 2 * job.U * job.MB, -LEVEL_RANGE)
    fill_row(beams_of(job, high), 2 * job.U * job.MB, LEVEL_RANGE)
    for b in range(job.L):
        room = log(floor(job.budget[row, b]) / m.size[row, b] ** 2)
        levels_of(job, low)[b], levels_of(job, high)[b] = (
            -LEVEL_RANGE,
            minimum(room, LEVEL_RANGE) * (room > AT_BUDGET),
        )


@kernel
def lay_chart(job: Job, first: int) -> None:
    """`Chart.about` and `Chart.bounds`, for the group that begins at row `first`."""
    m, last = job.members, first + job.size
    for row in range(first, last):
        _measure(job, row)
    if job.shares_W:
        blocks = job.L * job.U * job.MB
        average(m.channel[first, 0, 0], 0, blocks, blocks, job.size)
        average(m.stiffness[first, 0], 0, job.U * job.U, job.U * job.U, job.size)
        average(m.curvature[first], 0, job.L, job.L, job.size)
    for row in range(first, last):
        _factorise(job, row)
        _bound(job, row)


@inline
def _follow(job: Job, row: int) -> None:
    """`job.beams` = T^H·H₀^H·κ·(H₀ − H)·w₀."""
    m = job.members
    for b in range(job.L):
        for u in range(job.U):
            for a in range(job.MB):
                job.rows[0, a] = conj(m.channel[row, b, u, a] - job.links.channel[b, u, a])
            for j in range(b * job.K, (b + 1) * job.K):
                drift = _product(job.rows[0], m.direction[row, j], job.MB) * m.stiffness[row, j, u]
                for a in range(job.MB):
                    job.beams[j, a] += conj(m.channel[row, b, u, a]) * drift
    _whiten(job, row, job.beams, job.U, True)


@kernel
def write_trial(job: Job, row: int, x: Array) -> None:
    m, trial, origin, z, blocks = job.members, job.trial, job.origin, beams_of(job, x), job.U * job.MB
    place(job, row, x)
    fill_row(job.beams[0], blocks, 0.0)
    if not job.shares_W:
        _follow(job, row)
    for k in range(blocks):
        job.beams[0, k] += z[2 * k] + z[2 * k + 1] * 1j
    _whiten(job, row, job.beams, job.U, False)
    for k in range(blocks):
        job.beams[0, k] += m.direction[row, 0, k]
    for b in range(job.L):
        own, size = job.beams[b * job.K], m.size[row, b] * exp(0.5 * levels_of(job, x)[b])
        m.stretch[row, b] = size / sqrt(floor(squared_norm(own, job.K * job.MB)))
        scale_row(own, job.K * job.MB, m.stretch[row, b])
    _hear(job, row, job.links.channel_t)
    for j in range(job.U):
        for k in range(job.M):
            trial.W[row, j, k] = job.beams.at[j, k]
    for e in range(job.N):
        trial.theta[row, e] = origin.theta[row, e] * job.turn.at[e]
        trial.d[row, e] = clamp(origin.d[row, e] + x.at[job.NB * WIDE + e], job.low[row, e], job.high[row, e])


@inline
def _by_beams(job: Job, row: int, gradient: Array) -> None:
    """It leaves the gradient in z in `job.rows`, and that in the channel at a fixed W in `job.by_channel`."""
    s, by = job.links, job.by
    amplitudes(job, s.channel_t, job.beams, job.response)
    fill_row(job.rows[0], job.U * job.MB, 0.0)
    fill_row(job.by_channel[0, 0], job.L * job.U * job.MB, 0.0)
    if by.has_W:
        _read_beams(job, by.W[row], job.rows)
    for b in range(job.L):
        first, blocks, along = b * job.K, job.K * job.MB, job.rows.zero.real
        for j in range(first, first + job.K):
            for u in range(job.U):
                by_amplitude = job.response.at[j, u] * (2 * by.by_station[row, b, u, j - first])
                for a in range(job.MB):
                    job.rows[j, a] += conj(s.channel[b, u, a]) * by_amplitude
                    job.by_channel[b, u, a] += job.beams[j, a] * conj(by_amplitude)
        for k in range(blocks):
            along += inner(job.rows[first, k], job.beams[first, k])
        levels_of(job, gradient)[b] = total(along) / 2
        outward = total(along) / floor(squared_norm(job.beams[first], blocks))
        for k in range(blocks):
            job.rows[first, k] = (job.rows[first, k] - job.beams[first, k] * outward) * job.members.stretch[
                row, b
            ]
    _whiten(job, row, job.rows, job.U, True)
    for k in range(job.U * job.MB):
        beams_of(job, gradient)[2 * k], beams_of(job, gradient)[2 * k + 1] = (
            job.rows[0, k].real,
            job.rows[0, k].imag,
        )


@inline
def _by_following(job: Job, row: int) -> None:
    m = job.members
    _whiten(job, row, job.rows, job.U, False)
    for b in range(job.L):
        for j in range(b * job.K, (b + 1) * job.K):
            for a in range(job.MB):
                job.rows[j, a] = conj(job.rows[j, a])
            for u in range(job.U):
                by_drift = _product(m.channel[row, b, u], job.rows[j], job.MB) * m.stiffness[row, j, u]
                for a in range(job.MB):
                    job.by_channel[b, u, a] -= m.direction[row, j, a] * by_drift


@kernel
def differentiate(job: Job, row: int, x: Array, W: Array, theta: Array) -> None:
    """The member's `new_gradient`, `new_by_path` and `term`, at x, whose trial has this W and theta."""
    m, by, gradient = job.members, job.by, job.members.new_gradient[row]
    place(job, row, x)
    _read_beams(job, W, job.beams)
    _by_beams(job, row, gradient)
    if not job.shares_W:
        _by_following(job, row)
    for b in range(job.L):
        for u in range(job.U):
            for k in range(job.M):
                job.by_channel_t.at[b, k, u] = job.by_channel.at[b, u, k]
    path_gradient(job.links, job.by_channel_t, m.new_by_path[row])
    for n in range(job.NB):
        term, first, _ = element_terms(job.links, m.new_by_path[row], n)
        m.term[row, n], job.first[n] = term * job.phases[n], first * job.phases[n]
        gradient[n], gradient[job.NB + n] = -m.term[row, n].imag, -job.first[n].imag
    for e in range(job.N * by.has_theta):
        gradient.at[e] -= (conj(by.theta[row, e]) * theta[e]).imag
    for e in range(job.N * by.has_d):
        gradient.at[job.NB * WIDE + e] += by.d[row, e]
    for n in range(job.NB):
        gradient[job.NB + n] -= m.shear[row, n] * gradient[n]
