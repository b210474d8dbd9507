"""The ascent to a local optimum: rounds of one jump and a few quasi-Newton steps, and the stop rule."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import floor
from fimtorch.solvers.beams.following import Following
from fimtorch.solvers.joint.evaluation import Evaluation, evaluate_in_full, precondition
from fimtorch.solvers.joint.jumps import jump
from fimtorch.solvers.joint.polish import Memory
from fimtorch.solvers.joint.variables import Variables, unpack
from fimtorch.solvers.loop import History, State, iterate
from fimtorch.solvers.quasi_newton import dot
from fimtorch.solvers.system import System

OPENING = (0.3, 0.5, 0.6)  # the thresholds of the jumps before the first round
THRESHOLD = 0.7  # of the jump that opens each round
ROUND = 4  # steps: one jump, then polishing
PAIRS = 5  # that L-BFGS remembers
# A jump breaks nulls that the polishing then restores, so it may lower the score at first: by this
# many times the last round's gain, and by no more than MAX_SETBACK of the score.
SETBACK_PER_GAIN = 10.0
MAX_SETBACK = 0.05
BEAMS_ONLY_TOLERANCE = 0.02  # of `tolerance`: these steps are cheap, and a baseline must be tight
# A larger surface gains less per round but for more rounds, so beyond this many elements the
# tolerance shrinks as 1 / √N. A fixed one would stop large surfaces early and bias sweeps over N.
FULL_TOLERANCE_UP_TO = 32
PAUSE_AFTER = 32  # rounds: one slow ascent must not use up the iterations of the discrete moves
STEEP = 100.0  # tolerances: a plain step that promises more than this shows that more is to gain
STALLED = 0.05  # of the tolerance: two rounds that gain less end the ascent whatever the gradient
# A falling power below these is frozen. Its logarithm would go on falling at full speed, and the
# limit on a step's length would slow every other variable.
IDLE_SHARE, IDLE_LEVEL = 1e-3, -14.0


@dataclass(frozen=True, eq=False)
class Progress(Record):
    """What a drop's ascents have reached so far."""

    best: Variables
    score: Float[Tensor, " B"]  # at `best`
    last: Variables  # where the latest ascent ended
    iterations: Int[Tensor, " B"]
    converged: Bool[Tensor, " B"]  # false once the iteration limit has cut an ascent short
    paused: Bool[Tensor, " B"]  # whether an ascent was left unfinished after `PAUSE_AFTER` rounds
    stalled: Bool[Tensor, " B"]  # whether the ascent that found `best` ended on a large gradient
    rows: Int[Tensor, " B"]  # in the history

    @classmethod
    def before(cls, system: System, start: Variables) -> Self:
        """Nothing yet: not even the start has been evaluated."""
        none, rows = torch.zeros_like(system.keys), torch.arange(len(system), device=system.keys.device)
        return cls(
            start, torch.full_like(system.wsr_unit, -1), start, none, none == 0, none != 0, none != 0, rows
        )

    def seen(self, point: Evaluation, counts: Bool[Tensor, " B"]) -> Self:
        """Keep the point where it `counts` and is the best so far."""
        better = counts & (point.score > self.score)
        best = point.variables.where(better, self.best)
        return replace(self, best=best, score=torch.where(better, point.score, self.score))


@dataclass(frozen=True, eq=False)
class AscentState(State):
    system: System
    progress: Progress
    point: Evaluation
    anchor: Evaluation  # the best point at the end of any round
    memory: Memory
    gain: Float[Tensor, " B"]  # the last round's, as a fraction of the score


