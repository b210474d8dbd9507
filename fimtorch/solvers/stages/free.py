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
from fimtorch.kernels.traced.tape import UntraceableError
from fimtorch.model.axes import drop_entries
from fimtorch.model.chunks import drops_within_memory, map_chunks, split, worker_count
from fimtorch.model.constraints import slack_of, worst_miss
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import Composite, RetryCondition, Stage, under

CLEAR_ADVANTAGE = 0.15  # see `RankedSolution.advantage`
ROOM = 2  # times the usual chunk, since each step has a fixed cost in torch
TRACED_ROOM = 4  # the kernel for scenes keeps no intermediate results of a chunk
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
        if self.engine.name == "compiled" and task.problem.channel.needs_routes:
            from fimtorch.kernels.catalogue import load

            load("scenes", "float32")
        elif self.engine.name == "compiled":
            from fimtorch.kernels.free.climber import warm_up

            warm_up(PRECISIONS[self.solver.precision_for(task.problem)])

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        first = replace(task.unscored(), start=task.start if self.is_warm else None)
        given = [] if task.start is None else [task.start]
        fallbacks, seeds = ([stage(first) for stage in x] for x in (self.fallbacks, self.seeds))
        sure = [*fallbacks, *given * self.is_warm]
        found = [*sure, *given * (not self.is_warm), *seeds]
        try:
            answer = self._search(task, self.engine, found, len(sure))
        except UntraceableError as error:
            answer = self._search(
                task, Engine("torch", f"there are no kernels for {error}"), found, len(sure)
            )
        return answer.after(*fallbacks, *seeds)

    def _search(self, task: Task, engine: Engine, found: list[Solution], sure: int) -> RankedSolution:
        problem = task.problem

        def solve(drops: slice) -> RankedSolution:
            with torch.inference_mode(False), torch.no_grad():  # the settings are per thread
                part = task[drops].map(lambda x: x.detach().clone())
                climbing = _climbing(engine, part)
                chunk = Chunk(self.solver, climbing, self.searching, part, self.relaxes, self.random_starts)
                return chunk.solve([x[drops].map(torch.clone) for x in found], sure)

        is_traced = engine.name == "compiled" and problem.channel.needs_routes
        workers = (
            1 if is_traced else worker_count(problem.device)
        )  # the kernel for scenes has its own threads
        size, checks = members_of(task, self.solver)
        rows = size * (len(found) + self.random_starts) + checks // 4
        entries = (size if is_traced else rows) * drop_entries(problem.channel.link_sizes)
        most = drops_within_memory(entries // (TRACED_ROOM if is_traced else ROOM), problem.device)
        most = min(most, max(-(-len(problem) // workers), LEAST_ROWS[engine.name] // rows, 1))
        chunks = split(len(problem), self.solver.chunk or most, task.groups.size)
        answer = RankedSolution.join(map_chunks(solve, chunks, workers))
        note(self.name, engine, len(problem))
        return answer


def _climbing(engine: Engine, task: Task) -> Callable[[Problem, torch.dtype], AnyClimber]:
    """Return what builds the engine's climber. The kernels are imported late, since Numba takes time."""
    problem = task.problem
    if engine.name == "torch":
        return Climber
    if problem.channel.needs_routes:
        from fimtorch.kernels.traced.climber import TracedClimber

        meaning = repr((problem.criteria, problem.roles, task.allowed.hardware, [*problem.all_data]))
        return partial(TracedClimber, meaning=meaning)
    from fimtorch.kernels.free import climber

    grid = task.allowed.without_slope_limit().grid(POINTS_PER_WAVELENGTH)
    return partial(climber.Climber, grid=grid if task.allowed.morphs else grid.new_zeros(1))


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
