"""Objectives that are transcribed into programs for the kernels."""

import numpy as np
import pytest
import torch
from helpers import assert_feasible, small

import fimtorch
from fimtorch import Hardware, Joint, MaxMin, MinPower, ProportionalFair
from fimtorch.algorithms.formula import NoFormulaError, transcribe
from fimtorch.algorithms.formula.objectives import value_program
from fimtorch.kernels.free import lagrangian


def own(value):
    return type("Own", (fimtorch.Objective,), {"value": lambda self, *arrays: value(*arrays)})()


def efficiency(rates, power, weights):
    return (weights * rates).sum((1, 2)) / (0.1 + power.sum(1))


VALUES = {
    "a ratio": efficiency,
    "a soft minimum": lambda rates, *_: -(-2 * rates).flatten(1).logsumexp(1),
    "cells": lambda rates, power, _: rates.sum(2).amin(1) - 0.1 * power.square().mean(1),
    "a cap": lambda rates, *_: torch.where(rates < 2, rates, 2 + (rates - 1).clamp_min(1).log()).sum((1, 2)),
    "slices": lambda rates, *_: rates[:, 0].sum(1) * (1 + rates[:, 1, 0]).sqrt(),
}
OBJECTIVES = {name: own(x) for name, x in VALUES.items()} | {"max_min": MaxMin(), "fair": ProportionalFair()}


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.sweep
def test_the_kernels_take_the_steps_of_torch(name):
    problem = small().replace(objective=OBJECTIVES[name])
    ours, torchs = (
        Joint(engine=x, precision="double", max_iterations=12)(problem) for x in ("compiled", "torch")
    )
    torch.testing.assert_close(ours.value, torchs.value, rtol=1e-5, atol=0)
    torch.testing.assert_close(ours.value, problem.value(ours.W, ours.theta, ours.d))


@pytest.mark.parametrize(
    "objective", [MaxMin(), MinPower(3), own(efficiency)], ids=["max_min", "min_power", "own"]
)
@pytest.mark.sweep
def test_discrete_hardware_gives_the_same_values(objective):
    problem = small(3, ny=5).replace(objective=objective, hardware=Hardware(2, 4))
    ours, torchs = (
        Joint(engine=x, precision="double", max_iterations=12)(problem) for x in ("compiled", "torch")
    )
    torch.testing.assert_close(ours.value, torchs.value, rtol=1e-2, atol=0)


@pytest.mark.parametrize("name", ["a ratio", "max_min"])
@pytest.mark.sweep
def test_robust_gives_the_same_values(name):
    problem = small().replace(objective=OBJECTIVES[name])
    ours, torchs = (
        Joint(engine=x, precision="double", max_iterations=0, robust_steps=8)(problem, robust=0.01)
        for x in ("compiled", "torch")
    )
    torch.testing.assert_close(ours.value, torchs.value, rtol=1e-4, atol=0)


def test_an_objective_that_branches_on_a_value_runs_on_torch_and_says_why():
    def branching(rates, power, weights):
        return efficiency(rates, power, weights) if rates.max() > 1 else rates.sum((1, 2))

    problem, solver = small().replace(objective=own(branching)), Joint(max_iterations=8)
    assert "as it branches on a value" in str(solver.plan(problem))
    assert_feasible(problem, solver(problem))


def test_an_objective_that_changed_between_calls_is_transcribed_again():
    class Priced(fimtorch.Objective):
        price = 0.0

        def value(self, rates, power, weights):
            return rates.sum((1, 2)) - self.price * power.sum(1)

    problem = small().replace(objective=Priced())
    free = Joint()(problem)
    problem.objective.price = 20.0
    priced = Joint()(problem)
    assert priced.W.norm() < 0.7 * free.W.norm()
    torch.testing.assert_close(priced.value, problem.value(priced.W, priced.theta, priced.d))


