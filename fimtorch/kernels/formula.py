"""Run a `Program`, and find its derivatives in reverse. The values may be single numbers or packs."""

import math

from fimtorch.algorithms.formula.program import (
    ADD,
    DIVIDE,
    EXP,
    LESS,
    LOG,
    LOG1P,
    MULTIPLY,
    SELECT,
    SQRT,
    SUBTRACT,
    Program,
)
from fimtorch.kernels.language.arrays import Array, Lanes
from fimtorch.kernels.language.functions import absolute, clamp, exp, log, log1p, sqrt, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, given, setting


class Formula(Struct):
    inputs = given(int)
    constants = given(float)
    steps = given(int, "4")
    outputs = given(int)
    input_count = setting(int)
    first_step = setting(int)
    length = setting(int)


def give_program(formula: Formula, program: Program) -> None:
    formula.give_flat(inputs=program.inputs, constants=program.constants, outputs=program.outputs)
    formula.give(len(program.steps), {"steps": program.steps})
    formula.set(
        input_count=len(program.inputs), first_step=len(program) - len(program.steps), length=len(program)
    )


@inline
def lay_constants(f: Formula, x: Array) -> None:
    for i in range(f.input_count, f.first_step):
        x[i] = f.constants[i - f.input_count]


@inline
def logarithm(a: Lanes, usual: Lanes) -> Lanes:
    """Return the `usual` logarithm of `a`, corrected where `a` is next to 0, negative or infinite."""
    return where(a > 1e-300, where(a < math.inf, usual, a), where(a >= 0, -math.inf, usual * math.nan))


@kernel
def run(f: Formula, x: Array) -> None:
    """Run the program's steps in `x`, which holds the inputs and the constants already."""
    for i in range(f.first_step, f.length):
        step = f.steps[i - f.first_step]
        operation = step[0]
        a, b = x[step[1]], x[step[2]]
        if operation == ADD:
            a = a + b
        elif operation == MULTIPLY:
            a = a * b
        elif operation == SUBTRACT:
            a = a - b
        elif operation == DIVIDE:
            a = a / b
        elif operation == LESS:
            a = where(a < b, 1.0, x.zero)
        elif operation == SELECT:
            a = where(absolute(a) > 0, b, x[step[3]])
        elif operation == EXP:
            a = where(a < -700, 0.0, where(a > 700, math.inf, exp(clamp(a, -700.0, 700.0))))
        elif operation == LOG:
            a = logarithm(a, log(a))
        elif operation == LOG1P:
            a = logarithm(1 + a, log1p(a))
        elif operation == SQRT:
            a = sqrt(a)
        x[i] = a


@kernel
def run_back(f: Formula, x: Array, by: Array) -> None:
    """Carry the derivatives that `by` holds of the outputs, with 0 elsewhere, back to the inputs."""
    for back in range(f.length - f.first_step):
        i = f.length - 1 - back
        step = f.steps[i - f.first_step]
        g = by[i]
        operation = step[0]
        first, second = step[1], step[2]
        to_first = to_second = x.zero
        if operation == ADD:
            to_first = to_second = g
        elif operation == MULTIPLY:
            to_first, to_second = g * x[second], g * x[first]
        elif operation == SUBTRACT:
            to_first, to_second = g, -g
        elif operation == DIVIDE:
            to_first = g / x[second]
            to_second = -to_first * x[i]
        elif operation == SELECT:
            to_second = where(absolute(x[first]) > 0, g, 0.0)
            by[step[3]] += g - to_second
        elif operation == EXP:
            to_first = g * x[i]
        elif operation == LOG:
            to_first = g / x[first]
        elif operation == LOG1P:
            to_first = g / (1 + x[first])
        elif operation == SQRT:
            to_first = g / (2 * x[i])
        by[first] += where(absolute(g) > 0, to_first, 0.0)  # a branch that was not taken may be infinite
        by[second] += where(absolute(g) > 0, to_second, 0.0)


@inline
def finite(x: Lanes) -> Lanes:
    return where(absolute(x) < math.inf, x, 0.0)
