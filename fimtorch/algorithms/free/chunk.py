"""Sets up the search on some drops of a task, and turns its result into an answer."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.balancing import POWER_CAP
from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.common.method import PRECISIONS
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.scoring import score_design
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.free import seeds
from fimtorch.algorithms.free.climb import Climber
from fimtorch.algorithms.free.judges import ChanceJudge, Judge, RatedDesign
from fimtorch.algorithms.free.lagrangian import Criteria, Lagrangian
from fimtorch.algorithms.free.records import AnyClimber, Bounds, ReceivedDesign
from fimtorch.algorithms.free.rounding import SlopeLimit, round_gradually
from fimtorch.algorithms.free.search import FIRST_SHARPNESS, Search, SearchState
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.model.feasible import Triple
from fimtorch.model.problem import Problem
from fimtorch.model.rates import signal_and_disturbance
from fimtorch.model.solution import Solution

POSSIBLE_CHANNELS = 96  # that a robust climb averages over, or four per antenna; with 32 it fits them alone
UNCHECKED_CHANNELS = 192  # where no further ones tell when to stop; with 96 the true rate is 1% lower
FIRST_DEVIATIONS = 2.0


def members_of(task: Task, solver: JointMethod) -> tuple[int, int]:
    """Return how many channels a climb sees for each drop, and how many further ones check it."""
    return (1, 0) if task.posterior is None else possible_channels(solver, task.problem)


def possible_channels(solver: JointMethod, problem: Problem) -> tuple[int, int]:
    """Return `members_of` for a problem under a CSI error. The kernel for scenes runs no checks."""
    if problem.channel.needs_routes and not problem.has_constraints:
        return UNCHECKED_CHANNELS, 0
    return max(POSSIBLE_CHANNELS, 4 * problem.sizes["M"]), ChanceJudge.checks_for(solver.outage)


class Chunk:
    """The search with a free W on some drops.

    Args:
        solver: Gives the settings.
        climbing: The class that runs a round on the chosen engine.
        searching: The class that runs the rounds.
        task: The drops.
        relaxes: Whether the hardware's limits come after the search. If not, what they limit stays fixed.
        random_starts: How many random designs to start from.
    """

    def __init__(
        self,
        solver: JointMethod,
        climbing: Callable[[Problem, torch.dtype], AnyClimber],
        searching: type[Search],
        task: Task,
        relaxes: bool,
        random_starts: int,
    ) -> None:
        self.task = task
        self.problem = task.problem.double()
        self.variables = variables = self.problem.variables
        self.shares = variables.shares(self.problem.held) if variables else task.allowed.reach[:, :0]
        self.relaxes = relaxes
        self.random_starts = random_starts
        self.size, self.checks = members_of(task, solver)
        posterior = task.posterior and replace(task.posterior, size=self.size + self.checks)
        real = PRECISIONS[solver.precision_for(self.problem)]
        climber = climbing(posterior.members() if posterior else self.problem, real)
        self.routes = None
        if self.problem.channel.needs_routes:
            self.routes = self.problem.routes() if posterior else cast("Climber", climber).exact
        judge = ChanceJudge(climber, solver.outage, self.checks) if self.checks else Judge()
        self.shared = posterior.shared if posterior else task.groups.shared
        self.group = task.groups.size
        self.search = searching(
            self.problem.channel.layout, climber, judge, solver.tolerance, solver.max_iterations, self._record
        )
        self.curve: list[tuple[Tensor, Tensor, Tensor]] = []

    def solve(self, found: list[Solution], sure: int) -> RankedSolution:
        """Search from the designs `found`, of which the first `sure` are fallbacks, and from random ones."""
        task, search = self.task, self.search
        allowed = task.allowed
        unit = (
            self.problem.power
            if allowed.budget is not None
            else Targeted.in_units(self.problem, *allowed.start()).power
        )
        starts = seeds.starts(
            task,
            unit,
            found,
            self.random_starts,
            routes=self.routes,
            on_hardware=not self.relaxes,
            wide=search.wide_starts,
        )
        budget = POWER_CAP * unit if allowed.most is None else allowed.most
        bends = self.relaxes and allowed.morphs and allowed.slope is not None
        state = self._begin([*map(self._with_shares, starts)], budget, bends)
        state = search.explore(
            state, len(starts), jumps=not bends and bool(state.bounds.turns.any() or allowed.morphs)
        )
        if self.relaxes and allowed.limits_free_variables:
            state = round_gradually(search, state, allowed.repeat(self.size))
        state = search.settle(state)
        drop = state.bounds.drop
        lagrangian = state.lagrangian
        limited = (seeds.within_limits(task, x.W, x.theta, x.d) for x in found[:sure])
        designs = (self._spread(self._with_shares(x)) for x in limited)
        fallbacks = [search.judge(drop, lagrangian, search.receive(state.bounds, *x))[0] for x in designs]
        best = functools.reduce(RatedDesign.or_better, fallbacks, state.best)
        advantage = (best.merit - (fallbacks or [best])[0].value) / lagrangian.value_unit
        iterations, converged, merit, advantage, miss = map(
            task.groups.spread,
            (state.iterations, state.done, best.merit, advantage, (best.miss - 1).clamp_min(0)),
        )
        answer = score_design(self._held(task, best.trial), *self._design(best.trial), iterations, converged)
        signal, disturbance = signal_and_disturbance(self._per_drop(best.trial.by_station))
        history = self._history(answer) if task.history else None
        return replace(
            answer,
            miss=miss,
            merit=merit,
            advantage=advantage,
            signal=signal,
            disturbance=disturbance,
            history=history,
            shares=self._shares_of(best.trial) if self.variables else None,
        )

    def _spread(self, arrays: Iterable[Tensor]) -> list[Tensor]:
        """Reshape arrays from one row per drop to the axes G and S, of groups and members."""
        return [
            x.unflatten(0, (-1, self.group)).expand(-1, self.group * self.size, *x.shape[1:]) for x in arrays
        ]

    def _per_drop(self, x: Tensor) -> Tensor:
        return x[:, : self.group].flatten(0, 1)

    def _design(self, trial: ReceivedDesign) -> Triple:
        W, theta, d = map(self._per_drop, (trial.W, trial.theta, trial.d))
        return *self.problem.channel.absorb_phases(W, theta), d[:, : self.task.allowed.reach.shape[1]]

    def _with_shares(self, design: Triple) -> Triple:
        W, theta, d = design
        return W, theta, torch.cat([d, self.shares], 1)

    def _shares_of(self, trial: ReceivedDesign) -> Float[Tensor, "B V"]:
        return self._per_drop(trial.d)[:, self.task.allowed.reach.shape[1] :]

    def _held(self, task: Task, trial: ReceivedDesign) -> Task:
        """Return the task with any variables of a user's own held as they are in the trial."""
        return task.holding(self.variables.at(self._shares_of(trial))) if self.variables else task

    def _begin(self, starts: list[Triple], budget: Float[Tensor, "B L"], bends: bool) -> SearchState:
        problem = self.problem
        allowed = self.task.allowed
        relaxes = self.relaxes
        W, theta, d = (torch.stack(self._spread(x), 1).flatten(0, 1) for x in zip(*starts, strict=True))
        place = torch.arange(len(problem) // self.group, device=d.device).repeat_interleave(len(starts))
        named = problem.all_data
        ends = (torch.cat([x, torch.full_like(self.shares, end)], 1) for end, x in enumerate(allowed.bounds))
        low, high, budget, weights, *data = (
            x[place] for x in self._spread((*ends, budget, problem.weights, *named.values()))
        )
        moves = allowed.morphs and (relaxes or not (allowed.rounds_shape or allowed.slopes))
        turns = allowed.scheme.phases == "free" and (relaxes or not allowed.rounds_phases)
        stays = (torch.arange(d.shape[2], device=d.device) < allowed.reach.shape[1]) & (not moves)
        bounds = Bounds(
            drop=(d.shape[1] + self.checks) * place[:, None] + torch.arange(d.shape[1], device=d.device),
            turns=torch.full_like(theta, turns, dtype=torch.bool),
            low=torch.where(stays, d, low),
            high=torch.where(stays, d, high),
            budget=budget,
            shared=self.shared,
            pool=budget[:, :1] / self.group if allowed.groups.pooled else None,
            sets_response=allowed.scheme.phases == "free",
        )
        limits = [SlopeLimit(allowed.slope_slack)] if bends else []
        constraints = (*problem.objective.constraints, *problem.constraints, *limits)
        criteria = Criteria(
            problem.objective,
            constraints,
            problem.roles,
            problem.channel.absorb_phases,
            problem.channel.layout,
            self.variables,
        )
        at = self.search.receive(bounds, W, theta, d)
        deviations = torch.full_like(d[:, 0, 0], FIRST_DEVIATIONS)
        lagrangian = Lagrangian.at(
            at,
            criteria,
            weights,
            deviations=deviations if self.checks else None,
            sharpness=FIRST_SHARPNESS,
            pool=None if self.search.climber.keeps_pool else bounds.pool,
            data=dict(zip(named, data, strict=True)),
        )
        best, lagrangian = self.search.judge(bounds.drop, lagrangian, at)
        state = SearchState(
            done=torch.zeros_like(place, dtype=torch.bool),
            place=place,
            bounds=bounds,
            lagrangian=lagrangian,
            at=at,
            best=best,
            forecast=best.merit,
            iterations=torch.zeros_like(place),
            idle=torch.zeros_like(place),
        )
        self._record(state)
        return state

    def _record(self, state: SearchState) -> None:
        """Add to the history the true value of each group's first start, or of the one that is left."""
        if self.task.history:
            first_row = torch.ones_like(state.place[:1], dtype=torch.bool)
            first = torch.cat([first_row, state.place.diff() != 0]).nonzero()[:, 0]
            place = state.place[first]
            trial = state.best.trial[first]
            place = (self.group * place[:, None] + torch.arange(self.group, device=place.device)).flatten()
            part = self._held(self.task[place], trial)
            value = part.actual.double().value(*part.realised(*self._design(trial)))
            self.curve.append((place, self.task.groups.spread(state.iterations[first]), value))

    def _history(self, answer: RankedSolution) -> Float[Tensor, "B T"]:
        steps = torch.arange(int(answer.iterations.max()) + 1, device=answer.d.device)
        history = answer.value.new_empty(len(answer), len(steps))
        for place, iterations, value in self.curve:
            history[place] = torch.where(steps >= iterations[:, None], value[:, None], history[place])
        return torch.where(steps >= answer.iterations[:, None], answer.value[:, None], history)
