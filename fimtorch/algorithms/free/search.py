"""Rounds of climbs: from several starts to one, and on until the constraints hold and the gains end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from jaxtyping import Int
from torch import Tensor

from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.algorithms.free.judges import Judge, RatedDesign
from fimtorch.algorithms.free.lagrangian import HIGHEST_PENALTY, Lagrangian, Value
from fimtorch.algorithms.free.records import AnyClimber, Bounds, Jumps, ReceivedDesign, Result, within_pool
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.tensors import floor

STEPS = 20  # of a round
FIRST_SHARPNESS = 4.0  # of a smooth minimum
SHARPENING = 2.0  # the factor on it after each round
SHARPEST = 1e4
# Rounds: then a third of the starts go on, and then the best alone. Constraints take one more to tell.
CULL_AFTER, CHOOSE_AFTER = 1, 3
TOLERANCE_FACTOR = 0.5
SMOOTHING = 8.0  # tolerances: how far a smooth minimum may lie from the true one
RESCALE_EVERY = 3  # rounds
SURVIVING = 0.6  # of the starts of a `Race`, after each round with jumps
SLOW_TAIL = 0.2  # of the tolerance: the rounds' gains fall slowly, so those to come add up to several
HOPELESS = 0.02  # a miss that the highest penalty leaves, in its own unit


@dataclass(frozen=True, eq=False)
class SearchState(State):
    """The state of a search between two rounds, with a row for each start of each group."""

    place: Int[Tensor, " G"]  # among the caller's groups
    bounds: Bounds
    lagrangian: Lagrangian
    at: ReceivedDesign
    best: RatedDesign
    forecast: Value  # the value that `at` would have if it kept the constraints
    iterations: Int[Tensor, " G"]
    idle: Int[Tensor, " G"]  # rounds since a feasible `best` last rose


@dataclass(frozen=True)
class Search:
    """The outer loop of the augmented Lagrangian method, in rounds."""

    jumps: ClassVar[Jumps] = dict.fromkeys((0, 5, 10), 0.5)  # those of a round that explores
    wide_starts: ClassVar[bool] = False  # see `seeds.starts`
    long_steps: ClassVar[int] = STEPS  # of a round, once the first has failed to settle a design

    layout: Layout
    climber: AnyClimber
    judge: Judge
    tolerance: float
    max_iterations: int
    watch: Callable[[SearchState], None]  # sees the end of each round

    def receive(self, bounds: Bounds, W: Tensor, theta: Tensor, d: Tensor) -> ReceivedDesign:
        """Project away a climb's rounding errors, and recompute the received signals."""
        return self._by_row(Search._receive, bounds, W, theta, d)

    def _by_row(
        self,
        method: Callable[..., Result],
        bounds: Bounds,
        *arguments: object,
        steps: int = 0,
        jumps: Jumps | None = None,
    ) -> Result:
        """Call a method that treats each row by itself, in the fastest way that the climber has."""

        def function(climber: AnyClimber, *row: object) -> Result:
            climb = {"steps": steps, "jumps": jumps} if steps else {}
            return method(replace(self, climber=climber), *row, **climb)

        name = (
            method.__name__,
            type(self).__name__,
            self.tolerance,
            bounds.shared,
            bounds.sets_response,
            bounds.pool is None,
        )
        return self.climber.by_row(name, function, bounds.drop, bounds, *arguments, steps=steps, jumps=jumps)

    def _rescaled(self, bounds: Bounds, lagrangian: Lagrangian, at: ReceivedDesign) -> tuple[Tensor, Tensor]:
        new = lagrangian.rescaled(at)
        return new.value_unit, new.slack_unit

    def _receive(self, bounds: Bounds, W: Tensor, theta: Tensor, d: Tensor) -> ReceivedDesign:
        layout = self.layout
        W = layout.scaled(W, (bounds.budget / floor(layout.spent(W))).clamp_max(1))
        if bounds.pool is not None:
            W = layout.scaled(W, within_pool(layout.spent(W).mean(1, keepdim=True), bounds.pool))
        if bounds.sets_response:
            theta = layout.nearest_setting(theta.flatten(0, 1)).view_as(theta)
        d = d.clamp(bounds.low, bounds.high)
        return self.climber.receive(bounds.drop, W, theta, d, "theta" in bounds.shared)

    def least_gain(self, lagrangian: Lagrangian, value: Value) -> Value | float:
        """Return what a round must add to the score for another to follow."""
        return TOLERANCE_FACTOR * self.tolerance

    def restart(self, state: SearchState, at: ReceivedDesign) -> SearchState:
        """Return the state restarted from `at`, which becomes the best so far."""
        best, lagrangian = self.judge(state.bounds.drop, state.lagrangian, at)
        done = torch.zeros_like(state.done)
        return replace(state, done=done, lagrangian=lagrangian, at=at, best=best, forecast=best.merit)

    def explore(self, state: SearchState, starts: int, jumps: bool) -> SearchState:
        """Race each group's `starts` consecutive rows for some rounds, and keep the most promising."""
        if starts == 1:
            return self.round(self.round(state, jumps, rescale=False), jumps)
        for count in range(1 if state.lagrangian.multiplier.shape[2] == 0 else 0, CHOOSE_AFTER + 1):
            state = self.round(state, jumps, rescale=0 < count < CHOOSE_AFTER)
            if count in (CULL_AFTER, CHOOSE_AFTER):
                state, starts = keep_best(
                    state, starts, 1 if count == CHOOSE_AFTER else math.ceil(starts / 3)
                )
        return state

    def settle(self, state: SearchState) -> SearchState:
        """Run rounds until each group is `done`. One that `max_iterations` cuts short is not."""

        def step(state: SearchState, count: int) -> SearchState:
            steps = self.long_steps if count else STEPS
            new = self.round(state, rescale=count % RESCALE_EVERY == 0, steps=steps)
            return new.where(~state.done, state)

        rounds = min(
            self.max_iterations, 1 + math.ceil(max(self.max_iterations - STEPS, 0) / self.long_steps)
        )
        state = replace(state, done=torch.zeros_like(state.done), idle=torch.zeros_like(state.idle))
        return iterate(step, state, lambda x: x, rounds)

    def round(
        self, state: SearchState, jumps: bool = False, rescale: bool = True, steps: int = STEPS
    ) -> SearchState:
        """Climb, rate the result, update the Lagrangian, and apply the stop rule."""
        steps = min(steps, self.max_iterations)
        if steps == 0:
            return state
        lagrangian = state.lagrangian
        if rescale:
            value_unit, slack_unit = self._by_row(Search._rescaled, state.bounds, lagrangian, state.at)
            state = replace(
                state, lagrangian=replace(lagrangian, value_unit=value_unit, slack_unit=slack_unit)
            )
        lagrangian, changes = self._by_row(
            Search._round, state.bounds, state, steps=steps, jumps=self.jumps if jumps else {}
        )
        lagrangian = replace(lagrangian, criteria=state.lagrangian.criteria)  # not those of a traced search
        state = replace(state, lagrangian=lagrangian, iterations=state.iterations + steps, **changes)
        self.watch(state)
        return state

    def _round(
        self, bounds: Bounds, state: SearchState, steps: int, jumps: Jumps
    ) -> tuple[Lagrangian, dict[str, Any]]:
        """Return the Lagrangian after a round, and the other fields of the state that change."""
        lagrangian = state.lagrangian
        before = lagrangian.score(*lagrangian.measure(state.at))
        ends = self.climber.climb(state.at, bounds, lagrangian, steps, jumps)
        at = self._receive(bounds, ends[0].W, ends[0].theta, ends[0].d)
        smooth, slack = lagrangian.measure(at)
        best = state.best
        unit = lagrangian.value_unit
        gain = lagrangian.score(smooth, slack) - before
        if slack.shape[2]:  # else the highest value is the highest score
            kept = self._receive(bounds, ends[1].W, ends[1].theta, ends[1].d)
            best = best.or_better(self.judge(bounds.drop, lagrangian, kept)[0])
        found, lagrangian = self.judge(bounds.drop, lagrangian.updated(slack), at)
        best = best.or_better(found)
        exact = lagrangian.measure(at, math.inf)[0]
        short = (slack / lagrangian.slack_unit).clamp_max(0)
        forecast = found.value + unit * (lagrangian.multiplier * short).sum(2).mean(1)

        tolerance = TOLERANCE_FACTOR * self.tolerance
        sharp = ((exact - smooth).abs() <= SMOOTHING * tolerance * unit) | (lagrangian.sharpness == SHARPEST)
        reached = (best.miss == 0) & (best.value >= forecast - tolerance * unit)
        hopeless = ((lagrangian.penalty == HIGHEST_PENALTY) & (short < -HOPELESS)).flatten(1).any(1)
        idle = (state.idle + 1) * ((best.miss == 0) & (best.merit <= state.best.merit + tolerance * unit))
        done = (
            ((gain <= self.least_gain(lagrangian, smooth)) & sharp & reached)
            | hopeless
            | (idle >= self.judge.patience)
        )
        lagrangian = replace(lagrangian, sharpness=(SHARPENING * lagrangian.sharpness).clamp_max(SHARPEST))
        return lagrangian, {"done": done, "at": at, "best": best, "forecast": forecast, "idle": idle}


