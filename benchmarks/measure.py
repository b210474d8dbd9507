"""What the benchmarks share."""

import statistics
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


class Yardstick:
    """The baseline on `paper`. A shared machine's speed drifts, so a few of its drops precede each timing."""

    def __init__(self) -> None:
        problem = fimtorch.Scenario().draw(128, seed=1)
        self.few, parts = problem[:6], [problem[first : first + 16] for first in range(0, 128, 16)]
        self.scale = statistics.mean(
            baseline_seconds_per_drop(part) / baseline_seconds_per_drop(self.few) for part in parts
        )

    def times(self, function: Callable[[], Result], drops: int, runs: int = 3) -> tuple[Result, float]:
        """The result, and the median of its speed per drop over the baseline's."""
        ratios = []
        for _ in range(runs):
            reference = self.scale * baseline_seconds_per_drop(self.few)
            result, seconds = timed(function)
            ratios.append(reference * drops / seconds)
        return result, statistics.median(ratios)
