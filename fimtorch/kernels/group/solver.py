"""Maximise the mean objective of a group, as `GroupMean` does, for one group after another.

The ascent is that of a single drop, on the members' mean. Its vector has every member's powers.
"""

import math

from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.iterations import GROUP_TOLERANCE
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.kernels.base import Batch, begin_drop, end_drop
from fimtorch.kernels.joint.ascent import Ascent, ascend
from fimtorch.kernels.joint.evaluation import Evaluation, by_powers, surface_scales
from fimtorch.kernels.joint.following import allocate_by_beams, differentiate
from fimtorch.kernels.joint.jumps import (
    fill_grid,
    terms_both_ways,
    weigh_paths,
    worth_of,
)
from fimtorch.kernels.joint.variables import (
    Variables,
    design_at,
    follow_at,
    shape_of,
    store_allocation,
    store_surface,
)
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.functions import floor, in_type_of, inner, maximum, total, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, narrow, part, per_row, wide
from fimtorch.kernels.links import displace, element_terms, path_gradient
from fimtorch.kernels.rows import copy_row, fill_row, scale_row, squared_norm
from fimtorch.kernels.stored_links import StoredLinks, exchange
from fimtorch.kernels.system import System, place


class Members(Struct):
    weights = per_row(narrow(float, "UB"))


class GroupAscent(Ascent):
    """The ascent whose model is the mean over a group's members."""

    links = part(StoredLinks)
    members = part(Members)
    own = part(Evaluation)  # of the member in hand, whose powers take the first place
    by_rate = wide(complex, "NB")  # the mean of `Links.element_terms` of order 1
    on_grid = wide(complex, "NB GP")  # the sums of the members' terms

    @inline
    def score_at(self, s: System, point: Evaluation) -> float:
        return _evaluate(self, s, point)

    @inline
    def differentiate(self, s: System, point: Evaluation, free_powers: bool) -> None:
        """Do nothing: `score_at` found the gradient while it had each member in hand."""

    @inline
    def find_jumps(self, s: System, point: Evaluation) -> None:
        jumps = self.jumps
        fill_row(self.on_grid[0], s.NB * s.GP, 0.0)
        for member in range(s.S * s.free_shape):
            _add_terms_on_grid(self, s, point, member)
        for n in range(s.NB):
            peak, shape = point.term[n], shape_of(s, point.variables.vector)[n]
            worth = where(s.reach[n] > 0, worth_of(s, peak), math.inf)
            there = shape
            for g in range((2 * jumps.half + 1) * s.free_shape):
                new = self.on_grid[n, g] * (1 / s.S)
                better = worth_of(s, new) > worth
                peak = where(better, new, peak)
                there = where(better, (g - jumps.half) * jumps.spacing, there)
                worth = maximum(worth, worth_of(s, new))
            jumps.term[n], jumps.move[n] = peak, there - shape


class Job(Struct):
    batch = part(Batch)
    ascent = part(GroupAscent)

    def configure(self, iteration: Iteration[JointMethod], task: Task) -> None:
        """Hand the solver's settings to the kernels."""
        tolerance = GROUP_TOLERANCE * iteration.solver.tolerance
        size = task.groups.size
        self.ascent.set(tolerance=tolerance, max_iterations=min(iteration.max_iterations, 2**62))
        self.ascent.links.allocate(size)
        self.ascent.members.allocate(size)


@inline
def _powers(s: System, vector: Array, member: int) -> Array:
    return after(vector, s.NB + member * s.PB)


@kernel
def _take_member(group: GroupAscent, s: System, member: int, x: Variables) -> None:
    """Set `own` to the surface and the member's powers, and the system to its weights."""
    own = group.own.variables
    copy_row(group.members.weights[member], s.weights, s.UB)
    copy_row(x.vector, own.vector, s.NB)
    copy_row(shape_of(s, x.vector), shape_of(s, own.vector), s.NB)
    copy_row(_powers(s, x.vector, member), _powers(s, own.vector, 0), s.PB)
    copy_row(x.multiplier[member * s.L], own.multiplier[0], s.L * s.UB)
    if not s.free_shape:
        displace(s.links, shape_of(s, own.vector))


