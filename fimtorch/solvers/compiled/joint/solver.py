"""The `joint` solver of one drop after another."""

from fimtorch.solvers.beams import rule_of
from fimtorch.solvers.beams.rule import NEGLIGIBLE_POWER, TIE
from fimtorch.solvers.compiled.base import (
    Batch,
    begin_drop,
    end_drop,
    end_iterations,
    fix_rounded,
    free_as_the_scheme,
    keep_best,
)
from fimtorch.solvers.compiled.goal import BALANCED
from fimtorch.solvers.compiled.joint.allocations import best_beams, start_allocation
from fimtorch.solvers.compiled.joint.bending import Bending, bend, give_slope
from fimtorch.solvers.compiled.joint.discrete import Sweep, sweep
from fimtorch.solvers.compiled.joint.following import (
    Following,
    allocate_by_weights,
)
from fimtorch.solvers.compiled.joint.restarts import Restarts, search
from fimtorch.solvers.compiled.joint.variables import design_at, pack_allocation, pack_surface
from fimtorch.solvers.compiled.language.functions import floor, maximum, sqrt
from fimtorch.solvers.compiled.language.jit import general_only, inline, kernel
from fimtorch.solvers.compiled.language.structs import Struct, part, setting
from fimtorch.solvers.compiled.rows import cell_total, copy_row, squared_norm
from fimtorch.solvers.compiled.system import (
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
from fimtorch.solvers.joint.discrete import MAX_SWEEPS, STARTS_TIMES_ELEMENTS, TOLERANCE
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.task import Task


class Job(Struct):
    batch = part(Batch)
    starts = setting(int)  # of an ascent
    discrete_search = setting(bool)
    restarts = part(Restarts)
    sweep = part(Sweep)
    has_slope = setting(bool)
    bending = part(Bending)
    # Of the discrete search:
    design = part(Design)
    best = part(Design)


def configure(job: Job, stage: Iterate, task: Task) -> None:
    """Hand the solver's settings to the kernels."""
    solver, slope = stage.method, task.allowed.slope
    job.set(discrete_search="search" in stage.steps, has_slope=slope is not None)
    rule, rounds = rule_of(task.problem), getattr(solver, "rounds", 0)
    job.set(starts=solver.starts * (1 if rounds else rule.starts_factor))
    job.restarts.set(rounds=rounds)
    job.restarts.ascent.following.set(goal=job.batch.system.goal.address)
    job.restarts.ascent.set(
        tolerance=solver.tolerance * rule.tolerance_factor, max_iterations=min(solver.max_iterations, 2**62)
    )
    if slope is not None:
        job.batch.set(free_shape=False)
        give_slope(job.bending, slope)


@inline
def _without_idle(s: System, f: Following, design: Design, spare: Design) -> None:
    """`BeamRule.final_beams`, into `spare`."""
    strongest = 0.0
    for j in range(s.U):
        f.sent[j] = squared_norm(design.beams[j], s.MB)
        strongest = maximum(strongest, f.sent[j])
    for j in range(s.U):
        f.per_user.at[j] = f.sent[j] if f.sent[j] > NEGLIGIBLE_POWER * strongest else 0.0
    for b in range(s.L):
        refill = sqrt(cell_total(f, f.sent, b) / floor(cell_total(f, f.per_user.at, b)))
        for j in range(b * s.K, (b + 1) * s.K):
            for a in range(s.MB):
                spare.beams[j, a] = design.beams[j, a] * (refill if f.per_user.at[j] > 0 else 0.0)


@inline
def _finish(s: System, f: Following, design: Design, spare: Design) -> float:
    """Returns the score of the design, which must be in place in the links."""
    if s.goal.rule >= BALANCED:
        best_beams(s, f, spare.beams)
    else:
        _without_idle(s, f, design, spare)
    before, after = score_beams(s, design.beams), score_beams(s, spare.beams)
    if after < before * (1 - TIE):
        return before
    copy_row(spare.beams[0], design.beams[0], s.U * s.MB)
    return after


@kernel
def optimise(job: Job, starts: int, bends: bool) -> None:
    """From the system's start to `batch.best`."""
    batch, s, r = job.batch, job.batch.system, job.restarts
    f, trial = r.ascent.following, batch.trial
    for start in range(starts):
        if start > 0:
            scatter(s, key_of_start(s.key, start, starts))
        place(s.links, s.start)
        sets_powers = s.goal.rule >= BALANCED
        if sets_powers or (s.warm and start == 0):
            start_allocation(s, f, s.start.beams)
        else:
            allocate_by_weights(f, s.weights, False)
        if start > 0 and not sets_powers:
            for j in range(s.U):
                f.share.at[j] += s.log_shares[j]
            copy_row(s.log_levels, f.level.at, s.L)
        pack_surface(s.start, r.start)
        pack_allocation(f, r.start)
        if bends:
            bend(s, job.bending, r)
        else:
            search(s, r)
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
    s.warm, s.free_phases, s.free_shape = (
        warm,
        s.free_phases and s.phase_count == 0,
        s.free_shape and s.shape_levels == 0,
    )
    optimise(job, 1, False)
    free_as_the_scheme(job.batch)


@general_only
def _search_discrete(job: Job) -> None:
    """`DiscreteSearch`: improve on `batch.answer`."""
    batch, s, design = job.batch, job.batch.system, job.design
    starts, best_score = maximum(batch.starts, STARTS_TIMES_ELEMENTS // s.N), -1.0
    for start in range(starts):
        copy_design(batch.answer, s.start)
        if start > 0:
            scatter(s, key_of_start(s.key, start, starts))
        round_surface(s, s.start, s.free_phases, s.free_shape)
        _refit(job, False)
        keep_better(s, batch.best.design, s.start, design)
        score = score_of(s, design)
        for _ in range(MAX_SWEEPS):
            copy_design(design, s.start)
            sweep(s, job.restarts.ascent.following, job.sweep, s.start)
            _refit(job, True)
            gain = batch.best.score - score
            if gain > 0:
                copy_design(batch.best.design, design)
                score = batch.best.score
            if gain <= TOLERANCE * batch.best.score or s.interrupted[0]:
                break
        if score > best_score:
            copy_design(design, job.best)
            best_score = score
    keep_better(s, job.best, batch.answer, batch.answer)


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Drops `first` to `last` − 1."""
    batch, s = job.batch, job.batch.system
    for drop in range(first, last):
        if s.interrupted[0]:
            break
        begin_drop(batch, drop)
        job.bending.drop = drop
        optimise(job, job.starts, job.has_slope)
        end_iterations(batch, drop, drop - first)
        if batch.rounds:
            fix_rounded(batch)
            optimise(job, job.starts, False)
            keep_better(s, batch.best.design, batch.answer, batch.answer)
            if job.discrete_search:
                free_as_the_scheme(batch)
                _search_discrete(job)
        end_drop(batch, drop)
