"""Maximise the mean objective over a posterior, as `Average` does, for one drop after another."""

import numpy as np

from fimtorch.algorithms.average import (
    BEAM_RATE,
    BINDING,
    MEMORY,
    MOMENTUM,
    PHASE_RATE,
    ROUNDS,
    SHAPE_RATES,
    checks_after,
    schedule,
)
from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.kernels.average.sampling import (
    Gradient,
    Sampler,
    add_gradient,
    draw,
    give_posterior,
    value_of,
)
from fimtorch.kernels.average.slope import Sheets, put_on_levels, smooth
from fimtorch.kernels.base import Batch, begin_drop, end_drop
from fimtorch.kernels.case import read_units
from fimtorch.kernels.language.arrays import Array, Lanes
from fimtorch.kernels.language.functions import (
    angle_of,
    clamp,
    conj,
    floor,
    inner,
    maximum,
    phasor,
    sqrt,
    total,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, array, given, part, setting
from fimtorch.kernels.rates import limit_power
from fimtorch.kernels.rows import copy_row, fill_row, squared_norm
from fimtorch.kernels.system import Design, copy_design, record, round_surface, score_exactly
from fimtorch.model.ensemble import BATCH


class Job(Struct):
    batch = part(Batch)
    steps = setting(int)
    checks = setting(int)
    schedule = given(float)
    shape_rates = given(float)
    sampler = part(Sampler)
    sheets = part(Sheets)
    x = part(Gradient)  # the variables
    gradient = part(Gradient)
    first = part(Gradient)  # Adam's moments
    second = part(Gradient)
    beam_second_moment = array(float, "L")

    def configure(self, iteration: Iteration[JointMethod], task: Task) -> None:
        """Hand the posterior and the settings to the kernels."""
        assert task.posterior is not None
        steps = iteration.max_iterations
        slope = task.allowed.slope
        give_posterior(self.sampler, task.posterior, steps + checks_after(steps))
        self.sampler.set(surface_off=task.scheme.phases == "off")
        self.give_flat(schedule=np.array([schedule(step, steps) for step in range(steps)], float))
        self.give_flat(shape_rates=np.array(SHAPE_RATES))
        self.set(steps=steps, checks=checks_after(steps))
        self.sheets.set(limited=slope is not None)
        if slope is not None:
            self.sheets.give(len(task.problem), {"bound": np.ascontiguousarray(slope.bound.numpy())})
            self.sheets.set(step=slope.step, ny=slope.bound.shape[3], nz=slope.bound.shape[2])


@kernel
def _clear(x: Gradient) -> None:
    fill_row(x.beams[0], x.U * x.MB, 0.0)
    fill_row(x.angle, x.NB, 0.0)
    fill_row(x.shape, x.NB, 0.0)


@inline
def _adam(gradient: Array, first: Array, second: Array, n: int) -> Lanes:
    first[n] = first[n] * MOMENTUM + gradient[n] * (1 - MOMENTUM)
    second[n] = second[n] * MEMORY + gradient[n] * gradient[n] * (1 - MEMORY)
    return first[n] / sqrt(floor(second[n]))


@inline
def _step_beams(job: Job, b: int, rate: float) -> None:
    packs = job.K * job.MB
    beams = job.x.beams[b * job.K]
    gradient = job.gradient.beams[b * job.K]
    first = job.first.beams[b * job.K]
    along = beams.zero.real
    for a in range(packs):
        along += inner(gradient[a], beams[a])
    outward = maximum(total(along), 0.0) if squared_norm(beams, packs) > BINDING else 0.0
    for a in range(packs):
        gradient[a] -= beams[a] * outward
    job.beam_second_moment[b] = MEMORY * job.beam_second_moment[b] + (1 - MEMORY) * squared_norm(
        gradient, packs
    )
    for a in range(packs):
        first[a] = first[a] * MOMENTUM + gradient[a] * (1 - MOMENTUM)
        beams[a] += first[a] * (rate / sqrt(floor(job.beam_second_moment[b])))


@inline
def _step(job: Job, drop: int, fraction: float, shape_rate: float) -> None:
    s = job.batch.system
    x, gradient = job.x, job.gradient
    first, second = job.first, job.second
    for b in range(s.L):
        _step_beams(job, b, BEAM_RATE * fraction)
    limit_power(s, x.beams)
    for n in range(s.NB):
        if s.free_phases:
            x.angle[n] += _adam(gradient.angle, first.angle, second.angle, n) * (PHASE_RATE * fraction)
        if s.free_shape:
            d = x.shape[n] + _adam(gradient.shape, first.shape, second.shape, n) * (shape_rate * fraction)
            x.shape[n] = clamp(d, -s.reach[n], s.reach[n])
    if job.sheets.limited:
        smooth(s, job.sheets, drop, x.shape)


@kernel
def _write_design(job: Job, design: Design) -> None:
    """Write the design that the hardware sets for the variables."""
    s = job.batch.system
    copy_row(job.x.beams[0], design.beams[0], s.U * s.MB)
    for n in range(s.NB):
        design.phases[n] = phasor(job.x.angle[n]) if s.free_phases else s.start.phases[n]
        design.shape[n] = job.x.shape[n]
    round_surface(s, design, s.free_phases, s.free_shape and not job.sheets.limited)
    if job.sheets.limited:
        put_on_levels(s, design.shape)


@kernel
def _start_afresh(job: Job, drop: int) -> None:
    """Put the second round's start into `job.x`, as the torch engine's `_afresh` does."""
    s = job.batch.system
    x = job.x
    design = job.batch.trial.design
    if s.free_shape:
        fill_row(x.shape, s.NB, 0.0)
    _write_design(job, design)
    draw(s, job.sampler, drop, 0, design)
    for j in range(s.U):
        row = s.links.channel[j // s.K, j]
        scale = 1 / sqrt(floor(s.K * squared_norm(row, s.MB))) if s.weights.at[j] > 0 else 0.0
        for a in range(s.MB):
            x.beams[j, a] = conj(row[a]) * scale


@kernel
def _merit(job: Job, drop: int, design: Design) -> float:
    """Return the design's mean objective, in units of `wsr_unit`, on channels that no step has seen."""
    s = job.batch.system
    score = 0.0
    for sample in range(BATCH * job.steps, BATCH * (job.steps + job.checks)):
        draw(s, job.sampler, drop, sample, design)
        score += value_of(s, job.sampler, design)
    return score / (BATCH * job.checks)


@kernel
def _improve(job: Job, drop: int, number: int, merit: float) -> float:
    """Run one round from `batch.answer`, which has that merit. Keep the better design; return its merit."""
    s = job.batch.system
    sampler = job.sampler
    best = job.batch.answer
    design = job.batch.trial.design
    copy_row(best.beams[0], job.x.beams[0], s.U * s.MB)
    for n in range(s.NB):
        job.x.angle[n], job.x.shape[n] = angle_of(best.phases[n]), best.shape[n]
    if number > 0:
        _start_afresh(job, drop)
    _clear(job.first)
    _clear(job.second)
    fill_row(job.beam_second_moment, s.L, 0.0)
    for step in range(job.steps):
        if s.interrupted[0]:
            return 0.0
        _write_design(job, design)
        if s.recording:
            record(s, number * job.steps + step, score_exactly(s, design))
        _clear(job.gradient)
        for sample in range(BATCH * step, BATCH * (step + 1)):
            draw(s, sampler, drop, sample, design)
            value_of(s, sampler, design)
            add_gradient(s, sampler, design, job.gradient)
        _step(job, drop, job.schedule[step], job.shape_rates[number])
    _write_design(job, design)
    new = _merit(job, drop, design)
    if not new > merit:
        return merit
    copy_design(design, best)
    return new


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Solve drops `first` to `last` − 1."""
    batch = job.batch
    s = job.batch.system
    sampler = job.sampler
    for drop in range(first, last):
        if s.interrupted[0]:
            break
        begin_drop(batch, drop)
        for k in range(sampler.length):
            sampler.numbers[k] = sampler.mean[drop * sampler.length + k]
        read_units(sampler.case, 0, s.links)
        copy_design(batch.first_start, batch.answer)
        mean = _merit(job, drop, batch.answer)
        for number in range(ROUNDS):
            mean = _improve(job, drop, number, mean)
        batch.iterations[drop], batch.converged[drop] = ROUNDS * job.steps, False
        if s.recording:
            record(s, ROUNDS * job.steps, score_exactly(s, batch.answer))
            copy_row(s.curve, batch.history[drop - first], s.T)
        end_drop(batch, drop)
        batch.merit[drop] = mean * s.wsr_unit
