"""The objective of a drop: the sum rate, or any other in the variant `AnyGoal`."""

import math

import numpy as np

from fimtorch.algorithms.beams.rule import LINEAR_ABOVE
from fimtorch.algorithms.formula import Program
from fimtorch.kernels.formula import Formula, finite, give_program, lay_constants, run, run_back
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.functions import absolute, floor, sqrt, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, array, given, narrow, part, setting, variable
from fimtorch.kernels.rows import fill_row, squared_norm
from fimtorch.model.objectives import TARGET_SLACK, MinPower, Objective

RULES = ("weighted", "smooth", "balanced", "targeted")
WEIGHTED, SMOOTH, BALANCED, TARGETED = range(len(RULES))  # from `BALANCED` on, the rule sets the powers


class Goal(Struct):
    """The sum rate, whose score and value are both the WSR in `wsr_unit`."""

    rule = setting(int)
    serves_everyone = setting(bool)
    spent = array(float, "L")  # in units
    by_rate = narrow(float, "UB")  # the value's derivatives, from `differentiate_value`
    by_spent = array(float, "L")

    def give_objective(self, objective: Objective, program: Program | None) -> None:
        assert objective.is_sum_rate, "any other objective needs the variant AnyGoal"

    @inline
    def begin(self, weights: Array, power: Array, typical_rate: float) -> None:
        """Prepare for a drop. The system's weights are all that the sum rate needs."""

    @inline
    def score(self, wsr: float, rates: Array, beams: Array) -> float:
        return wsr

    @inline
    def value(self, wsr: float, rates: Array, beams: Array, wsr_unit: float) -> float:
        """Return the objective in units of `wsr_unit`."""
        return wsr


class AnyGoal(Goal):
    """An objective with any `BeamRule`, and with its `value` as a formula."""

    sinr = setting(float)  # the target
    least_rate = setting(float)  # that meets it
    formula = part(Formula)
    numbers = given(float)
    derivatives = given(float)
    power = array(float, "L")  # watts per unit
    typical = variable(float)
    arguments = array(float, "3 U")  # the rates, the watts and the weights, in a row

    def give_objective(self, objective: Objective, program: Program | None) -> None:
        sinr = objective.sinr if isinstance(objective, MinPower) else 0.0
        self.set(rule=RULES.index(objective.rule), serves_everyone=objective.serves_everyone)
        self.set(sinr=sinr, least_rate=(1 - TARGET_SLACK) * math.log2(1 + sinr))
        if program is not None:
            give_program(self.formula, program)
            self.give_flat(numbers=np.zeros(len(program)), derivatives=np.zeros(len(program)))

    @inline
    def begin(self, weights: Array, power: Array, typical_rate: float) -> None:
        if self.rule != WEIGHTED:
            _begin(self, weights, power, typical_rate)

    @inline
    def score(self, wsr: float, rates: Array, beams: Array) -> float:
        if self.rule == WEIGHTED:
            return wsr
        value = _value_of_beams(self, rates, beams)
        return value if self.rule == TARGETED else positive_score(self, value)[0]

    @inline
    def value(self, wsr: float, rates: Array, beams: Array, wsr_unit: float) -> float:
        return wsr if self.rule == WEIGHTED else _value_of_beams(self, rates, beams) / wsr_unit


@kernel
def _begin(g: AnyGoal, weights: Array, power: Array, typical_rate: float) -> None:
    for u in range(g.U):
        g.arguments[0, g.U + g.L + u] = weights[u]
        g.by_rate.at[u] = typical_rate
    for b in range(g.L):
        g.power[b] = power[b]
        g.spent[b], g.by_spent[b] = 1.0, 0.0
    if g.rule != TARGETED:
        lay_constants(g.formula, g.numbers)
        size = absolute(value_of(g, g.by_rate))
        g.typical = size if size > 0 else 1.0


@kernel
def value_of(g: AnyGoal, rates: Array) -> float:
    """Return the objective at these rates and the powers `g.spent`."""
    f = g.formula
    for u in range(g.U):
        g.arguments[0, u] = rates.at[u]
    for b in range(g.L):
        g.arguments[0, g.U + b] = g.spent[b] * g.power[b]
    for i in range(f.input_count):
        g.numbers[i] = g.arguments[0, f.inputs[i]]
    run(f, g.numbers)
    return g.numbers[f.outputs[0]]


@kernel
def differentiate_value(g: AnyGoal, factor: float) -> None:
    """Fill `by_rate` and `by_spent`, for `factor` times the last `value_of`."""
    f = g.formula
    fill_row(g.derivatives, f.length, 0.0)
    fill_row(g.by_rate, g.UB, 0.0)
    g.derivatives[f.outputs[0]] = factor
    run_back(f, g.numbers, g.derivatives)
    for i in range(f.input_count):
        place = f.inputs[i]
        by = finite(g.derivatives[i])
        if place < g.U:
            g.by_rate.at[place] = by
        elif place < g.U + g.L:
            g.by_spent[place - g.U] = by * g.power[place - g.U]


@inline
def positive_score(g: AnyGoal, value: float) -> tuple[float, float]:
    """Return the score of a value, and its derivative."""
    x = value / g.typical
    if g.serves_everyone:
        return where(x > 0, x, 0.0), 1 / g.typical
    root = sqrt(x * x + LINEAR_ABOVE * LINEAR_ABOVE)
    score = (x + root if x > 0 else LINEAR_ABOVE * LINEAR_ABOVE / (root - x)) / 2
    return where(score > 0, score, 0.0), score / (root * g.typical)


@kernel
def _value_of_beams(g: AnyGoal, rates: Array, beams: Array) -> float:
    """Return the objective. Under targets, return the inverse power in units if they are met, else 0."""
    spent = 0.0
    for b in range(g.L):
        g.spent[b] = squared_norm(beams[b * g.K], g.K * g.MB)
        spent += g.spent[b]
    if g.rule != TARGETED:
        return value_of(g, rates)
    for u in range(g.U):
        if rates.at[u] < g.least_rate and after(g.arguments[0], g.U + g.L)[u] > 0:
            return 0.0
    return g.L / floor(spent)