@kernel
def _add_terms_on_grid(group: GroupAscent, s: System, point: Evaluation, member: int) -> None:
    jumps = group.jumps
    by_path = group.own.by_path
    exchange(s.links, group.links, member, False)
    copy_row(point.by_path[member * s.I], by_path[0], s.I * s.UB)
    fill_grid(s, jumps, POINTS_PER_WAVELENGTH)
    for n in range(s.NB):
        weigh_paths(s, jumps, by_path, point.phases, n, 0, s.U)
        for g in range(jumps.half + 1):
            above, below = terms_both_ways(s, jumps, n, g, 0, s.U)
            group.on_grid[n, jumps.half + g] += above
            if g > 0:
                group.on_grid[n, jumps.half - g] += below


@inline
def _add_gradient(group: GroupAscent, s: System, point: Evaluation, member: int) -> None:
    """Add to the point's gradient the part of the member in hand."""
    own = group.own
    f = group.following
    share = 1 / s.S
    differentiate(f, s.links, s.weights)
    by_powers(s, f, own, True)
    for k in range(s.PB):
        _powers(s, point.gradient, member)[k] = _powers(s, own.gradient, 0)[k] * share
        _powers(s, point.step_scale, member)[k] = _powers(s, own.step_scale, 0)[k] * (1 / share)
    copy_row(own.multiplier_step[0], point.multiplier_step[member * s.L], s.L * s.UB)
    path_gradient(s.links, f.by_channel_t, own.by_path)
    copy_row(own.by_path[0], point.by_path[member * s.I], s.I * s.UB)
    for n in range(s.NB):
        term, first, _ = element_terms(s.links, own.by_path, n)
        point.term[n] += term * point.phases[n] * share
        group.by_rate[n] += first * point.phases[n] * share


@kernel
def _evaluate(group: GroupAscent, s: System, point: Evaluation) -> float:
    """Return the members' mean score, and give the point its gradient."""
    score = 0.0
    derivative = point.gradient.zero
    fill_row(point.term, s.NB, 0.0)
    fill_row(group.by_rate, s.NB, 0.0)
    for member in range(s.S):
        exchange(s.links, group.links, member, False)
        _take_member(group, s, member, point.variables)
        score += follow_at(s, group.following, group.own.variables, point.phases) / s.S
        _add_gradient(group, s, point, member)
    for n in range(s.NB):
        point.gradient[n], shape_of(s, point.gradient)[n] = -point.term[n].imag, -group.by_rate[n].imag
        derivative += inner(group.by_rate[n], point.term[n])
    typical = floor(in_type_of(squared_norm(point.term, s.NB) / s.N, derivative))
    point.phase_rate = total(derivative) / (typical * s.N)
    surface_scales(s, point, typical)
    return score


@inline
def _begin(job: Job, first: int) -> None:
    """Store the members, with their weights in one unit, and put the start in `ascent.last`."""
    group = job.ascent
    s = job.batch.system
    own = job.ascent.own.variables
    unit = 0.0
    for member in range(s.S):
        begin_drop(job.batch, first + member)
        exchange(s.links, group.links, member, True)
        place(s.links, s.start)
        allocate_by_beams(group.following, s, s.start.beams, s.weights)
        store_allocation(group.following, own)
        copy_row(_powers(s, own.vector, 0), _powers(s, group.last.vector, member), s.PB)
        copy_row(own.multiplier[0], group.last.multiplier[member * s.L], s.L * s.UB)
        for v in range(s.UB):
            group.members.weights[member, v] = s.weights[v] * s.wsr_unit
        unit += s.wsr_unit / s.S
    scale_row(group.members.weights[0], s.S * s.UB, 1 / unit)
    store_surface(s.start, group.last)
    group.score = -1.0
    group.iterations, group.converged = 0, True


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Solve drops `first` to `last` − 1, which are whole groups."""
    batch = job.batch
    s = job.batch.system
    group = job.ascent
    for drop in range(first, last, s.S):
        _begin(job, drop)
        ascend(s, group, group.last, False, 0, False)
        if s.interrupted[0]:
            break
        for member in range(s.S):
            begin_drop(batch, drop + member)
            _take_member(group, s, member, group.best)
            design_at(s, group.following, group.own.variables, batch.answer)
            batch.iterations[drop + member] = group.iterations
            batch.converged[drop + member] = group.converged
            end_drop(batch, drop + member)
