"""`GroupAscent`, one group after another."""

import math

from fimtorch.solvers.compiled.base import Batch, begin_drop, end_drop
from fimtorch.solvers.compiled.joint.evaluation import Evaluation, add_gradient, surface_scales
from fimtorch.solvers.compiled.joint.following import Following, allocate_by_beams
from fimtorch.solvers.compiled.joint.jumps import (
    Jumps,
    jump_to_best,
    lay_grid,
    merit_of,
    terms_both_ways,
    weigh_paths,
)
from fimtorch.solvers.compiled.joint.polish import Memory, learn, propose
from fimtorch.solvers.compiled.joint.variables import (
    Variables,
    copy_variables,
    design_at,
    follow_at,
    move,
    pack_allocation,
    pack_surface,
    shape_of,
)
from fimtorch.solvers.compiled.language.arrays import after
from fimtorch.solvers.compiled.language.functions import floor, in_type_of, maximum, minimum, sqrt, where
from fimtorch.solvers.compiled.language.jit import inline, kernel
from fimtorch.solvers.compiled.language.structs import Struct, narrow, part, per_row, setting, wide
from fimtorch.solvers.compiled.links import displace
from fimtorch.solvers.compiled.rows import copy_row, fill_row, scale_row, squared_norm
from fimtorch.solvers.compiled.stored_links import StoredLinks, exchange
from fimtorch.solvers.compiled.system import place
from fimtorch.solvers.joint.ascent import FULL_TOLERANCE_UP_TO, MAX_SETBACK, SETBACK_PER_GAIN
from fimtorch.solvers.joint.group import POLISH, POWER_PACE, ROUND, THRESHOLD, TOLERANCE_FACTOR
from fimtorch.solvers.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.task import Task


class Members(Struct):
    weights = per_row(narrow(float, "UB"))
    powers = per_row(wide(float, "PB"))
    multiplier = per_row(narrow(float, "L UB"))


class Job(Struct):
    batch = part(Batch)
    size = setting(int)
    rounds = setting(int)
    tolerance = setting(float)
    links = part(StoredLinks)
    members = part(Members)
    following = part(Following)
    own = part(Evaluation)  # of the member in hand
    first = part(Evaluation)  # of the group, at the start of a round
    second = part(Evaluation)
    third = part(Evaluation)
    memory = part(Memory)
    jumps = part(Jumps)
    on_grid = wide(complex, "NB GP")  # the sums of the members' terms


def configure(job: Job, stage: Iterate, task: Task) -> None:
    """Hand the solver's settings to the kernels."""
    rounds = min(stage.method.max_iterations, 2**62) // ROUND
    job.set(size=task.groups.size, rounds=rounds, tolerance=TOLERANCE_FACTOR * stage.method.tolerance)
    job.links.allocate(task.groups.size)
    job.members.allocate(task.groups.size)


@kernel
def _keep_allocation(job: Job, member: int) -> None:
    copy_row(after(job.own.variables.vector, job.NB), job.members.powers[member], job.PB)
    copy_row(job.own.variables.multiplier[0], job.members.multiplier[member, 0], job.L * job.UB)


@kernel
def _take_member(job: Job, member: int, surface: Variables) -> None:
    """Its weights and its allocation, on the surface."""
    s, own = job.batch.system, job.own.variables
    copy_row(job.members.weights[member], s.weights, s.UB)
    copy_row(surface.vector, own.vector, s.DB)
    copy_row(job.members.powers[member], after(own.vector, s.NB), s.PB)
    copy_row(job.members.multiplier[member, 0], own.multiplier[0], s.L * s.UB)
    if not s.free_shape:
        displace(s.links, shape_of(s, own.vector))


@inline
def _add_terms_on_grid(job: Job) -> None:
    s, jumps = job.batch.system, job.jumps
    lay_grid(s, jumps, POINTS_PER_WAVELENGTH)
    for n in range(s.NB):
        weigh_paths(s, jumps, job.own.by_path, job.own.phases, n, 0, s.U)
        for g in range(jumps.half + 1):
            above, below = terms_both_ways(s, jumps, n, g, 0, s.U)
            job.on_grid[n, jumps.half + g] += above
            if g > 0:
                job.on_grid[n, jumps.half - g] += below


