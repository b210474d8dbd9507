"""Run `joint` on one drop after another."""

import numpy as np

from fimtorch.algorithms.beams import rule_of
from fimtorch.algorithms.beams.rule import TIE
from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.discrete import LEAST_GAIN, MAX_SWEEPS, STARTS_TIMES_ELEMENTS, sweep_tolerance
from fimtorch.algorithms.joint.iterations import FIXED_POWER_ROUNDS, AtFixedPowers
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.kernels.base import (
    Batch,
    begin_drop,
    end_drop,
    end_iterations,
    fix_rounded,
    keep_best,
    reset_free_variables,
)
from fimtorch.kernels.goal import BALANCED
from fimtorch.kernels.joint.bending import Bending, bend, give_slope
from fimtorch.kernels.joint.discrete import Sweep, sweep
from fimtorch.kernels.joint.following import (
    Following,
    allocate_by_weights,
    expand,
    follow,
)
from fimtorch.kernels.joint.restarts import Restarts, search
from fimtorch.kernels.joint.variables import design_at, store_allocation, store_surface
from fimtorch.kernels.language.functions import maximum, phasor
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, given, part, setting
from fimtorch.kernels.links import displace, effective
from fimtorch.kernels.rows import copy_row
from fimtorch.kernels.system import (
    Design,
    System,
    copy_design,
    keep_better,
    key_of_start,
    place,
    round_surface,
    scatter,
    score_beams,
    score_of,
)


class Job(Struct):
    """The memory and settings of `joint` on hardware without a slope limit, with no search after rounding."""

    batch = part(Batch)
    starts = setting(int)  # of an ascent
    restarts = part(Restarts)
    continuous = part(Design)  # the answer before rounding

    def configure(self, iteration: Iteration[JointMethod], task: Task) -> None:
        """Hand the solver's settings to the kernels."""
        rule = rule_of(task.problem)
        rounds = FIXED_POWER_ROUNDS * isinstance(iteration, AtFixedPowers)
        self.set(starts=iteration.starts * (1 if rounds else rule.starts_factor))
        self.restarts.set(rounds=rounds)
        tolerance = iteration.solver.tolerance * rule.tolerance_factor
        self.restarts.ascent.set(tolerance=tolerance, max_iterations=min(iteration.max_iterations, 2**62))

    @inline
    def climb(self, shape_may_bend: bool) -> None:
        """Search from `restarts.start`, and leave the best variables in the ascent."""
        search(self.batch.system, self.restarts)

    @inline
    def improve_rounded(self, continuous: Design) -> None:
        """Improve `batch.answer` after it is rounded and refitted. This variant does nothing."""


class GeneralJob(Job):
    """The variant that also keeps a slope limit, and searches discrete hardware."""

    has_slope = setting(bool)
    bending = part(Bending)
    discrete_search = setting(bool)
    turns = given(float)
    turn_count = setting(int)
    sweep = part(Sweep)
    sweep_tolerance = setting(float)
    design = part(Design)  # of one start of the discrete search
    best = part(Design)  # of all its starts

    def configure(self, iteration: Iteration[JointMethod], task: Task) -> None:
        super().configure(iteration, task)
        self.restarts.ascent.following.set(goal=self.batch.system.goal.address)
        self.set(discrete_search="search" in iteration.steps, has_slope=task.allowed.slope is not None)
        turns = task.problem.hardware.common_turns()
        self.give_flat(turns=np.array(turns))
        self.set(turn_count=len(turns), sweep_tolerance=sweep_tolerance(task.problem.sizes["N"]))
        if task.allowed.slope is not None:
            self.batch.set(free_shape=False)
            give_slope(self.bending, task.allowed.slope)

    @inline
    def climb(self, shape_may_bend: bool) -> None:
        if shape_may_bend and self.has_slope:
            self.bending.drop = self.batch.drop
            bend(self.batch.system, self.bending, self.restarts)
        else:
            search(self.batch.system, self.restarts)

    @inline
    def improve_rounded(self, continuous: Design) -> None:
        if self.discrete_search:
            reset_free_variables(self.batch)
            _search_discrete(self, continuous)


@inline
def _finish(s: System, f: Following, design: Design, spare: Design) -> float:
    """Adopt the final beamformers unless they are worse, and return the design's score.

    The design must be in place in the links.
    """
    f.final_beams(s, design.beams, spare.beams)
    before, after = score_beams(s, design.beams), score_beams(s, spare.beams)
    if after < before * (1 - TIE):
        return before
    copy_row(spare.beams[0], design.beams[0], s.U * s.MB)
    return after