@pytest.mark.parametrize(
    "function",
    [lambda x: x - x.mean(0), lambda x: x * torch.rand_like(x), lambda x: torch.tensor(np.sin(x.numpy()))],
)
def test_what_is_no_formula_of_one_drop_is_not_transcribed(function):
    with pytest.raises(NoFormulaError):
        transcribe(lambda x: [function(x).sum(1)], [torch.rand(4, 3, dtype=torch.float64)])


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": [fimtorch.MinRate(1), fimtorch.AntennaPower(25)]},
        {"objective": fimtorch.Secrecy(), "role": ["user", "eavesdropper"]},
        {"objective": fimtorch.EnergyEfficiency()},
    ],
)
def test_a_transcribed_lagrangian_climbs_as_autograd_does(changes, monkeypatch):
    problem, solver, programs = small().replace(**changes), Joint(precision="double", max_iterations=8), []
    program_of = lagrangian.program_of
    monkeypatch.setattr(lagrangian, "program_of", lambda *x: programs.append(program_of(*x)) or programs[-1])
    transcribed = solver(problem)
    assert programs
    assert None not in programs
    monkeypatch.setattr(lagrangian, "program_of", lambda *_: None)
    torch.testing.assert_close(transcribed.value, solver(problem).value, rtol=1e-5, atol=0)


UNARY = [
    *(torch.abs, torch.sqrt, torch.log1p, torch.tanh, torch.relu, torch.sigmoid, torch.square, torch.neg),
    *(torch.sign, torch.floor, torch.round, torch.log, torch.reciprocal, torch.expm1),
    lambda x: x**0,
    lambda x: x**1.5,
    lambda x: (-x).exp(),
    lambda x: x.clamp(0.5, 9),
    lambda x: x.cumsum(1),
    lambda x: x.softmax(1),
    lambda x: x.sort(1).values,
    lambda x: ((x > 1) + (x > 2)).double(),
    lambda x: torch.tensor(x.tolist(), dtype=x.dtype),
    lambda x: torch.from_numpy(x.detach().numpy()),
    lambda x: x if x.max() < 30 else -x,
    lambda x: x - x.mean(0),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.div, torch.minimum, torch.maximum, torch.pow, torch.logaddexp),
    lambda a, b: torch.where(a > b, a, -b),
    lambda a, b: a * (b != 0),
]


def random_formula(rng, depth):
    if depth == 0:
        which = rng.integers(2)
        return lambda *inputs: inputs[which]
    first, second = (random_formula(rng, depth - 1) for _ in range(2))
    unary, binary = UNARY[rng.integers(len(UNARY))], BINARY[rng.integers(len(BINARY))]
    if rng.random() < 0.5:
        return lambda *inputs: unary(first(*inputs))
    return lambda *inputs: binary(first(*inputs), second(*inputs))


@pytest.mark.slow
def test_a_random_formula_agrees_with_torch_or_falls_back():
    """The inputs that it is checked on are not those that it was transcribed on."""
    rng, compiled = np.random.default_rng(0), 0
    for _ in range(300):
        formula = random_formula(rng, 3)
        objective = own(
            lambda rates, _, weights, f=formula: f(rates.flatten(1), weights.flatten(1) - 1).sum(1)
        )
        problem = small(1).replace(objective=objective)
        try:
            program = value_program(problem)
        except NoFormulaError:
            continue
        inputs = torch.from_numpy(rng.choice([0, 0, 1, 1e-3, 0.7, 2.5, 11, 45], (40, 10)))
        rates, power, weights = inputs.split([4, 2, 4], 1)
        expected = objective.value(rates.view(-1, 2, 2), power, weights.view(-1, 2, 2)).numpy()
        known = ~np.isnan(expected)
        np.testing.assert_allclose(program(inputs.numpy().T)[0][known], expected[known], rtol=1e-7, atol=1e-7)
        compiled += 1
    assert compiled > 50


def test_drops_on_which_a_program_differs_from_torch_pass_to_torch(monkeypatch):
    problem, other = (small().replace(objective=own(x)) for x in (efficiency, VALUES["slices"]))
    wrong = value_program(other)
    for module in ("algorithms.formula.objectives", "kernels.engine"):
        monkeypatch.setattr(f"fimtorch.{module}.value_program", lambda _: wrong)
    ours, torchs = (Joint(engine=x, max_iterations=12)(problem) for x in ("auto", "torch"))
    torch.testing.assert_close(ours.value, torchs.value)
