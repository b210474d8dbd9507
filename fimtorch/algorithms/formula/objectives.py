"""The program of an objective's `value`."""

import functools

import torch
from torch import Tensor

from fimtorch.algorithms.formula.program import NoFormulaError, Program
from fimtorch.algorithms.formula.transcription import agree, transcribe
from fimtorch.model import draws
from fimtorch.model.objectives import Objective
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Roles

SPREADS = (1.0,) * 6 + (3.0,) * 18  # of the logarithms, in each example that a program must reproduce
LARGEST = 60.0
ROUGH_AGREEMENT = 1e-7


def needs_program(objective: Objective) -> bool:
    """Return whether the kernels need a program. They know the sum rate and the least power themselves."""
    return objective.rule in ("smooth", "balanced")


def value_program(problem: Problem) -> Program:
    """Return the objective's program. Its inputs are the rates, each station's power, then the weights."""
    return transcribe(functools.partial(_value, problem), _examples(problem))


def _value(problem: Problem, rates: Tensor, power: Tensor, weights: Tensor) -> list[Tensor]:
    found = problem.objective.value(problem.roles.only_users(rates), power, weights)
    if found.shape != rates.shape[:1]:
        raise NoFormulaError("it gives no number per drop")
    return [found]


def _examples(problem: Problem) -> tuple[Tensor, ...]:
    return _drawn(*problem.weights.shape[1:], problem.roles)


@functools.lru_cache(16)
def _drawn(cells: int, users: int, roles: Roles) -> tuple[Tensor, ...]:
    """Draw examples of rates, powers and weights: ordinary, then tiny to large, some whole or 0."""
    with torch.inference_mode(False):
        keys = draws.drop_keys(len(SPREADS), 0)
        spread = torch.tensor(SPREADS, dtype=torch.float64)
        may_vanish = torch.arange(len(keys)) % 3 == 2

        def draw(name: str, *shape: int) -> Tensor:
            x = (spread * draws.normal(keys, name, *shape).movedim(0, -1)).exp().clamp_max(LARGEST)
            x = torch.where(torch.arange(len(keys)) % 6 == 4, x.ceil(), x)
            vanishes = may_vanish & (draws.uniform(keys, f"no {name}", *shape).movedim(0, -1) < 0.3)
            return (x * ~vanishes).movedim(-1, 0)

        return (
            draw("rates", cells, users),
            draw("power", cells),
            roles.only_users(draw("weights", cells, users)),
        )


@torch.no_grad()
def formula_holds(problem: Problem, rates: Tensor, power: Tensor) -> Tensor:
    """Return, per drop, whether the program gives what torch does at these rates and powers."""
    arguments = [rates.view_as(problem.weights), power, problem.weights.double()]
    found = value_program(problem)(torch.cat([x.flatten(1) for x in arguments], 1).numpy(force=True).T)[0]
    return torch.from_numpy(agree(found, _value(problem, *arguments)[0].numpy(force=True), ROUGH_AGREEMENT))


def is_built_in(*functions: object) -> bool:
    """Return whether all these objectives and constraints are fimtorch's own.

    The tests compare their programs with torch, so no run needs to.
    """
    return all(type(x).__module__.startswith("fimtorch.") for x in functions)
