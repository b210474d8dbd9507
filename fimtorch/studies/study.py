"""A study: a short YAML file that names a sweep, its curves and what to plot. See docs/studies.md."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fimtorch.errors import InputError, check_choice, check_keys, naming
from fimtorch.files import CONF
from fimtorch.io.text import read_yaml
from fimtorch.model.objectives import Objective
from fimtorch.model.schemes import ALL_SCHEMES, spellings
from fimtorch.studies.config import effects
from fimtorch.studies.config.composition import GROUPS, Settings, flatten, option, options_of, with_changes
from fimtorch.studies.config.settings import is_table, make_source
from fimtorch.studies.own_metrics import check_metric, find_metric
from fimtorch.studies.report.options import FigureOptions
from fimtorch.studies.report.table import METRICS, PLOTS
from fimtorch.studies.running.run import Run

PAPER = tuple(f"fig{number}" for number in range(4, 12))
MAX_POINTS = 10_000
_FILES = ("channels", "theta0", "start", "solver.checkpoint")


@dataclass(frozen=True)
class Curve:
    label: str
    scheme: str
    changes: Settings
    baseline: str | None = None  # in place of the study's


@dataclass(frozen=True)
class Point:
    """One curve at one value of the sweep."""

    name: str
    curve: Curve
    value: object
    run: Run
    rerouted: bool  # whether changes to the scenario went to a file's channels

    @property
    def title(self) -> str:
        return self.curve.label if self.value is None else f"{self.curve.label} at {self.value}"


@dataclass(frozen=True)
class Study:
    name: str
    label: str  # of the sweep's axis
    values: Sequence[object]  # on that axis; one None without a sweep
    steps: list[Settings]  # what each value sets
    changes: Settings
    curves: list[Curve]  # empty: one per scheme of the configuration
    plots: list[str]
    baseline: str | None  # the label or the scheme of the curve that gains refer to; None is the rigid one
    convergence_at: Sequence[object]  # the values that the panels without the sweep on an axis show
    metrics: dict[str, Objective]  # by name: those that are defined or plotted
    trade_offs: list[tuple[str, str]]  # the names on the two axes
    folder: Path | None = None  # of its file
    common_drops: bool = False  # whether every mean is over the drops that are feasible at all points
    further: tuple["Study", ...] = ()  # the same study with each further sweep
    figure: FigureOptions = field(default_factory=FigureOptions)
    generalisation: bool = False  # whether a network's checkpoint adds curves, and any missing sweeps

    @property
    def sweeps(self) -> list["Study"]:
        """One study for each sweep. They share a table and a figure."""
        return [self, *(replace(x, folder=self.folder) for x in self.further)]

    def points(self, settings: Settings, schemes: list[str] | None) -> list[Point]:
        """Return every run of the study, checked. All of them share the seed, and so the drops."""
        options = functools.cache(option)
        points = []
        asked = []

        def changed(*layers: Settings) -> tuple[Settings, Settings, bool]:
            changes = self._beside_file({key: x for layer in layers for key, x in flatten(layer).items()})
            routed = _for_channels(changes, changes.get("channels", settings["channels"]))
            return with_changes(settings, routed, options), routed, routed.keys() != changes.keys()

        with naming(f"study {self.name}"):
            curves = self.curves or [
                _curve(scheme)
                for scheme in schemes or make_source(changed(self.changes, self.steps[0])[0]).schemes()
            ]
            self.figure.check_names([curve.label for curve in curves])
            self.figure.check_text([self.label, *self.values, *(x.label for x in curves), *self.metrics])
            baselines = self.baselines(curves)
            for curve in (x for x in curves if x.label in baselines and (x.baseline or "gain" in self.plots)):
                key = "curves.baseline" if curve.baseline else "baseline"
                check_choice(key, baselines[curve.label], [x.label for x in curves])
            for i, (value, swept) in enumerate(zip(self.values, self.steps, strict=True)):
                history = "convergence" in self.plots and value in self.convergence_at
                for j, curve in enumerate(curves):
                    own, changes, rerouted = changed(self.changes, swept, curve.changes)
                    points.append(
                        Point(
                            f"{self.name}-{i}-{j}",
                            curve,
                            value,
                            Run(own, curve.scheme, history, designs=bool(self.metrics)),
                            rerouted,
                        )
                    )
                    asked.append(changes)
            self._check_effects(points, asked)
            self._check_plots(points)
            return points

    def baselines(self, curves: list[Curve]) -> dict[str, str]:
        """Return, by a curve's label, the label of the curve that its gain refers to.

        The rigid curve is the default only while no curve names a baseline.
        """
        usual = self.baseline or (None if any(curve.baseline for curve in curves) else "ris")
        return {x.label: _label_of(name, curves) for x in curves if (name := x.baseline or usual)}

    def _beside_file(self, changes: Settings) -> Settings:
        """Look for each file that is not in the working folder beside the study's own file."""
        paths = {key: Path(x) for key, x in changes.items() if key in _FILES and isinstance(x, str)}
        beside = {
            key: self.folder / x for key, x in paths.items() if self.folder and not x.expanduser().exists()
        }
        return changes | {key: str(x) for key, x in beside.items() if x.exists()}

    def _check_effects(self, points: list[Point], asked: list[Settings]) -> None:
        """Refuse a key that reaches no run, and warn of one that no curve's scheme depends on."""
        context = effects.source_name(points[0].run.settings)
        swept = [key for step in self.steps for key in flatten(step)]
        for key in swept:
            if all(key in flatten(point.curve.changes) for point in points):
                raise InputError(f"sweep.key: {key} has no effect, because every curve sets it")
        for key in dict.fromkeys(key for changes in asked for key in changes):
            runs = [point.run for point, changes in zip(points, asked, strict=True) if key in changes]
            if key in GROUPS:
                reaches = matters = key != "scenario" or any(run.source.case is None for run in runs)
            else:
                removed = any(key not in flatten(run.settings) and not run.source.case for run in runs)
                reaches = removed or any(key in effects.applicable(run.settings) for run in runs)
                matters = removed or any(key in run.effective for run in runs)
            if not matters:
                refused = not reaches and (key != "drops" or key in swept)
                effects.report_unused(
                    [key],
                    f"{context}, beside the other settings" if not reaches else "on these curves",
                    refused,
                )

    def _check_plots(self, points: list[Point]) -> None:
        single = [point for point in points if point.run.settings["single_element"]]
        if self.common_drops and ("convergence" in self.plots or len({len(x.run) for x in points}) > 1):
            raise InputError(
                "common_drops: needs the same number of drops at every point, and no plot of convergence"
            )
        drawn = {"rate_map", "surface", "surface_3d", "beam_pattern", "beam_map"} & set(self.plots)
        for point in points if drawn else ():
            point.run.sample.channel.require_cells(
                f"plot: {min(drawn)} needs a single surface; a plain solve draws a scene"
            )
        if "element_map" in self.plots and len(single) != 1:
            raise InputError(
                f"plot: element_map needs one curve with single_element: true, found {len(single)}"
            )
        if "rate_map" in self.plots and (
            single or any(point.run.source.case is not None for point in points)
        ):
            raise InputError("plot: rate_map needs the users' positions, which only a scenario's drops have")
        objectives = {(str(x.value), x.run.scale.quantity) for x in points}
        if "gain" in self.plots and len(objectives) > len(self.values):
            raise InputError("plot: gain compares like with like, so every curve needs the same objective")
        plain = [
            x for x in points if not (x.run.settings["single_element"] or x.run.settings["fading"]["blocks"])
        ]
        if (
            shown := {"rate_cdf", "beam_pattern", "beam_map", "surface", "surface_3d"} & set(self.plots)
        ) and len(plain) < len(points):
            raise InputError(f"plot: {min(shown)} goes with neither single_element nor fading.blocks")
        if self.metrics and len(plain) < len(points):
            raise InputError("metrics: go with neither single_element nor fading.blocks")
        for name, metric in self.metrics.items():
            with naming(f"metrics.{name}"):
                for point in points:
                    check_metric(metric, point.run.sample)
        if "outage" in self.plots and not any(point.run.has_outage for point in points):
            raise InputError("plot: outage needs a CSI error or ignore, and constraints or min_power")
        if (shown := {"nmse", "nmse_unsounded"} & set(self.plots)) and not any(
            x.run.source.pilots for x in points
        ):
            raise InputError(f"plot: {min(shown)} needs pilots.slots")
        if "net_rate" in self.plots and not any(x.run.sounded and x.run.sounded.coherence for x in points):
            raise InputError("plot: net_rate needs soundings, and pilots.coherence")
        channels = [point.run.sample.channel for point in points]
        if (beams := {"beam_pattern", "beam_map"} & set(self.plots)) and not all(
            x.can_morph and x.is_path_sum for x in channels
        ):
            raise InputError(f"plot: {max(beams)} needs channels in path form")
        if {"surface", "surface_3d"} & set(self.plots) and all(
            ALL_SCHEMES[x.curve.scheme].shape == "flat" for x in points
        ):
            raise InputError("plot: surface needs a curve whose scheme is not flat")
        if "gain" in self.plots and len({(str(point.value), len(point.run)) for point in points}) > len(
            self.values
        ):
            raise InputError("plot: gain pairs the drops, so every curve needs the same number of them")


