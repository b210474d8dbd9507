"""The sum rate of users with several antennas: a single-antenna solver behind receive combiners."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model.feasible import unit_beams
from fimtorch.model.links import Links
from fimtorch.solvers.attempt import Attempt
from fimtorch.solvers.bcd import BCD
from fimtorch.solvers.beams.combiners import Combiners, combine, links_behind, rates_by_user
from fimtorch.solvers.beams.textbook import block_diagonalisation
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.joint.ascent import BEAMS_ONLY_TOLERANCE, Progress
from fimtorch.solvers.joint.combining import Combined, CombinedAscent
from fimtorch.solvers.joint.variables import Variables
from fimtorch.solvers.loop import SolverState, run
from fimtorch.solvers.scoring import score_outcome
from fimtorch.solvers.stages import starts
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.stages.stage import Stage
from fimtorch.solvers.system import Design, Outcome, System
from fimtorch.solvers.task import Task

MOST_PASSES = 50
ASCENT_TOLERANCE = 0.4  # of `joint`'s, while the combiners are free
FIRST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Passes(SolverState):
    design: Design
    score: Float[Tensor, " B"]
    gain: Float[Tensor, " B"]
    antennas: int

    def current(self) -> Design:
        return self.design

    def true_value(self) -> Float[Tensor, " B"]:
        return _score(self.system.actual(), self.design, self.antennas) * self.system.wsr_unit


def _score(system: System, design: Design, antennas: int) -> Float[Tensor, " B"]:
    rates = rates_by_user(system.at(design.shape).effective(design.phases), design.beams, antennas)
    return (system.weights[:, ::antennas] * rates).sum(1)


@dataclass(frozen=True)
class Combining:
    """The method. An iteration is a pass: a search and an ascent of `joint`, or one iteration of `bcd`.

    In the basis of `combine`, the weight matrices of WMMSE are diagonal. So that iteration is the matrix
    form of Shi, Razaviyayn, Luo and He (2011).
    """

    solver: Joint | BCD
    antennas: int
    kernel = "streams"

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solver, name)

    def optimise(self, system: System, history: bool) -> Outcome:
        solver, none = self.solver, torch.zeros_like(system.keys)
        silent = torch.zeros_like(
            system.links.direct[:, :, : system.links.direct.shape[2] // system.links.direct.shape[1]]
        )
        design = Design(silent if system.beams is None else system.beams, system.phases, system.shape)
        if system.beams is None:
            design = self._first_design(system, design)
        score = _score(system, design, self.antennas)
        state = Passes(
            none > 0, system, none, design, score, torch.full_like(score, torch.inf), self.antennas
        )
        limit = (
            min(solver.max_iterations, MOST_PASSES) if isinstance(solver, Joint) else solver.max_iterations
        )
        return run(self._pass, state, limit, history)

    def _first_design(self, system: System, silent: Design) -> Design:
        solver, single = self.solver, replace(self._behind(system, silent)[0], beams=None)
        if isinstance(solver, BCD):
            return solver.begin(single).current()
        rounds = first_rounds(solver.starts, system.shape.shape[1], system.weights.shape[1])
        return self._ascend(system, solver.ascend(single, False, solver.starts, rounds).design)

    def _behind(self, system: System, design: Design) -> tuple[System, Combiners]:
        """The streams' system behind the design's best combiners, which starts at that design."""
        combiners, beams = combine(
            system.at(design.shape).effective(design.phases), design.beams, self.antennas
        )
        links = links_behind(cast("Links", system.links), combiners)
        return replace(system, links=links, truth=None).starting_at(replace(design, beams=beams)), combiners

    def _ascend(self, system: System, design: Design) -> Design:
        """With free combiners."""
        single, combiners = self._behind(system, design)
        start, system = Combined.of(Variables.start(single), combiners), replace(single, links=system.links)
        ascent = CombinedAscent(ASCENT_TOLERANCE * self.tolerance, self.max_iterations, None, opening=False)
        return ascent(system, Progress.before(system, start), start).best.design(system)

    def _pass(self, state: Passes, _: int) -> Passes:
        solver, design = self.solver, state.design
        single = self._behind(state.system, design)[0]
        new = (
            self._ascend(state.system, solver.ascend(single).design)
            if isinstance(solver, Joint)
            else solver.step(solver.begin(single), 0).current()
        )
        score = _score(state.system, new, self.antennas)
        gain, better = score - state.score, (score > state.score) & ~state.done
        if isinstance(solver, Joint):
            settled = gain <= pass_tolerance(solver, single.free_surface) * score
        else:
            settled = ((gain <= state.gain) & (state.gain <= solver.tolerance * score)) | (gain <= 0)
        design, score = new.where(better, state.design), torch.where(better, score, state.score)
        return Passes(
            state.done | settled,
            state.system,
            state.iterations + ~state.done,
            design,
            score,
            gain,
            self.antennas,
        )


def pass_tolerance(solver: Joint, free_surface: bool) -> float:
    return solver.tolerance * (1 if free_surface else BEAMS_ONLY_TOLERANCE)


def first_rounds(starts: int, elements: int, streams: int) -> int:
    """At fixed powers, before the combiners are free; or 0 for a whole search.

    That pays where it ranks starts, or where the elements suffice to null every stream at every other.
    """
    return 0 if starts > 1 or elements >= streams**2 else FIRST_ROUNDS


class Streams(Stage):
    """`Combining` on the antennas, and the result for the users."""

    def __init__(self, title: str, engine: Engine, solver: Joint | BCD, antennas: int) -> None:
        self.stage = Iterate(title, engine, solver, Combining(solver, antennas), starts.per_antenna)

    def leaves(self) -> Iterator[Stage]:
        yield self.stage

    def __call__(self, task: Task) -> Attempt:
        with torch.no_grad():
            found, actual = self.stage(task), task.actual.double()
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in actual.arrays().values())
        if self.stage.engine.name == "compiled" and not tracked:  # the kernel gives each stream's part
            return replace(found, rates=found.rates.unflatten(2, (-1, actual.user_antennas)).sum(3))
        design = Design(unit_beams(found.W, actual.power.detach()), found.theta, found.d)
        scored = score_outcome(
            Outcome(design, found.iterations, found.converged, found.history), actual, actual.power
        )
        merit = (
            scored.wsr.detach()
            if task.truth is None
            else task.problem.double().wsr(found.W, found.theta, found.d).detach()
        )
        return replace(scored, merit=merit, signal=found.signal, disturbance=found.disturbance)


def from_block_diagonalisation(task: Task) -> Task:
    """On the surface so far."""
    assert task.start is not None
    W = block_diagonalisation(task.problem.double(), task.start.theta, task.start.d).detach()
    return replace(task, start=replace(task.start, W=task.problem.by_stream(W)))
