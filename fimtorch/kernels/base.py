"""What both solvers share around their iterations: the start of a drop, its best outcome, the scoring."""

from fimtorch.kernels.case import Case, balance, read_links
from fimtorch.kernels.language.functions import abs2, clamp, floor, log1p, minimum, sqrt, unit
from fimtorch.kernels.language.jit import kernel
from fimtorch.kernels.language.structs import Struct, array, given, part, setting, variable
from fimtorch.kernels.rates import limit_power
from fimtorch.kernels.rows import copy_row, fill_row
from fimtorch.kernels.system import (
    Design,
    Outcome,
    System,
    copy_design,
    draw_shape,
    keep_better,
    round_surface,
    score_exactly,
    value_on,
)


class Batch(Struct):
    """The caller's arrays and settings, and the drop in hand."""

    seen = part(Case)
    truth = part(Case)  # the same arrays, unless `seen` is an estimate
    start_W = given(complex, "U M")
    start_theta = given(complex, "N")
    start_d = given(float, "N")
    shape = given(float, "N")
    has_start = setting(bool)
    has_shape = setting(bool)
    comparable = setting(bool)  # whether designs may be compared on `seen`
    free_phases = setting(bool)
    surface_off = setting(bool)
    free_shape = setting(bool)
    random_shape = setting(bool)
    starts = setting(int)
    rounds = setting(bool)  # whether the plan has the step `round`

    W = given(complex, "U M")
    theta = given(complex, "N")
    d = given(float, "N")
    wsr = given(float)
    rates = given(float, "U")
    iterations = given(int)
    converged = given(bool)
    stalled = given(bool)
    merit = given(float)
    signal = given(float, "U")
    disturbance = given(float, "U")
    has_history = setting(bool)
    history = given(float, "T")  # of the drops of one call

    drop = variable(int)
    system = part(System)
    first_start = part(Design)
    trial = part(Outcome)  # of one start
    best = part(Outcome)  # of all starts
    answer = part(Design)
    curve = array(float, "T")  # of the best start


@kernel
def reset_free_variables(batch: Batch) -> None:
    """Free the phases and the shape as the scheme says."""
    batch.system.free_phases = batch.free_phases
    batch.system.free_shape = batch.free_shape and batch.system.d_max > 0


@kernel
def begin_drop(batch: Batch, drop: int) -> None:
    """Load a drop into `batch.system`, with its start, as `System.build` does."""
    s = batch.system
    c = batch.seen
    start = batch.first_start
    read_links(c, drop, s.actual)
    snr = balance(s.actual, s.links)
    weights = 0.0
    if s.has_truth:
        read_links(batch.truth, drop, s.actual)
    for u in range(s.U):
        weights += c.weights[drop, u]
    s.wsr_unit = floor(weights * log1p(snr)) if s.budgeted else 1.0
    for u in range(s.U):
        s.weights.at[u] = c.weights[drop, u] / s.wsr_unit
    s.goal.begin(c.weights[drop], c.power[drop], log1p(snr))
    batch.drop = drop
    s.key = c.keys[drop]
    s.warm = batch.has_start
    s.recording = batch.has_history
    reset_free_variables(batch)

    exact = s.exact  # a start is rounded in double precision
    fill_row(exact.phases, s.NB, 0.0)
    fill_row(exact.shape, s.NB, 0.0)
    for e in range(s.N):
        reach = c.d_max if not c.has_movable or c.movable[drop, e] else 0.0
        theta = c.theta0[drop, e]
        d = batch.shape[drop, e] if batch.has_shape else 0.0
        if batch.has_start and batch.free_phases and abs2(batch.start_theta[drop, e]) > 0:
            theta = batch.start_theta[drop, e]
        if batch.has_start and batch.free_shape:
            d = batch.start_d[drop, e]
        s.reach.at[e] = reach
        exact.phases.at[e], exact.shape.at[e] = theta, clamp(d, -reach, reach)
    for n in range(s.NB):
        start.phases[n], start.shape[n] = unit(exact.phases[n]), exact.shape[n]
    if batch.random_shape:
        draw_shape(s, s.key, start.shape)
    round_surface(s, start, not batch.free_phases, batch.random_shape)
    if batch.surface_off:
        fill_row(start.phases, s.NB, 0.0)
    if batch.has_start:
        for j in range(s.U):
            for m in range(s.M):
                start.beams.at[j, m] = batch.start_W[drop, j, m] * (1 / sqrt(floor(c.power[drop, j // s.K])))
        if s.budgeted:
            limit_power(s, start.beams)
    copy_design(start, s.start)


@kernel
def keep_best(batch: Batch, start: int) -> None:
    """Keep the outcome of one start in `batch.best` if it is the first or the best so far."""
    trial, best = batch.trial, batch.best
    s = batch.system
    if start == 0 or trial.score > best.score:
        copy_design(trial.design, best.design)
        best.score, best.iterations, best.converged = trial.score, trial.iterations, trial.converged
        best.stalled = trial.stalled
        if s.recording:
            for t in range(s.T):
                batch.curve[t] = s.curve[minimum(t, trial.iterations)]


@kernel
def end_iterations(batch: Batch, drop: int, row: int) -> None:
    """Write out the continuous solve's iterations and history, and make its best design the answer."""
    s = batch.system
    batch.iterations[drop], batch.converged[drop] = batch.best.iterations, batch.best.converged
    batch.stalled[drop] = batch.best.stalled
    if s.recording:
        copy_row(batch.curve, batch.history[row], s.T)
    s.recording = False
    copy_design(batch.best.design, batch.answer)


@kernel
def fix_rounded(batch: Batch) -> None:
    """Round the answer, and start from it with only W free, as `Method.quantise` does before its refit."""
    s = batch.system
    round_surface(s, batch.answer, s.free_phases, s.free_shape)
    copy_design(batch.answer, s.start)
    s.warm, s.free_phases, s.free_shape = True, False, False


@kernel
def end_drop(batch: Batch, drop: int) -> None:
    """Write out the answer in physical units. A better warm start replaces it if the two can be compared."""
    s = batch.system
    c = batch.truth
    reset_free_variables(batch)
    if batch.has_start and batch.comparable:
        round_surface(s, batch.first_start, s.free_phases, s.free_shape)
        keep_better(s, batch.answer, batch.first_start, batch.answer)
    batch.merit[drop] = value_on(s, s.links, batch.answer) * s.wsr_unit
    for j in range(s.U):
        batch.signal[drop, j] = s.reception.signal.at[j]
        batch.disturbance[drop, j] = s.reception.disturbance.at[j]
    score_exactly(s, batch.answer)
    wsr = 0.0
    for j in range(s.U):
        batch.rates[drop, j] = s.reception.rates.at[j]
        wsr += c.weights[drop, j] * s.reception.rates.at[j]
        amplitude = sqrt(c.power[drop, j // s.K])
        for m in range(s.M):
            batch.W[drop, j, m] = s.exact.beams.at[j, m] * amplitude
    batch.wsr[drop] = wsr
    for e in range(s.N):
        batch.theta[drop, e], batch.d[drop, e] = s.exact.phases.at[e], s.exact.shape.at[e]