def _label_of(name: str, curves: list[Curve]) -> str:
    """Return the label of the curve that a label or a scheme names."""
    labels = [curve.label for curve in curves]
    if name in labels:
        return name
    schemes = spellings(name)
    usual = [SCHEME_LABELS[x] for x in schemes if SCHEME_LABELS.get(x) in labels]
    of_scheme = [curve.label for curve in curves if curve.scheme in schemes]
    if usual or len(of_scheme) == 1:
        return (usual or of_scheme)[0]
    return SCHEME_LABELS.get(schemes[0], name)


def _for_channels(changes: Settings, channels: object) -> Settings:
    """Redirect changes to the scenario to their counterparts for the file that `channels` names, if any."""
    if channels is None:
        return changes
    target, names = ("site", effects.SITE_FIELDS) if is_table(channels) else ("case", effects.CASE_FIELDS)
    moved = {f"scenario.{name}": f"{target}.{name}" for name in names}
    for key in changes:
        if moved.get(key) in changes:
            raise InputError(f"{key}: has no effect beside {moved[key]}")
    return {moved.get(key, key): value for key, value in changes.items()}


def load_studies(names: object) -> list[Study]:
    """Load studies from a shipped study's name, `all`, the path of a YAML file, or a list of those."""
    listed = [str(name) for name in (names if isinstance(names, list) else [names])]
    studies = [_load(one) for name in listed for one in (PAPER if name == "all" else [name])]
    if not studies or len({study.name for study in studies}) < len(studies):
        raise InputError(f"study: found {names}, expected studies with different names")
    return studies


