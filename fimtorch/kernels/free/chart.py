"""Map the variables to a trial design, and the score's gradient back. A gradient in W has torch's sign."""

import math

from fimtorch.algorithms.free.chart import AT_BUDGET, LEAST_CURVATURE, LEVEL_RANGE
from fimtorch.kernels import system
from fimtorch.kernels.case import read_links
from fimtorch.kernels.free.job import Job, average, beams_of, levels_of, load_links
from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import (
    abs2,
    absolute,
    clamp,
    conj,
    exp,
    floor,
    inner,
    lane_numbers,
    log,
    maximum,
    minimum,
    phasor,
    sqrt,
    total,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import WIDE
from fimtorch.kernels.links import displace, effective, element_terms, path_gradient
from fimtorch.kernels.rates import amplitudes
from fimtorch.kernels.rows import copy_row, fill_row, scale_row


@inline
def _in_cell(job: Job, pack: int, b: int) -> Lanes:
    stream = lane_numbers(job.per_stream.zero) + WIDE * pack
    return (stream >= b * job.K) & (stream < (b + 1) * job.K)


@kernel
def _sum_by_cell(job: Job) -> None:
    """Fill `per_cell` with each cell's sum of `per_stream`."""
    for b in range(job.L):
        x = job.per_stream.zero
        for p in range(job.PB):
            x += where(_in_cell(job, p, b), job.per_stream[p], 0.0)
        job.per_cell[b] = total(x)


@kernel
def _copy_cells_to_streams(job: Job, out: Array) -> None:
    """Write to `out`, for each stream, its cell's entry of `per_cell`."""
    for p in range(job.PB):
        for b in range(job.L):
            out[p] = where(_in_cell(job, p, b), job.per_cell[b], out[p])


@kernel
def _spread(job: Job, channel: Array, out: Array) -> None:
    """Give each stream the channel of its base station."""
    for p in range(job.PB):
        for b in range(WIDE * p // job.K, minimum(job.L, (WIDE * p + WIDE - 1) // job.K + 1)):
            own = _in_cell(job, p, b)
            for u in range(job.U):
                for k in range(job.M):
                    out[p, u, k] = where(own, channel.at[b, u, k], out[p, u, k])


@inline
def _product(a: Array, b: Array, count: int) -> Lanes:
    x = a.zero
    for k in range(count):
        x += a[k] * b[k]
    return x


@inline
def _powers(job: Job, rows: Array) -> None:
    """Fill `per_cell` with each base station's power in these rows."""
    for p in range(job.PB):
        x = job.per_stream.zero
        for k in range(job.M):
            x += abs2(rows[p, k])
        job.per_stream[p] = x
    _sum_by_cell(job)


@kernel
def _whiten(job: Job, factors: Array, rows: Array, count: int, adjoint: bool) -> None:
    """Apply T, or T^H if `adjoint`, to one pack in place, with the first `count` factors."""
    for u in range(count):
        a = factors[u if adjoint else count - 1 - u]
        along = rows.zero
        for k in range(job.M):
            along += conj(a[k]) * rows[k]
        for k in range(job.M):
            rows[k] -= a[k] * along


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
    _spread(job, job.links.channel, job.channel)


@kernel
def _read_beams(job: Job, W: Array, out: Array) -> None:
    for j in range(job.U):
        for k in range(job.M):
            out.at[j // WIDE, k * WIDE + j % WIDE] = W[j, k]


@inline
def _read_by_station(job: Job, by_station: Array, p: int) -> None:
    """Fill `per_receiver` with the entries of `by_station` for the streams of pack p."""
    fill_row(job.per_receiver, job.U, 0.0)
    for j in range(WIDE * p, minimum(job.U, WIDE * (p + 1))):
        own = after(by_station[j // job.K, 0], j % job.K)
        for u in range(job.U):
            job.per_receiver.at[u * WIDE + j % WIDE] = own[u * job.K]


@inline
def receive(job: Job, row: int) -> None:
    """Compute what is received of the origin's design, as `Climber.receive` does."""
    origin = job.origin
    design = job.exact_design
    if row == 0 or job.drop[row] != job.drop[row - 1]:
        read_links(job.case, job.drop[row], job.exact)
    for e in range(job.N):
        design.phases.at[e], design.shape.at[e] = origin.theta[row, e], origin.d[row, e]
    for j in range(job.U):
        for k in range(job.M):
            design.beams.at[j, k] = origin.W[row, j, k]
    system.place(job.exact, design)
    amplitudes(job, job.exact.channel_t, design.beams, job.response)
    for j in range(job.U):
        for u in range(job.U):
            job.trial.by_station[row, j // job.K, u, j % job.K] = abs2(job.response.at[j, u])
            if job.combines:
                job.trial.amplitudes[row, j // job.K, u, j % job.K] = job.response.at[j, u]


@inline
def _measure(job: Job, row: int) -> None:
    m = job.members
    by = job.by
    origin = job.origin
    for e in range(job.N):
        m.theta.at[row, e], m.d.at[row, e] = origin.theta[row, e], origin.d[row, e]
    fill_row(m.shear[row], job.NB, 0.0)
    fill_row(m.x[row], job.DB, 0.0)
    place(job, row, m.x[row])
    for b in range(job.L):
        power = curvature = 0.0
        for u in range(job.U):
            copy_row(job.links.channel[b, u], m.channel[row, b, u], job.MB)
            for k in range(job.K):
                curvature += absolute(by.by_station[row, b, u, k]) * origin.by_station[row, b, u, k]
        for k in range(b * job.K * job.M, (b + 1) * job.K * job.M):
            power += abs2(origin.W[row, 0, k])
            curvature += sqrt(abs2(by.W[row, 0, k] * origin.W[row, 0, k])) / 2 if by.has_W else 0.0
        m.size[row, b] = sqrt(floor(power))
        m.curvature[row, b] = curvature
    for j in range(job.U):
        for k in range(job.M):
            m.direction.at[row, j // WIDE, k * WIDE + j % WIDE] = origin.W[row, j, k] * (
                1 / m.size[row, j // job.K]
            )
    copy_row(m.size[row], job.per_cell, job.L)
    _copy_cells_to_streams(job, m.stretch[row])
    for p in range(job.PB):
        _read_by_station(job, by.by_station[row], p)
        for u in range(job.U):
            m.stiffness[row, p, u] = absolute(job.per_receiver[u])


@inline
def _factorise(job: Job, row: int) -> None:
    m = job.members
    for b in range(job.L):
        m.curvature[row, b] = maximum(m.curvature[row, b], LEAST_CURVATURE)
        job.per_cell[b] = m.size[row, b] ** 2 / m.curvature[row, b]
    _copy_cells_to_streams(job, job.per_stream)
    _spread(job, m.channel[row], job.old_channel)
    for p in range(job.PB):
        factors = m.factors[row, p]
        for u in range(job.U):
            m.stiffness[row, p, u] = stiffness = m.stiffness[row, p, u] * job.per_stream[p]
            for k in range(job.M):
                factors[u, k] = conj(job.old_channel[p, u, k]) * sqrt(stiffness)
            _whiten(job, factors, factors[u], u, True)
            size = job.per_stream.zero + 1
            for k in range(job.M):
                size += abs2(factors[u, k])
            scale_row(factors[u], job.M, 1 / sqrt(size + sqrt(size)))


@inline
def _bound(job: Job, row: int) -> None:
    m = job.members
    low, high = job.members.low[row], job.members.high[row]
    for e in range(job.N):
        high.at[e] = math.inf if job.turns[row, e] else 0.0
        low.at[e] = -high.at[e]
        moves = job.NB * WIDE + e
        low.at[moves] = job.low[row, e] - job.origin.d[row, e]
        high.at[moves] = job.high[row, e] - job.origin.d[row, e]
    fill_row(beams_of(job, low), 2 * job.U * job.M, -LEVEL_RANGE)
    fill_row(beams_of(job, high), 2 * job.U * job.M, LEVEL_RANGE)
    for b in range(job.L):
        room = log(floor(job.budget[row, b]) / m.size[row, b] ** 2)
        levels_of(job, low)[b] = -LEVEL_RANGE
        levels_of(job, high)[b] = minimum(room, LEVEL_RANGE) * (room > AT_BUDGET)


@kernel
def build_chart(job: Job, first: int) -> None:
    """Do the work of `BeamChart.about` and `Chart.about` for the group that begins at row `first`."""
    m = job.members
    last = first + job.size
    for row in range(first, last):
        _measure(job, row)
    if job.shares_W:
        packs = job.L * job.U * job.MB
        average(m.channel[first, 0, 0], 0, packs, packs, job.size)
        average(m.stiffness[first, 0], 0, job.PB * job.U, job.PB * job.U, job.size)
        average(m.curvature[first], 0, job.L, job.L, job.size)
    for row in range(first, last):
        _factorise(job, row)
        _bound(job, row)


@inline
def _follow(job: Job, row: int, p: int) -> None:
    """Add T^H·H₀^H·κ·(H₀ − H)·w₀ to `job.beams`."""
    m = job.members
    rows = job.rows[p]
    fill_row(rows, job.M, 0.0)
    for u in range(job.U):
        old = job.old_channel[p, u]
        drift = rows.zero
        for k in range(job.M):
            drift += (old[k] - job.channel[p, u, k]) * m.direction[row, p, k]
        for k in range(job.M):
            rows[k] += conj(old[k]) * (drift * m.stiffness[row, p, u])
    _whiten(job, m.factors[row, p], rows, job.U, True)
    for k in range(job.M):
        job.beams[p, k] += rows[k]


@kernel
def write_trial(job: Job, row: int, x: Array) -> None:
    m = job.members
    trial, origin = job.trial, job.origin
    z = beams_of(job, x)
    place(job, row, x)
    _spread(job, m.channel[row], job.old_channel)
    for j in range(job.U):
        for k in range(job.M):
            job.beams.at[j // WIDE, k * WIDE + j % WIDE] = complex(
                z[2 * (j * job.M + k)], z[2 * (j * job.M + k) + 1]
            )
    for p in range(job.PB):
        if not job.shares_W:
            _follow(job, row, p)
        _whiten(job, m.factors[row, p], job.beams[p], job.U, False)
        for k in range(job.M):
            job.beams[p, k] += m.direction[row, p, k]
    _powers(job, job.beams)
    for b in range(job.L):
        job.per_cell[b] = m.size[row, b] * exp(0.5 * levels_of(job, x)[b]) / sqrt(floor(job.per_cell[b]))
    _copy_cells_to_streams(job, m.stretch[row])
    for p in range(job.PB):
        scale_row(job.beams[p], job.M, m.stretch[row, p])
        for u in range(job.U):
            job.by_amplitude[p, u] = received = _product(job.channel[p, u], job.beams[p], job.M)
            job.per_receiver[u] = abs2(received)
        for j in range(WIDE * p, minimum(job.U, WIDE * (p + 1))):
            heard = after(trial.by_station[row, j // job.K, 0], j % job.K)
            for u in range(job.U):
                heard[u * job.K] = job.per_receiver.at[u * WIDE + j % WIDE]
            for u in range(job.U * job.combines):
                trial.amplitudes[row, j // job.K, u, j % job.K] = job.by_amplitude.at[p, u * WIDE + j % WIDE]
            for k in range(job.M):
                trial.W[row, j, k] = job.beams.at[p, k * WIDE + j % WIDE]
    for e in range(job.N):
        trial.theta[row, e] = origin.theta[row, e] * job.turn.at[e]
        trial.d[row, e] = clamp(origin.d[row, e] + x.at[job.NB * WIDE + e], job.low[row, e], job.high[row, e])


@inline
def _by_beams(job: Job, row: int, gradient: Array) -> None:
    """Find the gradient in z and the log powers. Leave that in z in `job.rows`, and fill `by_amplitude`."""
    m = job.members
    by = job.by
    fill_row(job.rows[0], job.PB * job.M, 0.0)
    if by.has_W:
        _read_beams(job, by.W[row], job.rows)
    for p in range(job.PB):
        _read_by_station(job, by.by_station[row], p)
        for u in range(job.U):
            by_amplitude = _product(job.channel[p, u], job.beams[p], job.M) * (job.per_receiver[u] * 2)
            if job.combines:
                for j in range(WIDE * p, minimum(job.U, WIDE * (p + 1))):
                    job.by_amplitude.at[p, u * WIDE + j % WIDE] = by.amplitudes[row, j // job.K, u, j % job.K]
                by_amplitude = where(
                    lane_numbers(job.per_stream.zero) < job.U - WIDE * p, job.by_amplitude[p, u], 0.0
                )
            job.by_amplitude[p, u] = conj(by_amplitude)
            for k in range(job.M):
                job.rows[p, k] += conj(job.channel[p, u, k]) * by_amplitude
        along = job.per_stream.zero
        for k in range(job.M):
            along += inner(job.rows[p, k], job.beams[p, k])
        job.per_stream[p] = along
    _sum_by_cell(job)
    for b in range(job.L):
        levels_of(job, gradient)[b] = job.per_cell[b] / 2
    _powers(job, job.beams)
    for b in range(job.L):
        job.per_cell[b] = 2 * levels_of(job, gradient)[b] / job.per_cell[b] if job.per_cell[b] > 0 else 0.0
    _copy_cells_to_streams(job, job.per_stream)
    for p in range(job.PB):
        for k in range(job.M):
            job.rows[p, k] = (job.rows[p, k] - job.beams[p, k] * job.per_stream[p]) * m.stretch[row, p]
        _whiten(job, m.factors[row, p], job.rows[p], job.U, True)
    for j in range(job.U):
        for k in range(job.M):
            by_z = job.rows.at[j // WIDE, k * WIDE + j % WIDE]
            pair = after(beams_of(job, gradient), 2 * (j * job.M + k))
            pair[0], pair[1] = by_z.real, by_z.imag


@inline
def _by_channel(job: Job, row: int) -> None:
    """Fill the gradient in the channel: at a fixed W, and through the beamformers that follow."""
    m = job.members
    _spread(job, m.channel[row], job.old_channel)
    for p in range(job.PB):
        _whiten(job, m.factors[row, p], job.rows[p], job.U, False)
        for u in range(job.U):
            by_drift = conj(_product(job.old_channel[p, u], job.rows[p], job.M)) * m.stiffness[row, p, u]
            job.by_drift[p, u] = by_drift * (0.0 if job.shares_W else 1.0)
    fill_row(job.by_channel_t[0, 0], job.L * job.MP * job.UB, 0.0)
    for j in range(job.U):
        p, lane = j // WIDE, j % WIDE
        for u in range(job.U):
            job.response.at[j, u] = job.by_amplitude.at[p, u * WIDE + lane]
            job.drifts.at[j, u] = job.by_drift.at[p, u * WIDE + lane]
    for j in range(job.U):
        p, lane = j // WIDE, j % WIDE
        out = job.by_channel_t[j // job.K]
        for k in range(job.M):
            w = job.beams.at[p, k * WIDE + lane]
            old = m.direction.at[row, p, k * WIDE + lane]
            for v in range(job.UB):
                out[k, v] += job.response[j, v] * w - job.drifts[j, v] * old


@kernel
def differentiate(job: Job, row: int, x: Array, W: Array, theta: Array) -> None:
    """Fill the member's `new_gradient`, `new_by_path` and `term` at x, whose trial has this W and theta."""
    m = job.members
    by = job.by
    gradient = job.members.new_gradient[row]
    place(job, row, x)
    _read_beams(job, W, job.beams)
    _by_beams(job, row, gradient)
    _by_channel(job, row)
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
