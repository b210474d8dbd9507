"""The stage that calls a user's `design`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.scoring import score_design
from fimtorch.algorithms.common.task import Task
from fimtorch.errors import InputError, naming
from fimtorch.model.chunks import split
from fimtorch.model.feasible import as_design
from fimtorch.model.variables import Shares
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import Stage


def _holding(task: Task, shares: Shares | None) -> Task:
    return task if shares is None else task.holding(task.problem.variables.at(shares))


@dataclass(frozen=True)
class OwnDesign(Stage):
    """Calls a user's `design` on one chunk at a time, on this thread, since nothing is known of the code."""

    name = "design"
    engine: Engine
    solver: Method

    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem
        note(self.name, self.engine, len(problem))
        chunks = split(len(problem), self.solver.chunk_size(problem), task.groups.size)
        with naming(type(self.solver).__name__):
            return RankedSolution.join([self._design(task[drops]) for drops in chunks])

    @torch.no_grad()  # the design need not be an optimum, so the envelope theorem does not hold
    def _design(self, task: Task) -> RankedSolution:
        with torch.inference_mode(False), torch.enable_grad():
            problem = task.problem.double().map(lambda x: x.detach().clone())
            problem = problem.replace(groups=task.groups) if task.groups else problem
            spare = problem.map(torch.clone)  # the user's code may write to it
            answer: Any = self.solver.design(spare, task.scheme.name)
            stepwise = isinstance(answer, Iterator)
            steps = []
            shares = []
            for design in answer if stepwise else [answer]:
                shares.append(design[3] if problem.variables else None)
                three = design[:3] if problem.variables else design
                steps.append([x.detach().clone() for x in as_design(problem, three)])
        if not steps:
            raise InputError("design: yielded nothing, expected (W, theta, d)")
        count = torch.full_like(problem.keys, len(steps) * stepwise)
        converged = torch.zeros_like(count, dtype=torch.bool)
        last = _holding(task, shares[-1])
        found = score_design(last, *task.realised(*task.allowed.check(*steps[-1])), count, converged)
        found = replace(found, shares=shares[-1])
        if not task.history:
            return found
        earlier = (
            _holding(task, shares[i]).actual.double().value(*task.realised(*task.allowed.project(*steps[i])))
            for i in (0, *range(len(steps) - 1))
            if stepwise
        )
        return replace(found, history=torch.stack([*earlier, found.value], 1))
