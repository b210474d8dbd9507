"""Finds what a user's objective, constraints and channel read of a problem, and warns of what they ignore."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from fimtorch.errors import near_misses, warn
from fimtorch.model import draws
from fimtorch.model.constraints import slack_of
from fimtorch.model.crb import Echo
from fimtorch.model.problem import Problem
from fimtorch.model.reception import Data, NoAmplitudesError, Reception
from fimtorch.model.variables import PREFIX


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
    """Check the targets of any Cramér-Rao bound. Warn of parameters, and of arrays that nothing reads."""
    for criterion in problem.criteria:
        if isinstance(criterion, Echo):
            criterion.check_targets(problem)
        owned = criterion.named_parameters() if isinstance(criterion, nn.Module) else vars(criterion).items()
        for name, x in owned:
            if isinstance(x, nn.Parameter) and x.requires_grad:
                warn(
                    f"{type(criterion).__name__}.{name}: is a parameter, which no solver changes; to have it"
                    " optimised, state a fimtorch.Variable, and else make it a plain tensor"
                )
    if not problem.data:
        return
    asked = _names_asked_for(problem[: problem.groups.size].double())
    unread = [name for name in problem.data if name not in asked]
    near = near_misses(unread, sorted(asked))
    for name in unread:
        hint = f"; did you mean {near[name]}?" if name in near else ""
        warn(f"data: {name}: is read by neither the objective nor a constraint{hint}")


@torch.no_grad()
def check_variables(problem: Problem) -> None:
    """Warn of variables that nothing reads."""
    asked = _names_asked_for(problem[: problem.groups.size].double())
    for name in problem.variables.keys() - read_by_channel(problem):
        if PREFIX + name not in asked:
            warn(f"variables: {name}: is read by neither the objective, a constraint nor the channel")


@torch.no_grad()
def read_by_channel(problem: Problem) -> set[str]:
    """Return the names of the variables that change the channel."""
    if not problem.channel.variables:
        return set()
    few = problem[: problem.groups.size].double()
    shares = draws.uniform(few.keys, "probe", 2, few.variables.size)
    first, second = (few.variables.at(x) for x in shares.unbind(1))
    d = few.channel.d_max * (2 * draws.uniform(few.keys, "shape", few.sizes["N"]) - 1)
    usual = few.channel.holding(first)(few.theta0, d)
    changed = {name: few.channel.holding(first | {name: second[name]})(few.theta0, d) for name in first}
    return {name for name, x in changed.items() if not x.equal(usual)}


@torch.no_grad()
def needs_amplitudes(problem: Problem) -> bool:
    """Return whether the objective or a constraint needs the received amplitudes, and not only the powers."""
    if problem.user_antennas > 1 or all(type(x).__module__.startswith("fimtorch.") for x in problem.criteria):
        return problem.user_antennas > 1
    few = problem[: problem.groups.size].double()
    try:
        _evaluate(few, replace(_some_reception(few), received=None))
    except NoAmplitudesError:
        return True
    return False


def _some_reception(problem: Problem) -> Reception:
    return problem.receive(torch.ones_like(problem.channel.direct[:, 0]), problem.theta0)


def _evaluate(problem: Problem, x: Reception) -> None:
    problem.objective.of(x)
    slack_of(problem.constraints, x)


def _names_asked_for(problem: Problem) -> set[str]:
    """Evaluate the objective and the constraints on some design, and note what they look up."""
    asked: set[str] = set()
    x = _some_reception(problem)
    _evaluate(problem, replace(x, data=_WatchedData(x.data, asked)))
    watched = copy.copy(problem)
    watched.data = _WatchedData(problem.data, asked)
    for criterion in problem.criteria:
        criterion.derived_data(watched)
    return asked