def _load(name: str) -> Study:
    shipped = {path.stem: path for path in (CONF / "studies").glob("*.yaml")}
    path = shipped.get(name, Path(name).expanduser())
    if not path.is_file():
        known = ", ".join(sorted(shipped, key=lambda name: (name not in PAPER, len(name), name)))
        raise InputError(f"study: found {name!r}, expected the path of a YAML file, all, or one of {known}")
    with naming(path):
        return replace(parse_study(path.stem, read_yaml(path)), folder=path.parent)


def parse_study(name: str, content: object) -> Study:
    """Build a study from the content of its file."""
    keys = ["sweep", "set", "curves", "plot", "metrics", "baseline", "convergence_at", "common_drops"]
    content = _mapping("the study", content, "", [*keys, "figure", "generalisation"])
    if isinstance(content.get("sweep"), list):
        first, *further = (
            parse_study(name, content | {"sweep": x}) for x in _items("sweep", content["sweep"])
        )
        if len({x.label for x in (first, *further)}) <= len(further):
            raise InputError("sweep: found two with the same label, expected one of its own for each")
        return replace(first, further=tuple(further))
    sweep = _mapping("sweep", content.get("sweep", {}), "sweep.", ["key", "values", "steps", "label"])
    values, steps = _sweep(sweep) if sweep else ([None], [{}])
    plots = _items("plot", content.get("plot", "wsr" if sweep else "convergence"))
    trade_offs = [_trade_off(plot, bool(sweep)) for plot in plots if isinstance(plot, dict)]
    metrics = _metrics(
        content.get("metrics", {}), [*(x for x in plots if not isinstance(x, dict)), *sum(trade_offs, ())]
    )
    plots = [
        "wsr" if plot == "value" else panel_of(_trade_off(plot, True)) if isinstance(plot, dict) else plot
        for plot in plots
    ]
    for plot in plots:
        if plot in ("rate_map", "element_map") and (sweep or len(plots) > 1):
            raise InputError(f"plot: {plot} goes with no sweep and no other plot")
    curves = [_curve(item) for item in _items("curves", content["curves"])] if "curves" in content else []
    for key, items in (
        ("sweep.values", values),
        ("curves", [curve.label for curve in curves]),
        ("plot", plots),
    ):
        if len(set(map(str, items))) < len(items):
            raise InputError(f"{key}: found {items}, expected each once")
    convergence_at = (
        _items("convergence_at", content["convergence_at"]) if "convergence_at" in content else values
    )
    for value in convergence_at:
        check_choice("convergence_at", value, values)
    check_choice("common_drops", content.get("common_drops", False), (True, False))
    check_choice("generalisation", content.get("generalisation", False), (True, False))
    return Study(
        name=name,
        label=_text(sweep.get("label", sweep.get("key", ""))),
        values=values,
        steps=steps,
        changes=_mapping("set", content.get("set", {})),
        curves=curves,
        plots=plots,
        baseline=_text(content["baseline"]) if "baseline" in content else None,
        convergence_at=convergence_at,
        metrics=metrics,
        trade_offs=trade_offs,
        common_drops=content.get("common_drops", False),
        figure=FigureOptions.of(content.get("figure") or {}),
        generalisation=content.get("generalisation", False),
    )


