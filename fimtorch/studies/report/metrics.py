"""From a study's results to the rows of its table."""

from collections.abc import Iterator

import numpy as np

from fimtorch.model import draws
from fimtorch.model.solution import Solution
from fimtorch.solvers.schemes import ALL_SCHEMES
from fimtorch.studies.report.pictures import beam_pattern, rate_cdf, surface_of
from fimtorch.studies.report.table import METRICS, Row
from fimtorch.studies.running.quality import Finding
from fimtorch.studies.running.results import Result
from fimtorch.studies.statistics import Estimate, axis_label, mean_of, ratio_of
from fimtorch.studies.study import Point, Study

MAP_BINS = 24  # across the longer side
EDGE_METRES = 75.0  # the paper's edge users are at least this far from their base station
DESIGN_PLOTS = ("beam_pattern", "surface", "surface_3d")  # they show the first drop's design
Measure = tuple[str, float | None, float | None, Estimate]


def tabulate(study: Study, findings: list[tuple[Point, Finding]], designs: dict[str, Solution]) -> list[Row]:
    """Every point's mean objective, gain, iterations and time, and what the study's plots need besides."""
    baselines = {str(point.value): x for point, x in findings if point.curve.label == study.baseline}
    rows = []
    for point, finding in findings:
        number = isinstance(point.value, int | float) and not isinstance(point.value, bool)
        value = (
            point.value
            if number and np.isfinite(point.value)
            else ""
            if point.value is None and not any(study.steps)
            else str(point.value)
        )
        objective = point.run.sample.objective
        axes = dict.fromkeys(
            ("wsr", "value", "wsr_at_iteration", "value_at_iteration"), axis_label(objective)
        )
        axes |= {
            "gain_percent": f"Gain over {study.baseline} (%)",
            "gain_db": f"Power saved over {study.baseline} (dB)",
        }
        measures = [*_measures(study, point, finding, baselines.get(str(point.value)))]
        measures += _design(study, point, designs[point.name]) if point.name in designs else []
        for metric, x, y, estimate in measures:
            plots = [plot for plot in METRICS[metric] if plot in study.plots]
            plots = [] if metric == "wsr" and objective.method != "weights" else plots
            for plot in plots or [""]:
                axis = axes.get(metric, "") if plot else ""
                rows.append(
                    Row(
                        plot,
                        metric,
                        point.curve.label,
                        point.curve.scheme,
                        study.label,
                        value,
                        x,
                        y,
                        *estimate,
                        axis,
                    )
                )
    order = [*study.plots, ""]
    return sorted(rows, key=lambda row: order.index(row.plot))


def _exactly(number: float, drops: int) -> Estimate:
    return Estimate(float(number), None, None, drops)


def _measures(study: Study, point: Point, finding: Finding, baseline: Finding | None) -> Iterator[Measure]:
    result, objective, count = finding.result, point.run.sample.objective, len(finding.result)
    if point.run.settings["single_element"]:
        ny = point.run.sample.channel.grid[0]
        yield from (
            ("element_wsr", n % ny, n // ny, mean_of(result.wsr[n : n + 1])) for n in range(count - 2)
        )
        yield "no_element_wsr", None, None, mean_of(result.wsr[-2:-1])
        yield "all_elements_wsr", None, None, mean_of(result.wsr[-1:])
        return
    name = "wsr" if objective.method == "weights" else "value"
    paired = (
        baseline and len(baseline.result) == count and type(baseline.run.sample.objective) is type(objective)
    )
    estimates = {
        "wsr": mean_of(result.wsr[result.feasible]) if result.feasible.any() else None,
        name: result.mean(objective),
        "iterations": mean_of(result.arrays["iterations"]),
        "converged_percent": _exactly(100 * result.arrays["converged"].mean(), count),
        "ms_per_drop": _exactly(1e3 * result.seconds / count, count),
        "gain_percent" if objective.budgeted else "gain_db": result.gain_over(baseline.result, objective)
        if baseline and paired
        else None,
        "infeasible": None if objective.budgeted else _exactly((~result.feasible).sum(), count),
        "ratio_to_joint": finding.ratio,
    }
    yield from ((metric, None, None, estimate) for metric, estimate in estimates.items() if estimate)
    if point.run.history:
        yield from (
            (f"{name}_at_iteration", i, None, estimate) for i, estimate in enumerate(result.convergence())
        )
    if "rate_map" in study.plots:
        yield from _rate_map(point, result)
    if "rate_cdf" in study.plots and point.value in study.convergence_at and result.feasible.any():
        for rate, fraction in zip(*rate_cdf(result.arrays["rates"][result.feasible]), strict=True):
            yield "rate_cdf", float(rate), None, _exactly(fraction, int(result.feasible.sum()))


def _design(study: Study, point: Point, solution: Solution) -> Iterator[Measure]:
    problem, scheme = point.run.sample, ALL_SCHEMES[point.curve.scheme]
    if "beam_pattern" in study.plots and scheme.phases != "off":
        for azimuth, power in zip(*beam_pattern(problem, solution), strict=True):
            yield "reflected_db", float(azimuth), None, _exactly(power, 1)
    if {"surface", "surface_3d"} & set(study.plots) and scheme.shape != "flat":
        for (iz, iy), d in np.ndenumerate(surface_of(problem, solution)):
            yield "displacement", iy, iz, _exactly(d, 1)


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
