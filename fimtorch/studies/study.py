"""A study: a short YAML file that names a sweep, its curves and what to plot. See docs/studies.md."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fimtorch.errors import InputError, check_choice, check_keys, naming
from fimtorch.files import CONF
from fimtorch.io.text import read_yaml
from fimtorch.solvers.schemes import SCHEMES
from fimtorch.studies.run import STUDY_KEYS, Run
from fimtorch.studies.settings import Settings, is_table, with_changes

PAPER = tuple(f"fig{number}" for number in range(4, 12))
PLOTS = ("wsr", "gain", "iterations", "time", "convergence", "rate_map", "element_map")
MAX_POINTS = 10_000
_FIELDS_OF_A_SITE = ("ny", "nz", "antennas", "d_max", "power_dbm", "noise_dbm")


@dataclass(frozen=True)
class Curve:
    label: str
    scheme: str
    changes: Settings


@dataclass(frozen=True)
class Point:
    """One curve at one value of the sweep."""

    name: str
    curve: Curve
    value: Any
    run: Run


@dataclass(frozen=True)
class Study:
    name: str
    definition: Settings  # the file's content
    key: str | None  # the swept setting
    label: str  # of its axis
    values: list[Any]
    changes: Settings
    curves: list[Curve]  # empty: one per scheme of the configuration
    plots: list[str]
    baseline: str | None  # the label of the curve that gains refer to
    convergence_at: list[Any]

    def points(self, settings: Settings, schemes: list[str]) -> list[Point]:
        """Every run, checked. All of them share the seed, and so the drops."""
        with naming(f"study {self.name}"):
            curves, points = self.curves or [_curve(scheme) for scheme in schemes], []
            if "gain" in self.plots:
                check_choice("baseline", self.baseline, [curve.label for curve in curves])
            for i, value in enumerate(self.values):
                swept = {} if self.key is None else {self.key: value}
                history = "convergence" in self.plots and value in self.convergence_at
                for j, curve in enumerate(curves):
                    changes = _for_channels(self.changes | swept | curve.changes, settings["channels"])
                    run = Run(with_changes(settings, changes), curve.scheme, history, designs=False)
                    points.append(Point(f"{self.name}-{i}-{j}", curve, value, run))
            self._check_plots(points)
            return points

    def _check_plots(self, points: list[Point]) -> None:
        single = [point for point in points if point.run.settings["single_element"]]
        if "element_map" in self.plots and len(single) != 1:
            raise InputError(
                f"plot: element_map needs one curve with single_element: true, found {len(single)}"
            )
        if "rate_map" in self.plots and (
            single or any(point.run.source.case is not None for point in points)
        ):
            raise InputError("plot: rate_map needs the users' positions, which only a scenario's drops have")
        if "gain" in self.plots and len({(str(point.value), len(point.run)) for point in points}) > len(
            self.values
        ):
            raise InputError("plot: gain pairs the drops, so every curve needs the same number of them")


def _for_channels(changes: Settings, channels: object) -> Settings:
    """With channels from a file, a change to the scenario goes to the file's counterpart, if any."""
    if channels is None:
        return changes
    target, names = ("site", _FIELDS_OF_A_SITE) if is_table(channels) else ("case", STUDY_KEYS["case"])
    moved = {f"scenario.{name}": f"{target}.{name}" for name in names}
    for key in changes:
        if str(key).split(".")[0] == "scenario" and key not in (*moved, "scenario.carrier_ghz"):
            raise InputError(f"{key}: has no effect on the channels in {channels}")
    return {moved.get(key, key): value for key, value in changes.items()}


def load_studies(names: object) -> list[Study]:
    """From a shipped study's name, `all`, the path of a YAML file, or a list of those."""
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
        return _parse(path.stem, read_yaml(path))


def _parse(name: str, content: Any) -> Study:
    content = _mapping(
        "the study", content, "", ["sweep", "set", "curves", "plot", "baseline", "convergence_at"]
    )
    sweep = _mapping("sweep", content.get("sweep", {}), "sweep.", ["key", "values", "label"])
    values = _items("sweep.values", sweep.get("values")) if sweep else [None]
    if sweep and not isinstance(sweep.get("key"), str):
        raise InputError(
            f"sweep.key: found {sweep.get('key')!r}, expected a setting such as scenario.power_dbm"
        )
    plots = _items("plot", content.get("plot", "wsr" if sweep else "convergence"))
    for plot in plots:
        check_choice("plot", plot, PLOTS)
        if plot.endswith("_map") and (sweep or len(plots) > 1):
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
    baseline = str(content.get("baseline", "ris"))
    return Study(
        name=name,
        definition=content,
        key=sweep.get("key"),
        label=_text(sweep.get("label", sweep.get("key", ""))),
        values=values,
        changes=_mapping("set", content.get("set", {})),
        curves=curves,
        plots=plots,
        baseline=SCHEME_LABELS.get(baseline, baseline)
        if baseline not in [c.label for c in curves]
        else baseline,
        convergence_at=convergence_at,
    )


SCHEME_LABELS = dict(
    zip(SCHEMES, ("FIM", "Rigid RIS", "Random shape", "Random phases", "No surface"), strict=True)
)


def _curve(item: Any) -> Curve:
    item = _mapping(
        "curves", {"scheme": item} if isinstance(item, str) else item, "curves.", ["scheme", "label", "set"]
    )
    scheme = item.get("scheme", "fim")
    check_choice("curves.scheme", scheme, SCHEMES)
    return Curve(
        _text(item.get("label", SCHEME_LABELS[scheme])), scheme, _mapping("curves.set", item.get("set", {}))
    )


def _text(value: object) -> str:
    return re.sub(r"\s+", " ", str(value)).strip()


def _mapping(name: str, value: Any, prefix: str = "", known: list[str] | None = None) -> Settings:
    if not isinstance(value, dict):
        raise InputError(f"{name}: found {str(value)[:60]!r}, expected keys with values")
    if known is not None:
        check_keys(prefix, value, known)
    return value


def _items(name: str, value: Any) -> list[Any]:
    items = value if isinstance(value, list) else [] if value is None else [value]
    if not 1 <= len(items) <= MAX_POINTS:
        raise InputError(f"{name}: found {len(items)} items, expected 1 to {MAX_POINTS:,}")
    return items
