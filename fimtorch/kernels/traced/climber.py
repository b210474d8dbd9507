"""The rounds of a search, traced from the torch engine's own code."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.algorithms.common.blocks import Vector
from fimtorch.algorithms.common.quasi_newton import Precondition, QuasiNewton
from fimtorch.algorithms.free.climb import BestTrials, Climber
from fimtorch.algorithms.free.model import FreeModel
from fimtorch.algorithms.free.records import Jumps
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.kernels.traced import opcodes as op
from fimtorch.kernels.traced.function import run_traced
from fimtorch.kernels.traced.opcodes import JUMP, STEP
from fimtorch.kernels.traced.tracer import Tracer
from fimtorch.kernels.traced.views import View
from fimtorch.model.data import needs_amplitudes
from fimtorch.model.problem import Problem
from fimtorch.model.record import map_tensors
from fimtorch.model.routes.noisy import AnyRoutes, NoisyRoutes

Result = TypeVar("Result")


class TracedClimber(Climber):
    """A `Climber` whose work on the rows runs on the kernel. `meaning` tells apart the problems' settings."""

    def __init__(self, problem: Problem, real: torch.dtype, meaning: Hashable) -> None:
        self.layout = problem.channel.layout
        self.combines = needs_amplitudes(problem)
        self.real = real
        self.exact = routes = problem.routes()
        assert isinstance(routes, NoisyRoutes)
        self.key = meaning, real, routes.outline

    def by_row(
        self,
        name: Hashable,
        function: Callable[..., Result],
        drop: Int[Tensor, "G S"],
        *arguments: object,
        steps: int = 0,
        jumps: Jumps | None = None,
    ) -> Result:
        size = drop.shape[1]

        def traced(tracer: Tracer, routes: NoisyRoutes, *row: object) -> Result:
            return function(_Recording(self, tracer, routes.map(lambda x: x[0])), *row)

        by_group = self.exact.map(lambda x: x.unflatten(0, (-1, size)))
        thresholds = [(jumps or {}).get(step, 0.0) for step in range(steps)]
        return run_traced((name, self.key), traced, by_group, drop[:, 0] // size, arguments, thresholds)


class _Recording(Climber):
    """The climber of the one group that is traced."""

    def __init__(self, climber: TracedClimber, tracer: Tracer, routes: NoisyRoutes) -> None:
        self.layout = climber.layout
        self.combines = climber.combines
        self.tracer = tracer
        self.exact = routes
        self.working = routes.in_precision(climber.real)

    def _select(self, routes: AnyRoutes, drop: Tensor) -> AnyRoutes:
        return routes

    def _ascend(self, model: FreeModel, point: Point, trials: BestTrials, steps: int, jumps: Jumps) -> None:
        """Trace one step and one jump, as the sections of the program's loop."""
        tracer = self.tracer
        threshold = tracer.carry(torch.tensor(0.5, dtype=torch.float64))
        tracer.threshold = tracer.carried[-1]
        ascent = Ascent(tolerance=0, max_iterations=2**20, opening=(None, threshold))  # type: ignore[arg-type]
        state = ascent.begin(model, point)
        blank = _Ring.like(state.memory, point.gradient.shape[1], tracer)
        carried = map_tensors(tracer.carry, (point, blank.scale, blank.trust, trials.best, trials.kept))
        for count, section in enumerate((STEP, JUMP)):
            point, scale, trust, trials.best, trials.kept = carried
            with tracer.section(section):
                new = ascent.step(
                    replace(state, point=point, memory=replace(blank, scale=scale, trust=trust)), count
                )
                found = (new.point, new.memory.scale, new.memory.trust, trials.best, trials.kept)
                map_tensors(lambda old, x: old if old is x else old.copy_(x), carried, found)
        trials.best, trials.kept = carried[-2:]


@dataclass(frozen=True, eq=False)
class _Ring(QuasiNewton):
    """The memory of L-BFGS as the interpreter keeps it, in single precision and without moving its pairs."""

    pairs: View
    tracer: Tracer

    @classmethod
    def like(cls, blank: QuasiNewton, size: int, tracer: Tracer) -> Self:
        pairs = View.new((blank.limits.pairs, 2 * size + 2), is_double=False)
        tracer.tape.emit(op.FORGET, pairs)
        tracer.carried.append(pairs.buffer)
        return cls(**vars(blank), pairs=pairs, tracer=tracer)

    def _loop(self, opcode: int, vector: Vector) -> Vector:
        with self.tracer.aside() as tape:
            own = tape.copy(self.tracer.view(vector), is_double=False)
            tape.emit(opcode, own, self.pairs)
            found = vector.clone()
            tape.assign(self.tracer.declare(found), own)
        return found

    def two_loops(self, gradient: Vector, precondition: Precondition) -> Vector:
        return self._loop(op.SECOND_LOOP, self.scale * precondition(self._loop(op.FIRST_LOOP, gradient)))

    def with_pair(self, step: Vector, fall: Vector, inverse: Float[Tensor, "B 1"]) -> Self:
        with self.tracer.aside() as tape:
            parts = (tape.copy(self.tracer.view(x), is_double=False) for x in (step, fall, inverse))
            tape.emit(op.REMEMBER, self.pairs, *parts)
        return self
