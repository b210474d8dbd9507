"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import TypeVar

import fimtorch
from benchmarks import baseline

Result = TypeVar("Result")


def timed(function: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def fastest(function: Callable[[], Result], runs: int = 3) -> tuple[Result, float]:
    """The quickest of some runs, so that neither compiling nor a busy moment counts."""
    return min((timed(function) for _ in range(runs)), key=lambda run: run[1])


def baseline_seconds_per_drop(problem: fimtorch.Problem) -> float:
    """Its matrices are too small for NumPy to use a second core."""
    drops = baseline.drops_of(problem)
    return timed(lambda: [baseline.solve(drop) for drop in drops])[1] / len(drops)
