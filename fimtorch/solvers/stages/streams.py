"""The stage for the sum rate of users with several antennas."""

from dataclasses import replace

import torch

from fimtorch.algorithms.bcd.method import BCDMethod
from fimtorch.algorithms.beams.textbook import block_diagonalisation
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.scoring import score_outcome
from fimtorch.algorithms.common.system import Design, Outcome
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.joint.method import JointMethod
from fimtorch.algorithms.streams import Combining
from fimtorch.model.feasible import unit_beams
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.iterate import Iterate
from fimtorch.solvers.stages.stage import Composite


class Streams(Composite):
    """Runs `Combining` with each antenna as a receiver, and gives the result for the users."""

    def __init__(self, title: str, engine: Engine, solver: JointMethod | BCDMethod, antennas: int) -> None:
        self.stage = Iterate(title, engine, Combining(solver, antennas=antennas), restatements.per_antenna)
        super().__init__(self.stage)

    def __call__(self, task: Task) -> RankedSolution:
        with torch.no_grad():
            found = self.stage(task)
            actual = task.actual.double()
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
    """The task that starts from block diagonalisation on the surface so far."""
    assert task.start is not None
    W = block_diagonalisation(task.problem.double(), task.start.theta, task.start.d).detach()
    return replace(task, start=replace(task.start, W=task.problem.by_stream(W)))
