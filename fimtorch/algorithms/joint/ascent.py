"""The ascent to a local optimum of any model: jumps, quasi-Newton steps, and the stop rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.algorithms.common.quasi_newton import QuasiNewton, dot
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.algorithms.joint.model import Model
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.record import Record
from fimtorch.model.tensors import floor

OPENING = (0.3, 0.5, 0.6)  # the thresholds of the jumps before the first round
THRESHOLD = 0.7  # of the jump that opens each round
ROUND = 4  # steps: one jump, then quasi-Newton steps
PAUSE_AFTER = 32  # rounds: one slow ascent must not use up the iterations of the discrete moves
STEEP = 100.0  # tolerances: a plain step that predicts a larger gain shows that more is to gain
STALLED = 0.05  # of the tolerance: two rounds that gain less end the ascent whatever the gradient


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
    rows: Int[Tensor, " B"]  # each drop's row in the history

    @classmethod
    def before(cls, start: Variables) -> Self:
        """Return the progress before any ascent, when not even the start has been evaluated."""
        rows = torch.arange(len(start.vector), device=start.vector.device)
        lowest = torch.full_like(rows, -math.inf, dtype=torch.float64)
        return cls(
            best=start,
            score=lowest,
            last=start,
            iterations=torch.zeros_like(rows),
            converged=torch.ones_like(rows, dtype=torch.bool),
            paused=torch.zeros_like(rows, dtype=torch.bool),
            stalled=torch.zeros_like(rows, dtype=torch.bool),
            rows=rows,
        )

    def seen(self, point: Point, counts: Bool[Tensor, " B"]) -> Self:
        """Return the progress with `point` as the best, in the drops where it `counts` and scores higher."""
        better = counts & (point.score > self.score)
        best = point.variables.where(better, self.best)
        return replace(self, best=best, score=torch.where(better, point.score, self.score))


@dataclass(frozen=True, eq=False)
class AscentState(State):
    """What the loop of one ascent carries from step to step."""

    model: Model[Any]
    progress: Progress
    point: Point
    anchor: Point  # the best point at the end of any round
    memory: QuasiNewton
    gain: Float[Tensor, " B"]  # the last round's, as a fraction of the score


@dataclass(frozen=True)
class Ascent:
    """Climbs a model from a start until each drop meets the stop rule or the iteration limit.

    Args:
        tolerance: See `Joint`.
        max_iterations: For all of a drop's ascents together.
        watch: Sees the model and the progress after each iteration.
        opening: The steps before the first round: a jump's threshold, or None for a quasi-Newton step.
        rounds: If not 0, take just this many rounds, with no stop rule.
        may_pause: Whether to stop after `PAUSE_AFTER` rounds.
    """

    tolerance: float
    max_iterations: int
    watch: Callable[[Any, Progress], None] = lambda model, progress: None
    opening: tuple[float | None, ...] = OPENING
    rounds: int = 0
    may_pause: bool = True

    def __call__(self, model: Model[Any], start: Variables, progress: Progress | None = None) -> Progress:
        """Ascend from `start`. `progress` is that of the drops' earlier ascents."""
        return self.from_point(model, model.evaluate(start), progress)

    def from_point(self, model: Model[Any], point: Point, progress: Progress | None = None) -> Progress:
        """Ascend from a start that is evaluated already."""
        state = self.begin(model, point, progress)
        self.watch(model, state.progress)
        rounds = self.rounds or (PAUSE_AFTER if self.may_pause else self.max_iterations)
        limit = min(len(self.opening) + ROUND * rounds, max(1, self.max_iterations))
        return iterate(self.step, state, self._result, limit, check=self._ends_round)

    def begin(self, model: Model[Any], point: Point, progress: Progress | None = None) -> AscentState:
        progress = progress or Progress.before(point.variables)
        spent = progress.iterations >= self.max_iterations
        progress = replace(
            progress.seen(point, torch.ones_like(spent)), converged=progress.converged & ~spent
        )
        memory = QuasiNewton.blank(point.gradient, model.limits, model.members)
        return AscentState(
            done=spent,
            model=model,
            progress=progress,
            point=point,
            anchor=point,
            memory=memory,
            gain=torch.ones_like(point.score),
        )

    def _ends_round(self, _: AscentState, count: int) -> bool:
        return count >= len(self.opening) and (count - len(self.opening)) % ROUND == ROUND - 1

    def _threshold(self, count: int) -> float | None:
        """Return the threshold of step `count` if it is a jump, or None for a quasi-Newton step."""
        place = count - len(self.opening)
        if place < 0:
            return self.opening[count]
        return THRESHOLD if place % ROUND == 0 else None

    def _result(self, state: AscentState) -> Progress:
        paused = state.progress.paused | (~state.done & (self.rounds == 0))
        return replace(state.progress, last=state.anchor.variables, paused=paused)

    def step(self, state: AscentState, count: int) -> AscentState:
        model, old, memory = state.model, state.point, state.memory
        running = ~state.done
        if model.can_jump and (threshold := self._threshold(count)) is not None:
            new = model.evaluate(model.jump(old, threshold))
            accept = new.score > model.least_after_jump(old.score, state.gain)
        else:
            new = model.evaluate(model.moved(old, model.direction(memory, old), memory.trust))
            accept = new.score > old.score
            memory = model.learn(memory, old, new, accept)
        progress = replace(state.progress.seen(new, running), iterations=state.progress.iterations + running)
        state = replace(state, point=new.where(accept & running, old), memory=memory, progress=progress)
        self.watch(model, progress)
        if self._ends_round(state, count):
            state = self._end_round(state)
        left = progress.iterations < self.max_iterations
        progress = replace(state.progress, converged=progress.converged & (left | state.done))
        return replace(state, done=state.done | ~left, progress=progress)

    def _end_round(self, state: AscentState) -> AscentState:
        """Keep the better of the round's end and the anchor, and apply the stop rule.

        Small gains alone do not stop an ascent: they grow on leaving a saddle, and vanish if steps fail.
        """
        model = state.model
        tolerance = self.tolerance * model.tolerance_factor
        best = state.point.where((state.point.score >= state.anchor.score) & ~state.done, state.anchor)
        gain = (best.score - state.anchor.score) / floor(best.score)
        predicted = model.members.common(dot(best.gradient, model.precondition(best, best.gradient))[:, 0])
        flat = predicted <= STEEP * tolerance * best.score
        level = (gain <= state.gain) & (state.gain <= tolerance) & flat
        stop = (level | (gain + state.gain <= STALLED * tolerance)) & (self.rounds == 0)
        counts = stop & ~state.done & (best.score >= state.progress.score)
        stalled = torch.where(counts, ~flat, state.progress.stalled)
        state = replace(state, progress=replace(state.progress, stalled=stalled))
        return replace(state, done=state.done | stop, point=best, anchor=best, gain=gain)
