"""Solve for users with several antennas, as `Combining` does, for one drop after another."""

from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.algorithms.streams import ASCENT_TOLERANCE, MOST_PASSES, first_rounds, pass_tolerance
from fimtorch.kernels.base import begin_drop, end_drop
from fimtorch.kernels.joint import solver as joint
from fimtorch.kernels.joint.ascent import ascend
from fimtorch.kernels.joint.following import allocate_by_beams
from fimtorch.kernels.joint.variables import design_at, store_allocation, store_surface
from fimtorch.kernels.language.functions import minimum
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, part, setting
from fimtorch.kernels.rows import fill_row
from fimtorch.kernels.stored_links import StoredLinks, exchange
from fimtorch.kernels.streams.combiners import Combiners, combine, links_behind, measure
from fimtorch.kernels.streams.user_arrays import apply_combiners, store_combiners
from fimtorch.kernels.system import Design, copy_design, place, score_exactly


class Job(Struct):
    single = part(joint.Job)
    combiners = part(Combiners)
    stored = part(StoredLinks)
    passes = setting(int)
    first_rounds = setting(int)
    tolerance = setting(float)

    @property
    def batch(self) -> Struct:
        return self.single.batch

    def configure(self, iteration: Iteration[JointMethod], task: Task) -> None:
        """Hand the solver's settings to the kernels."""
        self.single.configure(iteration, task)
        tolerance = pass_tolerance(iteration.solver, task.scheme.phases == "free" or task.allowed.morphs)
        self.set(passes=min(iteration.max_iterations, MOST_PASSES), tolerance=tolerance)
        sizes = task.problem.sizes
        self.set(first_rounds=first_rounds(iteration.starts, sizes["N"], sizes["L"] * sizes["K"]))
        self.stored.allocate(1)


@kernel
def _score(job: Job, design: Design) -> float:
    place(job.combiners.plain, design)
    return measure(job.combiners, job.combiners.plain, design.beams, job.single.batch.system.weights)


@kernel
def _true_value(job: Job) -> float:
    s = job.single.batch.system
    score_exactly(s, job.single.batch.answer)
    return measure(job.combiners, s.actual, s.exact.beams, s.weights) * s.wsr_unit


@kernel
def _combine(job: Job, design: Design) -> None:
    """Make `design` the system's start, in the basis of its best combiners."""
    s = job.single.batch.system
    copy_design(design, s.start)
    place(job.combiners.plain, s.start)
    combine(job.combiners, s.start.beams, s.receivers.combiners)


@kernel
def _search(job: Job, starts: int, rounds: int) -> None:
    """Search behind fixed combiners, from the answer so far, and leave the result in `batch.best`."""
    s = job.single.batch.system
    _combine(job, job.single.batch.answer)
    links_behind(job.combiners.plain, s.receivers.combiners, s.links)
    job.single.restarts.rounds = rounds
    joint.optimise(job.single, starts, False)


@kernel
def _ascend(job: Job, design: Design) -> None:
    """Improve `design` in place by one ascent in which the combiners are free too."""
    s = job.single.batch.system
    start = job.single.restarts.start
    ascent = job.single.restarts.ascent
    _combine(job, design)
    exchange(s.links, job.stored, 0, False)
    place(s.links, s.start)
    apply_combiners(s.receivers, s.links)
    allocate_by_beams(ascent.following, s, s.start.beams, s.weights)
    store_surface(s.start, start)
    store_allocation(ascent.following, start)
    store_combiners(s.receivers.combiners, start)
    tolerance = ascent.tolerance
    ascent.score = -1.0
    ascent.iterations = 0
    s.free_combiners = True
    ascent.tolerance = tolerance * ASCENT_TOLERANCE
    ascend(s, ascent, start, False, 0, True)
    design_at(s, ascent.following, ascent.best, design)
    s.free_combiners = False
    ascent.tolerance = tolerance


@inline
def _solve(job: Job, drop: int, row: int) -> None:
    batch = job.single.batch
    s = job.single.batch.system
    begin_drop(batch, drop)
    exchange(s.links, job.stored, 0, True)
    exchange(job.combiners.plain, job.stored, 0, False)
    copy_design(batch.first_start, batch.answer)
    s.recording = False
    if not s.warm:
        fill_row(batch.answer.beams[0], s.U * s.MB, 0.0)
        _search(job, batch.starts, job.first_rounds)
        copy_design(batch.best.design, batch.answer)
        _ascend(job, batch.answer)
    s.warm = True
    score = _score(job, batch.answer)
    passes = 0
    done = False
    while True:
        if batch.has_history:
            value = _true_value(job)
            for t in range(minimum(passes, s.T), s.T):
                batch.history[row, t] = value
        if done or passes == job.passes or s.interrupted[0]:
            break
        _search(job, 1, 0)
        _ascend(job, batch.best.design)
        new = _score(job, batch.best.design)
        passes = passes + 1
        done = new - score <= job.tolerance * new
        if new > score:
            score = new
            copy_design(batch.best.design, batch.answer)
    end_drop(batch, drop)
    batch.iterations[drop], batch.converged[drop] = passes, done
    batch.merit[drop] = score * s.wsr_unit
    _true_value(job)
    batch.wsr[drop] = 0.0
    for j in range(s.U):
        batch.rates[drop, j] = job.combiners.rates[j]
        batch.wsr[drop] += batch.truth.weights[drop, j] * job.combiners.rates[j]


@kernel
def solve(job: Job, first: int, last: int) -> None:
    """Solve drops `first` to `last` − 1."""
    for drop in range(first, last):
        if job.single.batch.system.interrupted[0]:
            break
        _solve(job, drop, drop - first)
