"""The ascent to a local optimum: rounds of one jump and a few quasi-Newton steps, and the stop rule."""

from fimtorch.algorithms.joint.ascent import (
    OPENING,
    PAUSE_AFTER,
    ROUND,
    STALLED,
    STEEP,
    THRESHOLD,
)
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.algorithms.joint.model import (
    BEAMS_ONLY_TOLERANCE,
    FULL_TOLERANCE_UP_TO,
    MAX_SETBACK,
    SETBACK_PER_GAIN,
)
from fimtorch.kernels.joint.evaluation import Evaluation, add_gradient, precondition
from fimtorch.kernels.joint.following import Following
from fimtorch.kernels.joint.jumps import Jumps, best_terms, fill_grid, jump
from fimtorch.kernels.joint.steps import Memory, learn, propose
from fimtorch.kernels.joint.variables import (
    Variables,
    copy_variables,
    design_at,
    follow_at,
    free_range,
)
from fimtorch.kernels.language.functions import floor, minimum, sqrt
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, part, setting, variable
from fimtorch.kernels.rows import dot
from fimtorch.kernels.system import Design, System, free_surface, record, score_exactly


class Ascent(Struct):
    """The settings, the working memory, and the drop's `Progress`. Its methods are the model of one drop."""

    tolerance = variable(float)
    max_iterations = setting(int)
    following = part(Following)
    jumps = part(Jumps)
    memory = part(Memory)
    # In changing roles: the present point, the trial, and the best at the end of any round.
    first = part(Evaluation)
    second = part(Evaluation)
    third = part(Evaluation)

    best = part(Variables)
    score = variable(float)
    true_value = variable(float)  # what the history shows of `best`
    last = part(Variables)
    iterations = variable(int)
    converged = variable(bool)
    paused = variable(bool)
    stalled = variable(bool)
    design = part(Design)  # scratch

    @inline
    def score_at(self, s: System, point: Evaluation) -> float:
        return follow_at(s, self.following, point.variables, point.phases)

    @inline
    def differentiate(self, s: System, point: Evaluation, free_powers: bool) -> None:
        """Complete the point whose `score_at` came last."""
        add_gradient(s, self.following, point, free_powers)

    @inline
    def find_jumps(self, s: System, point: Evaluation) -> None:
        """Fill `jumps` with each element's best move."""
        best_terms(s, self.jumps, point, 0, s.U)


@inline
def _spare(ascent: Ascent, point: Evaluation, anchor: Evaluation) -> Evaluation:
    if ascent.first.address != point.address and ascent.first.address != anchor.address:
        return ascent.first
    if ascent.second.address != point.address and ascent.second.address != anchor.address:
        return ascent.second
    return ascent.third


@kernel
def visit(s: System, ascent: Ascent, point: Evaluation) -> None:
    """Find the point's score, and keep it if it is the best so far."""
    point.score = ascent.score_at(s, point)
    if point.score > ascent.score:
        copy_variables(point.variables, ascent.best)
        ascent.score = ascent.true_value = point.score
        if s.recording and (s.has_truth or s.goal.rule > 0) and s.budgeted:
            design_at(s, ascent.following, ascent.best, ascent.design)
            ascent.true_value = score_exactly(s, ascent.design)
    record(s, ascent.iterations, ascent.true_value)


@kernel
def _has_settled(s: System, ascent: Ascent, point: Evaluation, gain: float, last_gain: float) -> bool:
    by_size = sqrt(minimum(1.0, FULL_TOLERANCE_UP_TO / s.N))
    tolerance = ascent.tolerance * (by_size if free_surface(s) else BEAMS_ONLY_TOLERANCE)
    no_gain = gain + last_gain <= STALLED * tolerance
    if not (no_gain or gain <= last_gain <= tolerance):
        return False
    first, last = free_range(s)
    plain = ascent.memory.vector
    precondition(s, point, point.gradient, 1.0, plain)
    flat = dot(point.gradient, plain, first, last) <= STEEP * tolerance * point.score
    if (no_gain or flat) and point.score >= ascent.score:
        ascent.stalled = not flat
    return no_gain or flat


@kernel
def ascend(
    s: System, ascent: Ascent, start: Variables, opening: bool, fixed_power_rounds: int, may_pause: bool
) -> None:
    """Climb from `start`. The arguments are those of the torch engine's `Ascent`."""
    memory = ascent.memory
    free_powers = fixed_power_rounds == 0
    point = anchor = ascent.first
    copy_variables(start, point.variables)
    visit(s, ascent, point)
    ascent.differentiate(s, point, free_powers)
    memory.count, memory.scale, memory.trust = 0, 1.0, 1.0
    if s.free_shape:
        fill_grid(s, ascent.jumps, POINTS_PER_WAVELENGTH)
    position = -len(OPENING) if opening else 0
    last_gain = 1.0
    while True:
        if ascent.iterations >= ascent.max_iterations or s.interrupted[0]:
            ascent.converged = False
            break
        if position >= ROUND * fixed_power_rounds and not free_powers:
            break
        if may_pause and position >= ROUND * PAUSE_AFTER:
            ascent.paused = True
            break
        new = _spare(ascent, point, anchor)
        jumping = free_surface(s) and (position < 0 or position % ROUND == 0)
        if jumping:
            ascent.find_jumps(s, point)
            jump(
                s,
                ascent.jumps,
                point,
                OPENING[position + len(OPENING)] if position < 0 else THRESHOLD,
                new.variables,
            )
        else:
            propose(s, memory, point, new.variables)
        ascent.iterations += 1
        visit(s, ascent, new)
        accept = new.score > point.score * (1 - minimum(SETBACK_PER_GAIN * last_gain, MAX_SETBACK) * jumping)
        if accept or not jumping:
            ascent.differentiate(s, new, free_powers)
        if not jumping:
            learn(s, memory, point, new, accept)
        if accept:
            point = new
        position += 1
        if position > 0 and position % ROUND == 0:
            if point.score < anchor.score:
                point = anchor
            gain = (point.score - anchor.score) / floor(point.score)
            anchor = point
            if free_powers and _has_settled(s, ascent, point, gain, last_gain):
                break
            last_gain = gain
    copy_variables(anchor.variables, ascent.last)