@dataclass(frozen=True)
class Ascent:
    """Called with a start, it climbs until each drop meets the stop rule or the iteration limit.

    Args:
        tolerance: See `Joint`.
        max_iterations: For all of a drop's ascents together.
        history: Where to record the best score after each iteration.
        opening: Whether to begin with the jumps of `OPENING`.
        fixed_power_rounds: If not 0, keep the powers fixed and stop after this many rounds.
        may_pause: Whether to stop after `PAUSE_AFTER` rounds.
    """

    tolerance: float
    max_iterations: int
    history: History | None
    opening: bool = True
    fixed_power_rounds: int = 0
    may_pause: bool = True

    def __call__(self, system: System, progress: Progress, start: Variables) -> Progress:
        point, spent = self.evaluate(system, start), progress.iterations >= self.max_iterations
        progress = replace(
            progress.seen(point, torch.ones_like(spent)), converged=progress.converged & ~spent
        )
        state = AscentState(
            spent, system, progress, point, point, Memory.empty(point, PAIRS), torch.ones_like(point.score)
        )
        self.record(state.system, state.progress)
        rounds = self.fixed_power_rounds or (PAUSE_AFTER if self.may_pause else self.max_iterations)
        limit = min(self._opening_steps + ROUND * rounds, max(1, self.max_iterations))
        return iterate(self._step, state, self._result, limit, check=self._ends_round)

    def _ends_round(self, _: AscentState, count: int) -> bool:
        return count >= self._opening_steps and (count - self._opening_steps) % ROUND == ROUND - 1

    def _result(self, state: AscentState) -> Progress:
        paused = state.progress.paused | (~state.done & (self.fixed_power_rounds == 0))
        return replace(state.progress, last=state.anchor.variables, paused=paused)

    @property
    def _opening_steps(self) -> int:
        return len(OPENING) * self.opening

    def _step(self, state: AscentState, count: int) -> AscentState:
        system, old, memory, running = state.system, state.point, state.memory, ~state.done
        place = count - self._opening_steps
        if system.free_surface and (place < 0 or place % ROUND == 0):
            new = self.evaluate(system, jump(system, old, OPENING[count] if place < 0 else THRESHOLD))
            accept = new.score > old.score * (1 - (SETBACK_PER_GAIN * state.gain).clamp_max(MAX_SETBACK))
        else:
            new = self.evaluate(system, memory.propose(system, old))
            accept = new.score > old.score
            memory = memory.learn(system, old, new, accept)
        progress = replace(state.progress.seen(new, running), iterations=state.progress.iterations + running)
        state = replace(state, point=new.where(accept & running, old), memory=memory, progress=progress)
        self.record(state.system, state.progress)
        if self._ends_round(state, count):
            state = self._end_round(state)
        left = progress.iterations < self.max_iterations
        progress = replace(state.progress, converged=progress.converged & (left | state.done))
        return replace(state, done=state.done | ~left, progress=progress)

    def _end_round(self, state: AscentState) -> AscentState:
        """Small gains alone do not stop it: they grow on leaving a saddle, and vanish if steps fail."""
        system = state.system
        best = state.point.where((state.point.score >= state.anchor.score) & ~state.done, state.anchor)
        gain = (best.score - state.anchor.score) / floor(best.score)
        by_size = min(1, FULL_TOLERANCE_UP_TO / system.shape.shape[1]) ** 0.5
        tolerance = self.tolerance * (by_size if system.free_surface else BEAMS_ONLY_TOLERANCE)
        promised = dot(best.gradient, precondition(system, best, best.gradient))[:, 0]
        flat = promised <= STEEP * tolerance * best.score
        level = (gain <= state.gain) & (state.gain <= tolerance) & flat
        stop = (level | (gain + state.gain <= STALLED * tolerance)) & (self.fixed_power_rounds == 0)
        counts = stop & ~state.done & (best.score >= state.progress.score)
        stalled = torch.where(counts, ~flat, state.progress.stalled)
        state = replace(state, progress=replace(state.progress, stalled=stalled))
        return replace(state, done=state.done | stop, point=best, anchor=best, gain=gain)

    def differentiate(self, system: System, variables: Variables) -> tuple[Evaluation, Following]:
        return evaluate_in_full(system, variables)

    def evaluate(self, system: System, variables: Variables) -> Evaluation:
        """With a step scale of 0 for the variables that are fixed."""
        point, following = self.differentiate(system, variables)
        _, shape, share, level = unpack(system, point.step_scale)
        _, _, by_share, by_level = unpack(system, point.gradient)
        free = self.fixed_power_rounds == 0 and not system.goal.sets_powers
        share *= free and (following.shares.flatten(1) > IDLE_SHARE) | (by_share > 0)
        level *= free and (following.allocation.level > IDLE_LEVEL) | (by_level > 0)
        if system.free_shape and not system.morphs:
            shape.zero_()
        return point

    def record(self, system: System, progress: Progress) -> None:
        """Note the best score so far in the history."""
        if self.history is not None:
            exact = system.truth is None and system.goal.is_sum_rate
            score = (
                progress.score * system.wsr_unit if exact else system.true_value(progress.best.design(system))
            )
            self.history.record(progress.rows, progress.iterations, score)
