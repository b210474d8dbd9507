"""The rows of a study's table, from its results."""

from collections.abc import Iterator

import numpy as np

from fimtorch.model import draws
from fimtorch.model.axes import SPACING
from fimtorch.model.objectives import SumRate
from fimtorch.model.pattern import Pattern
from fimtorch.model.roles import Role
from fimtorch.model.schemes import ALL_SCHEMES
from fimtorch.model.solution import Solution, Stop
from fimtorch.studies.own_metrics import measure
from fimtorch.studies.report.pictures import beam_map, beam_pattern, rate_cdf, receivers_of, surface_of
from fimtorch.studies.report.table import METRICS, Row
from fimtorch.studies.running.quality import Finding
from fimtorch.studies.running.results import Result
from fimtorch.studies.statistics import Estimate, Scale, mean_of, ratio_of, scale_of
from fimtorch.studies.study import Point, Study, panel_of

MAP_BINS = 24  # across the longer side
EDGE_METRES = 75.0  # the paper's edge users are at least this far from their base station
DESIGN_PLOTS = ("beam_pattern", "beam_map", "surface", "surface_3d")  # they show the first drop's design
Measure = tuple[str, float | None, float | None, Estimate]


def tabulate(study: Study, findings: list[tuple[Point, Finding]], designs: dict[str, Solution]) -> list[Row]:
    """Return the rows of a study's table.

    They hold every point's mean objective, gain, iterations and time, and what the plots need besides.
    """
    baselines = study.baselines([point.curve for point, _ in findings if point.value == study.values[0]])
    named = set(baselines.values())
    over = named.pop() if len(named) == 1 else "its baseline"  # one label, so that the gains share a panel
    found = {(point.curve.label, str(point.value)): x for point, x in findings}
    rows: list[tuple[str, Row]] = []  # with the name of the panel in `study.plots`
    for point, finding in findings:
        value = _on_axis(study, point.value)
        scale = point.run.scale
        axes = _axes(scale, over)
        baseline = found.get((baselines.get(point.curve.label, ""), str(point.value)))
        measures = [*_measures(study, point, finding, baseline)]
        measures += _design(study, point, designs[point.name]) if point.name in designs else []
        place = point.curve.label, point.curve.scheme, study.label, value
        for metric, x, y, estimate in measures:
            plots = [plot for plot in METRICS[metric] if plot in study.plots]
            plots = [] if metric == "wsr" != scale.metric else plots
            if plots == ["gain"] and baseline is finding and over != point.curve.label:
                plots = []  # a figure could not tell these zeros from a result
            rows += [
                (plot, Row(plot, metric, *place, x, y, *estimate, axes.get(metric, "") if plot else ""))
                for plot in plots or [""]
            ]
        rows += _own_rows(study, point, finding.result, place) if finding.result.feasible.any() else []
    rows += _given_rows(study, [point for point, _ in findings], over)
    order = [*study.plots, ""]
    return [row for _, row in sorted(rows, key=lambda x: order.index(x[0]))]


def _axes(scale: Scale, baseline: str) -> dict[str, str]:
    """Return, by metric, the labels of the vertical axes that depend on the objective."""
    axes = dict.fromkeys(("wsr", "value", "wsr_at_iteration", "value_at_iteration"), scale.axis)
    axes[f"gain_{scale.gain_key}"] = scale.gain_label.format(baseline)
    axes["net_rate"] = "WSR net of pilots, estimated (bit/s/Hz)" * scale.estimated
    return axes


def _given_rows(study: Study, points: list[Point], baseline: str) -> Iterator[tuple[str, Row]]:
    """Yield the rows of the curves of plain numbers. They share the axis of the first solved curve."""
    for curve in study.given:
        for value, number in curve.points:
            scale = next((x for x in points if x.value == value), points[0]).run.scale
            if curve.plot in study.metrics:
                plot = "metric"
                metric = curve.plot
                axis = scale_of(study.metrics[metric], scale.estimated).axis
            else:
                plot = curve.plot
                usual = next(name for name, plots in METRICS.items() if plot in plots)
                metric = {"wsr": scale.metric, "gain": f"gain_{scale.gain_key}"}.get(plot, usual)
                axis = _axes(scale, baseline).get(metric, "")
            place = curve.label, "", study.label, _on_axis(study, value)
            yield curve.plot, Row(plot, metric, *place, None, None, *_without_interval(number, 0), axis)


def _own_rows(
    study: Study, point: Point, result: Result, place: tuple[str, str, str, float | str]
) -> Iterator[tuple[str, Row]]:
    """Yield the rows of the study's own metrics and trade-offs, averaged over the feasible drops."""
    estimated = point.run.scale.estimated
    values = {
        "value": (point.run.scale, result.arrays["value"]),
        "wsr": (scale_of(SumRate(), estimated), result.wsr),
    }
    values |= {
        name: (scale_of(x, estimated), measure(x, point.run.source, result.solution()))
        for name, x in study.metrics.items()
    }
    counted = {name: x[result.feasible & np.isfinite(x)] for name, (_, x) in values.items()}
    means = {
        name: (mean_of(scale.shown(counted[name])), scale.axis)
        for name, (scale, _) in values.items()
        if len(counted[name])
    }
    for name in (name for name in study.metrics if name in means):
        mean, axis = means[name]
        shown = name in study.plots
        yield name * shown, Row("metric" * shown, name, *place, None, None, *mean, axis)
    for x, y in (pair for pair in study.trade_offs if means.keys() >= set(pair)):
        yield (
            panel_of((x, y)),
            Row("trade_off", y, *place, means[x][0].mean, None, *means[y][0], means[y][1], means[x][1]),
        )