def panel_of(trade_off: tuple[str, str]) -> str:
    return f"{trade_off[1]} against {trade_off[0]}"


def _trade_off(plot: Settings, has_sweep: bool) -> tuple[str, str]:
    if _mapping("plot", plot, "plot.", ["x", "y"]).keys() != {"x", "y"} or not has_sweep:
        raise InputError(
            f"plot: found {plot}, but a trade-off needs both x and y, and a sweep that traces it"
        )
    if wrong := [x for x in plot.values() if x in PLOTS and x != "wsr"]:
        raise InputError(f"plot: found {wrong[0]} in a trade-off, expected value, wsr or a metric")
    return str(plot["x"]), str(plot["y"])


def _metrics(defined: object, plotted: list[Any]) -> dict[str, Objective]:
    """Return the metrics that are defined or plotted, by name. An objective's file is a metric too."""
    defined = {_text(x): y for x, y in _mapping("metrics", defined).items()}
    built_in = (*PLOTS, "value")
    if taken := [name for name in defined if name.lower() in (*built_in, *METRICS)]:
        raise InputError(f"metrics.{taken[0]}: the name is taken by a built-in plot or row of the table")
    for name in (name for name in plotted if name not in built_in and str(name) not in defined):
        check_choice("plot", name, [*built_in, *defined, *options_of("objective")])
        defined[name] = name
    return {name: find_metric(name, x) for name, x in defined.items()}


def _sweep(sweep: Settings) -> tuple[list[object], list[Settings]]:
    """Return the values on the axis, and what each sets: one key's values, or named steps."""
    if "steps" in sweep:
        if sweep.keys() & {"key", "values"}:
            raise InputError("sweep.steps: goes with neither sweep.key nor sweep.values")
        steps = _mapping("sweep.steps", sweep["steps"])
        names = _items("sweep.steps", [x if _is_number(x) else _text(x) for x in steps])
        return names, [_mapping(f"sweep.steps.{name}", {} if x is None else x) for name, x in steps.items()]
    values = _items("sweep.values", sweep.get("values"))
    key = sweep.get("key")
    if not isinstance(key, str):
        raise InputError(f"sweep.key: found {key!r}, expected a setting such as scenario.power_dbm")
    return values, [{key: value} for value in values]


SCHEME_LABELS = dict(
    zip(
        ALL_SCHEMES,
        ("FIM", "Rigid RIS", "Rigid array", "Random shape", "Random phases", "No surface"),
        strict=True,
    )
)


def _curve(item: object) -> Curve:
    keys = ["scheme", "label", "set", "baseline"]
    item = _mapping("curves", {"scheme": item} if isinstance(item, str) else item, "curves.", keys)
    scheme = item.get("scheme", "fim")
    check_choice("curves.scheme", scheme, ALL_SCHEMES)
    return Curve(
        _text(item.get("label", SCHEME_LABELS[scheme])),
        scheme,
        _mapping("curves.set", item.get("set", {})),
        _text(item["baseline"]) if "baseline" in item else None,
    )


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _text(value: object) -> str:
    return re.sub(r"\s+", " ", str(value)).strip()


def _mapping(name: str, value: object, prefix: str = "", known: list[str] | None = None) -> Settings:
    if not isinstance(value, dict):
        raise InputError(f"{name}: found {str(value)[:60]!r}, expected keys with values")
    if known is not None:
        check_keys(prefix, value, known)
    return value


def _items(name: str, value: object) -> list[Any]:
    items = value if isinstance(value, list) else [] if value is None else [value]
    if not 1 <= len(items) <= MAX_POINTS:
        raise InputError(f"{name}: found {len(items)} items, expected 1 to {MAX_POINTS:,}")
    return items
