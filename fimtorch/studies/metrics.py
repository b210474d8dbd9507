"""From a study's results to the rows of its table."""

from collections.abc import Iterator

import numpy as np

from fimtorch.model import draws
from fimtorch.studies.results import Result
from fimtorch.studies.statistics import Estimate, mean_of, paired_gain, ratio_of
from fimtorch.studies.study import Point, Study
from fimtorch.studies.table import METRICS, Row

MAP_BINS = 24  # across the longer side
EDGE_METRES = 75.0  # the paper's edge users are at least this far from their base station
Measure = tuple[str, float | None, float | None, Estimate]


def tabulate(study: Study, results: list[tuple[Point, Result]]) -> list[Row]:
    """Every point's mean WSR, gain, iterations and time, and what the study's plots need besides."""
    baselines = {str(point.value): result for point, result in results if point.curve.label == study.baseline}
    rows = []
    for point, result in results:
        number = isinstance(point.value, int | float) and not isinstance(point.value, bool)
        value = point.value if number else "" if study.key is None else str(point.value)
        for metric, x, y, estimate in _measures(study, point, result, baselines.get(str(point.value))):
            plot = next((plot for plot in METRICS[metric] if plot in study.plots), "")
            rows.append(
                Row(plot, metric, point.curve.label, point.curve.scheme, study.label, value, x, y, *estimate)
            )
    order = [*study.plots, ""]
    return sorted(rows, key=lambda row: order.index(row.plot))


def _measures(study: Study, point: Point, result: Result, baseline: Result | None) -> Iterator[Measure]:
    count = len(result.wsr)
    if point.run.settings["single_element"]:
        ny = point.run.sample.channel.grid[0]
        yield from (
            ("element_wsr", n % ny, n // ny, mean_of(result.wsr[n : n + 1])) for n in range(count - 2)
        )
        yield "no_element_wsr", None, None, mean_of(result.wsr[-2:-1])
        yield "all_elements_wsr", None, None, mean_of(result.wsr[-1:])
        return
    yield "wsr", None, None, mean_of(result.wsr)
    yield "iterations", None, None, mean_of(result.arrays["iterations"])
    yield (
        "converged_percent",
        None,
        None,
        Estimate(100 * float(result.arrays["converged"].mean()), None, None, count),
    )
    yield "ms_per_drop", None, None, Estimate(1e3 * result.seconds / count, None, None, count)
    if (
        baseline is not None
        and len(baseline.wsr) == count
        and (gain := paired_gain(result.wsr, baseline.wsr))
    ):
        yield "gain_percent", None, None, gain
    if point.run.history:
        for iteration, estimate in enumerate(result.convergence()):
            yield "wsr_at_iteration", iteration, None, estimate
    if "rate_map" in study.plots:
        yield from _rate_map(point, result)


def _rate_map(point: Point, result: Result) -> Iterator[Measure]:
    """The mean rate of the users in each square. Users of one drop count as one sample."""
    source, rates = point.run.source, result.arrays["rates"]
    places = source.scenario.user_positions(draws.drop_keys(len(source), source.seed)).numpy()
    side = float(f"{max(np.ptp(places[..., :2], axis=(0, 1, 2)).max() / MAP_BINS, 1e-3):.1g}")
    squares = np.floor(places[..., :2] / side)

    def mean_rate(chosen: np.ndarray) -> Estimate:
        users = chosen.sum((1, 2))
        return ratio_of((rates * chosen).sum((1, 2))[users > 0], users[users > 0])

    for square in np.unique(squares.reshape(-1, 2), axis=0):
        x, y = ((square + 0.5) * side).tolist()
        yield "user_rate", x, y, mean_rate((squares == square).all(-1))
    edge = np.linalg.norm(places - np.asarray(source.scenario.stations)[:, None], axis=-1) >= EDGE_METRES
    if edge.any():
        yield "edge_user_rate", None, None, mean_rate(edge)