def _on_axis(study: Study, value: object) -> float | str:
    if isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value):
        return value
    return "" if value is None and not any(study.steps) else str(value)


def _without_interval(number: float, drops: int) -> Estimate:
    return Estimate(float(number), None, None, drops)


def _measures(study: Study, point: Point, finding: Finding, baseline: Finding | None) -> Iterator[Measure]:
    result = finding.result
    scale = point.run.scale
    count = len(finding.result)
    if point.run.settings["single_element"]:
        ny = point.run.sample.channel.grid[0]
        yield from (
            ("element_wsr", n % ny, n // ny, mean_of(result.wsr[n : n + 1])) for n in range(count - 2)
        )
        yield "no_element_wsr", None, None, mean_of(result.wsr[-2:-1])
        yield "all_elements_wsr", None, None, mean_of(result.wsr[-1:])
        return
    name = scale.metric
    alike = baseline and baseline.run.scale.quantity == scale.quantity
    paired = baseline.result if baseline and alike and len(baseline.result) == count else None
    missed = (result.arrays["stop"] >= Stop.MISSED_ON_TRUTH).sum()
    estimates = {
        "wsr": mean_of(result.wsr[result.feasible]) if result.feasible.any() else None,
        name: result.mean(scale),
        "iterations": mean_of(result.arrays["iterations"]),
        "converged_percent": _without_interval(100 * result.arrays["converged"].mean(), count),
        "ms_per_drop": _without_interval(1e3 * result.seconds / count, count),
        f"gain_{scale.gain_key}": result.gain_over(paired, scale) if paired else None,
        "infeasible": _without_interval(missed, count)
        if missed or point.run.sample.has_constraints
        else None,
        "outage_percent": result.outage() if point.run.has_outage else None,
        "ratio_to_joint": finding.ratio,
        "net_rate": finding.net_rate,
        **{f"{name}_db": x for name, x in result.errors_db().items()},
    }
    yield from ((metric, None, None, estimate) for metric, estimate in estimates.items() if estimate)
    if point.run.history:
        yield from (
            (f"{name}_at_iteration", i, None, estimate) for i, estimate in enumerate(result.convergence())
        )
    if "rate_map" in study.plots:
        yield from _rate_map(point, result)
    if "rate_cdf" in study.plots and point.value in study.convergence_at and result.feasible.any():
        for rate, fraction in zip(
            *rate_cdf(result.arrays["rates"][result.feasible][:, point.run.sample.roles.is_user().numpy()]),
            strict=True,
        ):
            yield "rate_cdf", float(rate), None, _without_interval(fraction, int(result.feasible.sum()))


def _design(study: Study, point: Point, solution: Solution) -> Iterator[Measure]:
    problem = point.run.sample
    scheme = ALL_SCHEMES[point.curve.scheme]
    if {"beam_pattern", "beam_map"} & set(study.plots) and scheme.phases != "off":
        pattern = Pattern(problem, solution)
        for number, (azimuth, elevation, role) in enumerate(receivers_of(pattern).tolist()):
            yield (
                f"{Role(int(role)).name.lower()}_direction",
                azimuth,
                elevation,
                _without_interval(number, 1),
            )
        if "beam_pattern" in study.plots:
            degrees, power, cut = beam_pattern(pattern)
            yield from (
                ("radiated_dbm", float(x), cut, _without_interval(dbm, 1))
                for x, dbm in zip(degrees, power, strict=True)
            )
        if "beam_map" in study.plots:
            degrees, power = beam_map(pattern)
            for (up, across), dbm in np.ndenumerate(power):
                yield (
                    "radiated_map_dbm",
                    float(degrees[across]),
                    float(degrees[up]),
                    _without_interval(dbm, 1),
                )
    if {"surface", "surface_3d"} & set(study.plots) and scheme.shape != "flat":
        for (iz, iy), d in np.ndenumerate(surface_of(problem, solution)):
            step = problem.channel.element_spacing / SPACING
            yield "displacement", iy * step, iz * step, _without_interval(d, 1)


def _rate_map(point: Point, result: Result) -> Iterator[Measure]:
    """Yield the mean rate of the users in each square. Users of one drop count as one sample."""
    source = point.run.source
    rates = result.arrays["rates"]
    places = source.scenario.user_positions(draws.drop_keys(len(source), source.seed)).numpy()
    side = float(f"{max(np.ptp(places[..., :2], axis=(0, 1, 2)).max() / MAP_BINS, 1e-3):.1g}")
    squares = np.floor(places[..., :2] / side)

    def mean_rate(chosen: np.ndarray) -> Estimate:
        users = chosen.sum((1, 2))
        return ratio_of((rates * chosen).sum((1, 2))[users > 0], users[users > 0])

    is_user = point.run.sample.roles.is_user().numpy()
    for square in np.unique(squares[:, is_user].reshape(-1, 2), axis=0):
        x, y = ((square + 0.5) * side).tolist()
        yield "user_rate", x, y, mean_rate((squares == square).all(-1) & is_user)
    edge = np.linalg.norm(places - np.asarray(source.scenario.stations)[:, None], axis=-1) >= EDGE_METRES
    edge &= is_user
    if edge.any():
        yield "edge_user_rate", None, None, mean_rate(edge)
