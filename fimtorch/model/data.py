"""Checks that a problem's `data` has the effect that its author expects."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fimtorch.errors import near_misses, warn
from fimtorch.model.constraints import slack_of
from fimtorch.model.crb import Echo
from fimtorch.model.problem import Problem
from fimtorch.model.reception import Data


class _WatchedData(Data):
    """A `Data` that records each name looked up in it, in the set `asked`."""

    def __init__(self, arrays: Mapping[str, Tensor], asked: set[str]) -> None:
        super().__init__(arrays)
        self.asked = asked

    def __getitem__(self, name: str) -> Tensor:
        self.asked.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.asked.add(name)
        return super().get(name, default)


@torch.no_grad()
def check_data(problem: Problem) -> None:
    """Check the targets of any Cramér-Rao bound, and warn of arrays that nothing reads."""
    for criterion in problem.criteria:
        if isinstance(criterion, Echo):
            criterion.check_targets(problem)
    if not problem.data:
        return
    asked = _names_asked_for(problem[: problem.groups.size].double())
    unread = [name for name in problem.data if name not in asked]
    near = near_misses(unread, sorted(asked))
    for name in unread:
        hint = f"; did you mean {near[name]}?" if name in near else ""
        warn(f"data: {name}: is read by neither the objective nor a constraint{hint}")


def _names_asked_for(problem: Problem) -> set[str]:
    """Evaluate the objective and the constraints on some design, and note what they look up."""
    asked: set[str] = set()
    x = problem.receive(torch.ones_like(problem.channel.direct[:, 0]), problem.theta0)
    x = replace(x, data=_WatchedData(x.data, asked))
    problem.objective.of(x)
    slack_of(problem.constraints, x)
    watched = copy.copy(problem)
    watched.data = _WatchedData(problem.data, asked)
    for criterion in problem.criteria:
        criterion.derived_data(watched)
    return asked