@dataclass(frozen=True)
class Race(Search):
    """The search from starts that know only a part of the problem, and so are further from its optima."""

    jumps: ClassVar[Jumps] = {0: 0.5, 4: 0.7, 8: 0.7, 12: 0.7}
    wide_starts = True
    long_steps = 40  # a surface that holds nulls lies in a narrow valley, which L-BFGS takes time to learn

    def explore(self, state: SearchState, starts: int, jumps: bool) -> SearchState:
        """Race the starts for three rounds, since one that serves more users gains later."""
        if starts == 1:
            return super().explore(state, starts, jumps)
        for rescale in (False, True):
            state = self.round(state, jumps, rescale)
            state, starts = keep_best(state, starts, math.ceil(SURVIVING * starts))
        return keep_best(self.round(state, rescale=False), starts, 1)[0]

    def least_gain(self, lagrangian: Lagrangian, value: Value) -> Value | float:
        """Return what a round must gain: for the sum rate alone, a share of it, as in `joint`'s ascent."""
        if lagrangian.criteria.objective.is_sum_rate and not lagrangian.criteria.constraints:
            return SLOW_TAIL * self.tolerance * value / lagrangian.value_unit
        return super().least_gain(lagrangian, value)


def keep_best(state: SearchState, starts: int, count: int) -> tuple[SearchState, int]:
    """Keep each group's `count` most promising starts. They inherit the best design of all its starts."""
    best = state.best[::starts]
    for start in range(1, starts):
        best = best.or_better(state.best[start::starts])
    first = torch.arange(0, len(state.place), starts, device=state.place.device)
    rows = state.forecast.nan_to_num(-math.inf).view(-1, starts).topk(count).indices + first[:, None]
    return replace(state[rows.flatten()], best=best.repeat(count)), count
