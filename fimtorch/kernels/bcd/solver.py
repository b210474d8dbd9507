"""Run Algorithm 3 on one drop after another."""

import math

from fimtorch.algorithms.bcd.method import BCDMethod
from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.task import Task
from fimtorch.kernels.base import (
    Batch,
    begin_drop,
    end_drop,
    end_iterations,
    fix_rounded,
    keep_best,
)
from fimtorch.kernels.bcd.beams import Beams, update_beams, zero_forcing
from fimtorch.kernels.bcd.phases import SurfaceStep, update_phases
from fimtorch.kernels.bcd.shape import update_shape
from fimtorch.kernels.bcd.wmmse import Receivers, build_cost, feed_streams, optimal_receivers
from fimtorch.kernels.language.functions import exp, sqrt
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, part, setting
from fimtorch.kernels.links import effective
from fimtorch.kernels.rows import scale_row
from fimtorch.kernels.system import (
    Design,
    copy_design,
    free_surface,
    keep_better,
    key_of_start,
    place,
    record,
    scatter,
    score_exactly,
)


class Job(Struct):
    batch = part(Batch)
    tolerance = setting(float)
    max_iterations = setting(int)
    receivers = part(Receivers)
    beams = part(Beams)
    block = part(SurfaceStep)

    def configure(self, iteration: Iteration[BCDMethod], task: Task) -> None:
        """Hand the solver's settings to the kernels."""
        solver = iteration.solver
        self.set(tolerance=solver.tolerance, max_iterations=min(solver.max_iterations, 2**62))
        self.block.search.set(tolerance=solver.block_tolerance, max_steps=min(solver.max_block_steps, 2**62))
        self.beams.set(precision=1e-13 if solver.precision == "double" else 1e-8)


@inline
def _begin(job: Job, start: int, design: Design) -> None:
    s = job.batch.system
    copy_design(s.start, design)
    place(s.links, design)
    if start > 0 or not s.warm:
        zero_forcing(s.links, job.beams, design.beams)
    for b in range(s.L):
        job.beams.hermitian.loading[b] = 1.0  # the weights keep μ near this
        if start > 0:
            shares = 0.0
            for j in range(b * s.K, (b + 1) * s.K):
                shares += exp(s.log_shares[j])
            for j in range(b * s.K, (b + 1) * s.K):
                scale_row(design.beams[j], s.MB, sqrt(s.K * exp(s.log_shares[j] + s.log_levels[b]) / shares))


@inline
def _step(job: Job, design: Design) -> None:
    s = job.batch.system
    links = job.batch.system.links
    block = job.block
    update_beams(links, job.beams, job.receivers, design.beams)
    if free_surface(s):
        build_cost(links, design.beams, job.receivers, block.cost)
        feed_streams(links, block.cost, block.cost.cascade)
        if s.free_phases:
            update_phases(links, block, design.phases)
        if s.free_shape:
            update_shape(s, block, design)
        else:
            effective(links, design.phases)


@kernel
def _optimise(job: Job) -> None:
    """Run Algorithm 3 from each start, and leave the best outcome in `batch.best`."""
    batch = job.batch
    s = job.batch.system
    trial = job.batch.trial
    for start in range(batch.starts):
        if start > 0:
            scatter(s, key_of_start(s.key, start, batch.starts))
        _begin(job, start, trial.design)
        trial.iterations, trial.converged = 0, False
        last_gain = math.inf
        while True:
            wsr = optimal_receivers(s, trial.design.beams, job.receivers)
            record(
                s, trial.iterations, score_exactly(s, trial.design) if s.recording and s.has_truth else wsr
            )
            if trial.iterations > 0:
                gain = wsr - trial.score
                trial.converged = gain <= last_gain <= job.tolerance * wsr or gain <= 0
                last_gain = gain
            trial.score = wsr
            if trial.converged or trial.iterations >= job.max_iterations or s.interrupted[0]:
                break
            _step(job, trial.design)
            trial.iterations += 1
        keep_best(batch, start)


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Solve drops `first` to `last` − 1."""
    batch = job.batch
    s = job.batch.system
    for drop in range(first, last):
        if s.interrupted[0]:
            break
        begin_drop(batch, drop)
        _optimise(job)
        end_iterations(batch, drop, drop - first)
        if batch.rounds:
            fix_rounded(batch)
            _optimise(job)
            keep_better(s, batch.best.design, batch.answer, batch.answer)
        end_drop(batch, drop)
