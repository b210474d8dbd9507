"""Straight-line programs over real numbers, and how they are written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

ADD, SUBTRACT, MULTIPLY, DIVIDE, EXP, LOG, LOG1P, SQRT, LESS, SELECT, HOLD, CONSTANT, INPUT = range(13)
MEANING: dict[int, Callable[..., Any]] = {
    ADD: np.add,
    SUBTRACT: np.subtract,
    MULTIPLY: np.multiply,
    DIVIDE: np.divide,
    EXP: np.exp,
    LOG: np.log,
    LOG1P: np.log1p,
    SQRT: np.sqrt,
    LESS: lambda a, b: 1.0 * (a < b),
    SELECT: lambda condition, a, b: np.where(condition != 0, a, b),
    HOLD: lambda a: a,  # with no derivative
}
MOST_STEPS = 50_000


class NoFormulaError(Exception):
    """The function does something that a program cannot. The message says what."""


@dataclass(frozen=True)
class Program:
    """A list of scalar operations, with no branch or loop.

    Its numbers are the inputs that it reads, then the constants, then one for each step.
    """

    inputs: NDArray[np.int64]  # their places among all that the function was given
    constants: NDArray[np.float64]
    steps: NDArray[np.int64]  # [steps, 4]: an operation, and the numbers that it takes
    outputs: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.inputs) + len(self.constants) + len(self.steps)

    def __call__(self, given: NDArray[np.float64]) -> NDArray[np.float64]:
        """Evaluate the program in NumPy, from inputs [inputs, B] to outputs [outputs, B]."""
        numbers = [*given[self.inputs], *(np.full(given.shape[1], x) for x in self.constants)]
        with np.errstate(all="ignore"):
            for operation, *taken in self.steps.tolist():
                count = 3 if operation == SELECT else 2 if operation in (*range(EXP), LESS) else 1
                numbers.append(MEANING[operation](*(numbers[i] for i in taken[:count])))
        return np.array([numbers[i] for i in self.outputs])


class Writer:
    """Hands out a `Number` for each operation, and the same one for the same operation."""

    def __init__(self) -> None:
        self.numbers: list[Number] = []
        self._known: dict[tuple[Any, ...], Number] = {}

    def number(self, operation: int, *taken: Any) -> "Number":
        key = operation, *(x.place if isinstance(x, Number) else repr(x) for x in taken)
        if key not in self._known:
            if len(self.numbers) > MOST_STEPS:
                raise NoFormulaError(f"it takes more than {MOST_STEPS:,} operations")
            self._known[key] = Number(self, len(self.numbers), operation, taken)
            self.numbers.append(self._known[key])
        return self._known[key]

    def step(self, operation: int, *given: Any) -> "Number":
        """Return the result of an operation. A result that is known beforehand adds no step."""
        taken = [x if isinstance(x, Number) else self.number(CONSTANT, float(x)) for x in given]
        values = [x.taken[0] if x.operation == CONSTANT else None for x in taken]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(CONSTANT, float(MEANING[operation](*values)))
        if operation == SELECT and values[0] is not None:
            return taken[1 if values[0] else 2]
        if (operation == MULTIPLY and 0 in values) or (operation == SUBTRACT and taken[0] is taken[1]):
            return self.number(CONSTANT, 0.0)
        neutral = {ADD: 0, SUBTRACT: 0, MULTIPLY: 1, DIVIDE: 1}.get(operation, math.nan)
        if values[-1] == neutral or (values[0] == neutral and operation in (ADD, MULTIPLY)):
            return taken[values[-1] != neutral]
        return self.number(operation, *taken)

    def program(self, outputs: Sequence["Number"]) -> Program:
        """Return the program of these outputs, without the steps that they do not need."""
        needed = {x.place for x in outputs}
        for x in reversed(self.numbers):
            if x.place in needed and x.operation < CONSTANT:
                needed.update(taken.place for taken in x.taken)
        used = [x for x in self.numbers if x.place in needed]
        inputs, constants, steps = (
            [x for x in used if max(x.operation, HOLD) == kind] for kind in (INPUT, CONSTANT, HOLD)
        )
        places = {x.place: i for i, x in enumerate([*inputs, *constants, *steps])}
        rows = [
            [x.operation, *(places[taken.place] for taken in (*x.taken, *x.taken * 2)[:3])] for x in steps
        ]
        return Program(
            np.array([x.taken[0] for x in inputs], np.int64),
            np.array([x.taken[0] for x in constants], np.float64),
            np.array(rows, np.int64).reshape(-1, 4),
            np.array([places[x.place] for x in outputs], np.int64),
        )


def _operator(operation: int, flipped: bool = False) -> Callable[..., "Number"]:
    def method(self: "Number", *others: Any) -> "Number":
        return self.writer.step(operation, *((*others, self) if flipped else (self, *others)))

    return method


@dataclass(frozen=True, eq=False)
class Number:
    """A symbolic real number, whose operations a `Writer` records. A truth value is 1 or 0."""

    writer: Writer
    place: int
    operation: int
    taken: tuple[Any, ...]

    __add__ = __radd__ = _operator(ADD)
    __mul__ = __rmul__ = _operator(MULTIPLY)
    __sub__, __rsub__ = _operator(SUBTRACT), _operator(SUBTRACT, flipped=True)
    __truediv__, __rtruediv__ = _operator(DIVIDE), _operator(DIVIDE, flipped=True)
    __lt__, __gt__ = _operator(LESS), _operator(LESS, flipped=True)
    exp, log, log1p, sqrt, select, held = map(_operator, (EXP, LOG, LOG1P, SQRT, SELECT, HOLD))

    def __bool__(self) -> bool:
        raise NoFormulaError("it branches on a value")
