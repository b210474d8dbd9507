"""The program of an objective's `value`."""

import torch

from fimtorch.model import draws
from fimtorch.model.objectives import Objective
from fimtorch.model.problem import Problem
from fimtorch.solvers.formula.program import NoFormulaError, Program
from fimtorch.solvers.formula.transcription import transcribe

EXAMPLES = 5


def needs_program(objective: Objective) -> bool:
    """The kernels know the sum rate and the least power themselves."""
    return objective.rule in ("smooth", "balanced")


def value_program(problem: Problem) -> Program:
    """Of the rates, each base station's power and the weights, in that order."""
    keys, (cells, users), roles = draws.drop_keys(EXAMPLES, 0), problem.weights.shape[1:], problem.roles
    rates, weights = (draws.normal(keys, name, cells, users).exp() for name in ("rates", "weights"))
    examples = rates, draws.normal(keys, "power", cells).exp(), roles.only_users(weights)

    def value(rates: torch.Tensor, power: torch.Tensor, weights: torch.Tensor) -> list[torch.Tensor]:
        found = problem.objective.value(roles.only_users(rates), power, weights)
        if found.shape != rates.shape[:1]:
            raise NoFormulaError("it gives no number per drop")
        return [found]

    return transcribe(value, examples)
