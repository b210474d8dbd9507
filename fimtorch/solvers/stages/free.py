"""The stage that frees W, for objectives of a whole `Reception` and for constraints."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch

from fimtorch.algorithms.common.method import PRECISIONS
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.free.chunk import Chunk, members_of
from fimtorch.algorithms.free.climb import Climber
from fimtorch.algorithms.free.records import AnyClimber
from fimtorch.algorithms.free.search import Search
from fimtorch.algorithms.joint.jumps import POINTS_PER_WAVELENGTH
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.model.axes import drop_entries
from fimtorch.model.chunks import drops_within_memory, map_chunks, split, worker_count
from fimtorch.model.constraints import slack_of, worst_miss
from fimtorch.model.problem import Problem
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import Composite, RetryCondition, Stage, under

CLEAR_ADVANTAGE = 0.15  # see `RankedSolution.advantage`
ROOM = 2  # times the usual chunk, since each step has a fixed cost in torch
LEAST_ROWS = {"compiled": 256, "torch": 1024}  # of a chunk: with fewer, threads only wait for Python


@dataclass(frozen=True)
class FreeBeams(Stage):
    """Searches from the answers of other stages, from the task's start, and from random starts.

    Args:
        seeds: Stages whose answers are starts.
        fallbacks: Stages whose answers are starts, and below which no drop ends.
        random_starts: How many random designs are starts too.
        relaxes: Whether the hardware's limits come after the search. If not, what they limit stays fixed.
        is_warm: Whether the task's start is a fallback too. If not, it is only a start.
        searching: The class that runs the rounds.
    """

    name: str
    engine: Engine
    solver: JointMethod
    seeds: tuple[Stage, ...]
    fallbacks: tuple[Stage, ...]
    random_starts: int
    relaxes: bool
    is_warm: bool = False
    searching: type[Search] = Search

    def leaves(self) -> Iterator[Stage]:
        yield from (leaf for stage in (*self.fallbacks, *self.seeds) for leaf in stage.leaves())
        yield self

    def outline(self) -> list[str]:
        fallbacks = (line for stage in self.fallbacks for line in under("a fallback", stage))
        return [
            *fallbacks,
            *(line for stage in self.seeds for line in under("a start", stage)),
            *super().outline(),
        ]

    def warm_up(self, task: Task) -> None:
        for stage in (*self.fallbacks, *self.seeds):
            stage.warm_up(task)
        if self.engine.name == "compiled":
            from fimtorch.kernels.free.climber import warm_up

            warm_up(PRECISIONS[self.solver.precision_for(task.problem)])

    def _chunk(self, task: Task) -> Chunk:
        climbing: Callable[[Problem, torch.dtype], AnyClimber] = Climber
        problem = task.problem
        if self.engine.name == "compiled" and problem.channel.needs_routes:
            from fimtorch.kernels.traced.climber import TracedClimber  # importing Numba takes time

            meaning = repr((problem.criteria, problem.roles, task.allowed.hardware, [*problem.all_data]))
            climbing = partial(TracedClimber, meaning=meaning)
        elif self.engine.name == "compiled":
            from fimtorch.kernels.free import climber  # importing Numba takes time

            grid = task.allowed.without_slope_limit().grid(POINTS_PER_WAVELENGTH)
            climbing = partial(climber.Climber, grid=grid if task.allowed.morphs else grid.new_zeros(1))
        return Chunk(self.solver, climbing, self.searching, task, self.relaxes, self.random_starts)

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem
        first = replace(task.unscored(), start=task.start if self.is_warm else None)
        given = [] if task.start is None else [task.start]
        fallbacks, seeds = ([stage(first) for stage in x] for x in (self.fallbacks, self.seeds))
        sure = [*fallbacks, *given * self.is_warm]
        found = [*sure, *given * (not self.is_warm), *seeds]
        note(self.name, self.engine, len(problem))

        def solve(drops: slice) -> RankedSolution:
            with torch.inference_mode(False), torch.no_grad():  # the settings are per thread
                part = task[drops].map(lambda x: x.detach().clone())
                return self._chunk(part).solve([x[drops].map(torch.clone) for x in found], len(sure))

        workers = worker_count(problem.device)
        size, checks = members_of(task, self.solver)
        rows = size * (len(found) + self.random_starts) + checks // 4
        most = drops_within_memory(rows * drop_entries(problem.channel.link_sizes) // ROOM, problem.device)
        least = LEAST_ROWS[self.engine.name]
        most = min(most, max(-(-len(problem) // workers), least // rows, 1))
        chunks = split(len(problem), self.solver.chunk or most, task.groups.size)
        return RankedSolution.join(map_chunks(solve, chunks, workers)).after(*fallbacks, *seeds)


class Checked(Composite):
    """Another stage's answer to the problem without its constraints, judged with them."""

    heading = "without the constraints"

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](task.unconstrained())
        design = (*task.problem.channel.absorb_phases(found.W, found.theta), found.d)
        seen = task.problem.double()
        x = seen.receive(*design)
        met = seen.meets(x)
        all_met = task.groups.common(met.double()) == 1
        miss = task.groups.largest(worst_miss(slack_of((*seen.objective.constraints, *seen.constraints), x)))
        feasible = met if task.truth is None else task.truth.double().is_feasible(*design)
        value = (
            found.value if task.problem.objective.budgeted else found.value.masked_fill(~feasible, math.inf)
        )
        return replace(
            found,
            feasible=feasible,
            value=value,
            merit=found.merit.masked_fill(~all_met, -math.inf),
            miss=miss,
        )


GAINS_LITTLE = RetryCondition(
    "for drops that gain little by morphing", lambda task, found: ~(found.advantage > CLEAR_ADVANTAGE)
)
MISSES = RetryCondition("for drops that miss a constraint", lambda task, found: found.merit == -math.inf)
