"""Metrics that a study may plot beside its objective: any function of a `Reception`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array
from fimtorch.model.objectives import Objective
from fimtorch.model.problem import Problem
from fimtorch.model.reception import Reception
from fimtorch.model.solution import Solution
from fimtorch.scenarios.source import Source
from fimtorch.studies.config.composition import TARGET, Settings, instantiate, option

DROPS_AT_ONCE = 1024


def find_metric(name: str, given: object) -> Objective:
    """Return a metric, given an `Objective`, its class, its settings, its file's name, or a function."""
    if isinstance(given, Objective):
        return given
    if isinstance(given, str | type | dict):
        settings: Settings
        if isinstance(given, str):
            settings = option("objective", given)
        else:
            settings = given if isinstance(given, dict) else {TARGET: given}
        return instantiate({f"metrics.{name}": settings}, f"metrics.{name}", Objective)
    if not callable(given):
        raise InputError(f"metrics.{name}: found {given!r}, expected an objective's name, or its {TARGET}")
    return _as_objective(name, given)


def _as_objective(name: str, function: Callable[[Reception], Tensor]) -> Objective:
    return type(name, (Objective,), {"label": name, "of": staticmethod(function)})()


@torch.no_grad()
def check_metric(metric: Objective, sample: Problem) -> None:
    """Refuse a metric that cannot score a design of this problem, before anything is solved."""
    sample.replace(objective=metric, constraints=()).check()
    Objective.merit(metric, sample.receive(torch.ones_like(sample.channel.direct[:, 0]), sample.theta0))


@torch.no_grad()
def measure(metric: Objective, source: Source, solution: Solution) -> Array:
    """Return the metric of stored designs on the true channel, and NaN where it has no value."""
    values = []
    size = solution.group_size
    count = max(1, DROPS_AT_ONCE // size)
    for first in range(0, len(solution) // size, count):
        part = solution[size * first : size * (first + count)]
        x = source.actual(first, len(part) // size).double().receive(part.W, part.theta, part.d)
        scores = metric.of(x).masked_fill(~metric.is_defined(x), torch.nan)
        values.append(scores.view(-1, size).mean(1).numpy(force=True))
    return np.concatenate(values)
