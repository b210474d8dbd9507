"""The sum rate of users with several antennas: a single-antenna solver behind receive combiners."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.bcd.method import BCDMethod
from fimtorch.algorithms.beams.combiners import Combiners, combine, links_behind, rates_by_user
from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.loop import SolverState, run
from fimtorch.algorithms.common.system import Design, Outcome, System
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.combining import CombiningModel
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.algorithms.joint.model import BEAMS_ONLY_TOLERANCE
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.links import Links

MOST_PASSES = 50
ASCENT_TOLERANCE = 0.4  # of `joint`'s, while the combiners are free
FIRST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Passes(SolverState):
    """The best design after some passes, with its score and the last pass's gain."""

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
class Combining(Iteration[JointMethod | BCDMethod]):
    """A pass finds the best combiners, and then runs `joint`, or one iteration of `bcd`, behind them.

    In the basis of `combine`, the weight matrices of WMMSE are diagonal. So that iteration is the matrix
    form of Shi, Razaviyayn, Luo and He (2011).
    """

    antennas: int = 1

    kernel = "streams"

    def optimise(self, system: System, history: bool) -> Outcome:
        solver = self.solver
        _, cells, streams, _ = system.links.direct.shape
        silent = torch.zeros_like(system.links.direct[:, :, : streams // cells])
        design = Design(silent if system.beams is None else system.beams, system.phases, system.shape)
        if system.beams is None:
            design = self._first_design(system, design)
        score = _score(system, design, self.antennas)
        state = Passes(
            done=torch.zeros_like(system.keys, dtype=torch.bool),
            system=system,
            iterations=torch.zeros_like(system.keys),
            design=design,
            score=score,
            gain=torch.full_like(score, torch.inf),
            antennas=self.antennas,
        )
        limit = (
            min(solver.max_iterations, MOST_PASSES)
            if isinstance(solver, JointMethod)
            else solver.max_iterations
        )
        return run(self._pass, state, limit, history)

    def _first_design(self, system: System, silent: Design) -> Design:
        solver = self.solver
        single = replace(self._behind(system, silent)[0], beams=None)
        if isinstance(solver, BCDMethod):
            return solver.begin(single).current()
        rounds = first_rounds(solver.starts, system.shape.shape[1], system.weights.shape[1])
        return self._ascend(system, solver.ascend(single, starts=solver.starts, rounds=rounds).design)

    def _behind(self, system: System, design: Design) -> tuple[System, Combiners]:
        """Return the system behind a design's best combiners, which starts there, and the combiners."""
        combiners, beams = combine(
            system.at(design.shape).effective(design.phases), design.beams, self.antennas
        )
        links = links_behind(cast("Links", system.links), combiners)
        return replace(system, links=links, truth=None).starting_at(replace(design, beams=beams)), combiners

    def _ascend(self, system: System, design: Design) -> Design:
        """Run one ascent in which the combiners are free too."""
        single, combiners = self._behind(system, design)
        model = CombiningModel(replace(single, links=system.links), antennas=self.antennas)
        ascent = Ascent(ASCENT_TOLERANCE * self.solver.tolerance, self.max_iterations, opening=())
        return model.design(ascent(model, model.start(Variables.start(single), combiners)).best)

    def _pass(self, state: Passes, _: int) -> Passes:
        solver = self.solver
        single = self._behind(state.system, state.design)[0]
        if isinstance(solver, JointMethod):
            new = self._ascend(state.system, solver.ascend(single).design)
        else:
            new = solver.step(solver.begin(single), 0).current()
        score = _score(state.system, new, self.antennas)
        gain = score - state.score
        better = (score > state.score) & ~state.done
        if isinstance(solver, JointMethod):
            settled = gain <= pass_tolerance(solver, single.free_surface) * score
        else:
            settled = ((gain <= state.gain) & (state.gain <= solver.tolerance * score)) | (gain <= 0)
        return Passes(
            done=state.done | settled,
            system=state.system,
            iterations=state.iterations + ~state.done,
            design=new.where(better, state.design),
            score=torch.where(better, score, state.score),
            gain=gain,
            antennas=self.antennas,
        )


def pass_tolerance(solver: JointMethod, free_surface: bool) -> float:
    """Return the share of the score that a pass of `joint` must gain for another to follow."""
    return solver.tolerance * (1 if free_surface else BEAMS_ONLY_TOLERANCE)


def first_rounds(starts: int, elements: int, streams: int) -> int:
    """Return the rounds to take at fixed powers before the combiners are free, or 0 for a whole search.

    A whole search pays where it ranks starts, or where the elements suffice to null every stream at every
    other.
    """
    return 0 if starts > 1 or elements >= streams**2 else FIRST_ROUNDS