@kernel
def _evaluate(job: Job, point: Evaluation, on_grid: bool) -> None:
    s, own, step, share = job.batch.system, job.own, job.jumps.step, 1 / job.size
    fill_row(point.gradient, s.DB, 0.0)
    fill_row(point.term, s.NB, 0.0)
    fill_row(step, s.DB, 0.0)
    point.score = point.phase_rate = 0.0
    for member in range(job.size):
        exchange(s.links, job.links, member, False)
        _take_member(job, member, point.variables)
        point.score += share * follow_at(s, job.following, own.variables, own.phases)
        add_gradient(s, job.following, own, True)
        point.phase_rate += share * own.phase_rate
        for n in range(s.NB):
            point.term[n] += own.term[n] * share
            point.gradient[n] = -point.term[n].imag
            shape_of(s, point.gradient)[n] += shape_of(s, own.gradient)[n] * share
        if on_grid:
            _add_terms_on_grid(job)
        for n in range(s.NB, s.NB + s.PB):
            step[n] = own.gradient[n] * own.step_scale[n]
        move(s, own.variables, step, POWER_PACE, own.multiplier_step, 0.5, own.variables)
        _keep_allocation(job, member)
    surface_scales(s, point, floor(in_type_of(squared_norm(point.term, s.NB) / s.N, point.gradient.zero)))


@inline
def _jump(job: Job, point: Evaluation, out: Variables) -> None:
    s, jumps = job.batch.system, job.jumps
    for n in range(s.NB):
        peak, shape = point.term[n], shape_of(s, point.variables.vector)[n]
        merit, there = where(s.reach[n] > 0, merit_of(s, peak), math.inf), shape
        for g in range((2 * jumps.half + 1) * s.free_shape):
            new = job.on_grid[n, g] * (1 / job.size)
            better = merit_of(s, new) > merit
            peak, there = where(better, new, peak), where(better, (g - jumps.half) * jumps.spacing, there)
            merit = maximum(merit, merit_of(s, new))
        jumps.term[n], jumps.move[n] = peak, there - shape
    jump_to_best(s, jumps, point, THRESHOLD, out)


@inline
def _round(job: Job, last_gain: float) -> float:
    """It begins and ends in `job.first`, and returns its gain."""
    s, first = job.batch.system, job.first
    fill_row(job.on_grid[0], s.NB * s.GP, 0.0)
    _evaluate(job, first, s.free_shape)
    point, new = first, job.second
    for step in range(1 + POLISH):
        if step == 0:
            _jump(job, first, new.variables)
        else:
            propose(s, job.memory, point, new.variables)
        _evaluate(job, new, False)
        accept = new.score > point.score * (
            1 - minimum(SETBACK_PER_GAIN * last_gain, MAX_SETBACK) * (step == 0)
        )
        if step > 0:
            learn(s, job.memory, point, new, accept)
        if accept:
            point, new = new, job.third if new.address == job.second.address else job.second
    if point.score <= first.score:
        return 0.0
    copy_variables(point.variables, first.variables)
    return (point.score - first.score) / floor(point.score)


@inline
def _begin(job: Job, first: int) -> None:
    s, unit = job.batch.system, 0.0
    for member in range(job.size):
        begin_drop(job.batch, first + member)
        exchange(s.links, job.links, member, True)
        place(s.links, s.start)
        allocate_by_beams(job.following, s, s.start.beams, s.weights)
        pack_allocation(job.following, job.own.variables)
        _keep_allocation(job, member)
        for v in range(s.UB):
            job.members.weights[member, v] = s.weights[v] * s.wsr_unit
        unit += s.wsr_unit / job.size
    scale_row(job.members.weights[0], job.size * s.UB, 1 / unit)
    pack_surface(s.start, job.first.variables)
    job.memory.count, job.memory.scale, job.memory.trust = 0, 1.0, 1.0


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Drops `first` to `last` − 1, which are whole groups."""
    batch, s = job.batch, job.batch.system
    tolerance = job.tolerance * sqrt(minimum(1.0, FULL_TOLERANCE_UP_TO / s.N))
    for lead in range(first, last, job.size):
        _begin(job, lead)
        rounds, gain, done = 0, 1.0, False
        while rounds < job.rounds and not (done or s.interrupted[0]):
            last_gain, gain = gain, _round(job, gain)
            rounds, done = rounds + 1, maximum(gain, last_gain) <= tolerance
        if s.interrupted[0]:
            break
        for member in range(job.size):
            begin_drop(batch, lead + member)
            _take_member(job, member, job.first.variables)
            design_at(s, job.following, job.own.variables, batch.answer)
            batch.iterations[lead + member], batch.converged[lead + member] = ROUND * rounds, done
            end_drop(batch, lead + member)