@kernel
def optimise(job: Job, starts: int, shape_may_bend: bool) -> None:
    """Solve from the system's start and from random ones, and leave the best outcome in `batch.best`."""
    batch = job.batch
    s = job.batch.system
    r = job.restarts
    f = r.ascent.following
    trial = batch.trial
    for start in range(starts):
        if start > 0:
            scatter(s, key_of_start(s.key, start, starts))
        place(s.links, s.start)
        sets_powers = s.goal.rule >= BALANCED
        if sets_powers or (s.warm and start == 0):
            f.start(s, s.start.beams)
        else:
            allocate_by_weights(f, s.weights, False)
        if start > 0 and not sets_powers:
            for j in range(s.U):
                f.share.at[j] += s.log_shares[j]
            copy_row(s.log_levels, f.level.at, s.L)
        store_surface(s.start, r.start)
        store_allocation(f, r.start)
        job.climb(shape_may_bend)
        design_at(s, f, r.ascent.best, trial.design)
        s.bending = False
        trial.score = _finish(s, f, trial.design, r.ascent.design)
        trial.iterations, trial.converged = r.ascent.iterations, r.ascent.converged
        trial.stalled = r.ascent.stalled
        keep_best(batch, start)


@kernel
def _refit(job: Job, warm: bool) -> None:
    """Optimise, from the system's start, what the hardware leaves continuous."""
    s = job.batch.system
    s.warm = warm
    s.free_phases, s.free_shape = s.free_phases and s.phase_count == 0, s.free_shape and s.shape_levels == 0
    optimise(job, 1, False)
    reset_free_variables(job.batch)


@kernel
def _round_at_best_turn(job: GeneralJob, continuous: Design, out: Design) -> None:
    s = job.batch.system
    f = job.restarts.ascent.following
    turned = job.design
    highest = -1.0
    place(s.links, continuous)
    f.start(s, continuous.beams)
    expand(f)
    copy_design(continuous, turned)
    round_surface(s, turned, False, s.free_shape)
    displace(s.links, turned.shape)
    for k in range(job.turn_count):
        for n in range(s.NB):
            turned.phases[n] = continuous.phases[n] * phasor(job.turns[k])
        round_surface(s, turned, True, False)
        effective(s.links, turned.phases)
        score = follow(f, s.links, s.weights)
        if k == 0 or score > (1 + LEAST_GAIN) * highest:
            copy_design(turned, out)
        highest = maximum(highest, score)


@kernel
def _search_discrete(job: GeneralJob, continuous: Design) -> None:
    """Improve on `batch.answer`, as `DiscreteSearch` does."""
    batch = job.batch
    s = job.batch.system
    design = job.design
    starts = maximum(1, STARTS_TIMES_ELEMENTS // s.N)
    best_score = -1.0
    for start in range(starts):
        copy_design(batch.answer, s.start)
        if start == 0 and s.free_phases and s.phase_count > 0:
            _round_at_best_turn(job, continuous, s.start)
        if start > 0:
            scatter(s, key_of_start(s.key, start, starts))
        round_surface(s, s.start, s.free_phases, s.free_shape)
        _refit(job, False)
        keep_better(s, batch.best.design, s.start if start > 0 else batch.answer, design)
        score = score_of(s, design)
        for _ in range(MAX_SWEEPS):
            copy_design(design, s.start)
            sweep(s, job.restarts.ascent.following, job.sweep, s.start)
            _refit(job, True)
            gain = batch.best.score - score
            if gain > 0:
                copy_design(batch.best.design, design)
                score = batch.best.score
            if gain <= job.sweep_tolerance * batch.best.score or s.interrupted[0]:
                break
        if score > best_score:
            copy_design(design, job.best)
            best_score = score
    keep_better(s, job.best, batch.answer, batch.answer)


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Solve drops `first` to `last` − 1."""
    batch = job.batch
    s = job.batch.system
    for drop in range(first, last):
        if s.interrupted[0]:
            break
        begin_drop(batch, drop)
        optimise(job, job.starts, True)
        end_iterations(batch, drop, drop - first)
        if batch.rounds:
            copy_design(batch.answer, job.continuous)
            fix_rounded(batch)
            optimise(job, job.starts, False)
            keep_better(s, batch.best.design, batch.answer, batch.answer)
            job.improve_rounded(job.continuous)
        end_drop(batch, drop)
