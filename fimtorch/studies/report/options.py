"""The section `figure` of a study: how its rows are drawn. docs/studies.md explains the keys."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import yaml

from fimtorch.errors import InputError, check_choice, check_integer, check_keys, check_number, naming
from fimtorch.files import atomic, check_version
from fimtorch.io.text import read_yaml

Section = dict[str, Any]  # keys with values, as YAML gives them

FORMAT_VERSION = 1
INSIDE = (
    *(f"{up} {across}" for up in ("upper", "lower") for across in ("left", "center", "right")),
    *("center left", "center", "center right", "best"),
)
STYLE = ("label", "color", "linestyle", "linewidth", "marker", "markersize", "fillstyle", "alpha", "zorder")


@dataclass(frozen=True)
class FigureOptions:
    maths: bool = False
    legend: str = "above"
    legend_columns: int | None = None
    intervals: str | None = None  # default: bars against a sweep, and bands along the iterations
    width: float | None = None  # inches
    height: float | None = None
    x: Section = field(default_factory=dict)
    y: Section = field(default_factory=dict)
    panels: Section = field(default_factory=dict)  # by letter: its own x and y
    curves: Section = field(default_factory=dict)  # by label: some of `STYLE`

    @classmethod
    def of(cls, given: object) -> Self:
        """Build the options from plain values, and check them."""
        options = cls(**_section("figure", given, inspect.signature(cls).parameters))
        check_choice("figure.maths", options.maths, (True, False))
        check_choice("figure.legend", options.legend, ("above", "below", "none", *INSIDE))
        check_choice("figure.intervals", options.intervals, (None, "bars", "bands", "none"))
        if options.legend_columns is not None:
            check_integer("figure.legend_columns", options.legend_columns, 1, 100)
        for name in ("width", "height"):
            if (inches := getattr(options, name)) is not None:
                check_number(f"figure.{name}", inches, 1, 50)
        panels = {f"figure.panels.{x}": y for x, y in _section("figure.panels", options.panels).items()}
        for name, panel in ({"figure": {"x": options.x, "y": options.y}} | panels).items():
            for axis, settings in _section(name, panel, "xy").items():
                options._check_axis(f"{name}.{axis}", settings)
        for label, style in _section("figure.curves", options.curves).items():
            options._check_style(f"figure.curves.{label}", style)
        return options

    def _check_axis(self, name: str, given: object) -> None:
        axis = _section(name, given, ("label", "limits", "log"))
        self.check_text([axis.get("label", "")])
        check_choice(f"{name}.log", axis.get("log", False), (True, False))
        limits = axis.get("limits", [None, None])
        if not isinstance(limits, list | tuple) or len(limits) != 2 or limits[0] == limits[1] is not None:
            raise InputError(
                f"{name}.limits: found {limits!r}, expected [lowest, highest]; either may be null"
            )
        for x in (x for x in limits if x is not None):
            check_number(f"{name}.limits", x, *[1e-300] * axis.get("log", False))

    def _check_style(self, name: str, given: object) -> None:
        from matplotlib.lines import Line2D  # slow to import

        style = _section(name, given, STYLE)
        self.check_text([style.pop("label", "")])
        try:
            Line2D([], [], **style).set_zorder(float(style.get("zorder", 0)))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {str(error).splitlines()[0]}") from None

    def check_text(self, labels: Iterable[object]) -> None:
        """Refuse maths that cannot be set, before anything is solved."""
        from matplotlib.cbook import is_math_text
        from matplotlib.mathtext import MathTextParser

        for label in (str(x) for x in labels if self.maths and is_math_text(str(x))):
            try:
                MathTextParser("path").parse(label)
            except ValueError as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(f"figure.maths: cannot set {label!r}: {cause}") from None

    def check_names(self, curves: Collection[str]) -> None:
        check_keys("figure.curves.", map(str, self.curves), list(curves))

    def style_of(self, curve: str) -> Section:
        return next((dict(x) for label, x in self.curves.items() if str(label) == curve), {})

    def save(self, table: Path) -> None:
        """Save the options beside the table, so that `redraw` finds them. Default ones need no file."""
        changed = {name: x for name, x in vars(self).items() if x != getattr(FigureOptions(), name)}
        if changed or _options_path(table).exists():
            with atomic(_options_path(table)) as file:
                content = {"format_version": FORMAT_VERSION, "figure": changed}
                file.write(yaml.safe_dump(content, allow_unicode=True, sort_keys=False).encode())

    @classmethod
    def load(cls, table: Path) -> Self:
        if not (path := _options_path(table)).exists():
            return cls()
        with naming(path):
            content = _section("the file", read_yaml(path), ("format_version", "figure"))
            check_version(path, content.get("format_version", FORMAT_VERSION), FORMAT_VERSION)
            return cls.of(content.get("figure") or {})


def _options_path(table: Path) -> Path:
    return table.with_suffix(".figure.yaml")


def _section(name: str, given: object, known: Iterable[str] | None = None) -> Section:
    if not isinstance(given, Mapping):
        raise InputError(f"{name}: found {str(given)[:60]!r}, expected keys with values")
    if known is not None:
        check_keys(f"{name}.", given, list(known))
    return dict(given)
