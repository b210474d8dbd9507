"""Figures, drawn from a study's table alone."""

import math
import re
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator
from matplotlib.typing import ColorType

from fimtorch.errors import warn
from fimtorch.model.roles import Role
from fimtorch.studies.report.labels import axis_label
from fimtorch.studies.report.options import INSIDE, FigureOptions, Section
from fimtorch.studies.report.pictures import (
    AXIS_LABELS,
    MAP_STEP,
    azimuth_label,
    draw_beam_map,
    draw_shape,
    mark_receivers,
)
from fimtorch.studies.report.shares import Mark, label_shares, note_shares
from fimtorch.studies.report.sweep_axis import lay_out
from fimtorch.studies.report.table import OWN, Row, grouped, name_of, shares_left, without_baseline, y_label
from fimtorch.studies.style import COLUMN_INCHES, DASHES, LineStyle, line_styles, save, styled_figure

_PER_CURVE = ("beam_map", "surface", "surface_3d")  # plots with a panel for each curve and value
_DIRECTIONS = {f"{role.name.lower()}_direction": int(role) for role in Role}
DEFAULTS = FigureOptions()
_PAGE_INCHES = 9.0  # the tallest figure that leaves room for a caption
_TWO_COLUMNS_INCHES = 7.16
_PANELS_PER_COLUMN = 4
_LABEL_CHARACTERS = 30  # that fit along a panel's vertical axis
_SETTLED = 0.99  # convergence curves end where all have made this much of their rise


class Styles(NamedTuple):
    curves: dict[str, LineStyle]  # by label
    intervals: str | None
    marks: list[Mark]  # a painter adds each mean that it draws


class Panel(NamedTuple):
    axes: Axes
    marks: list[Mark]  # the means whose share of the drops needs a label
    from_zero: bool  # whether a line at 0 stands for the baseline


@dataclass(frozen=True)
class _RowWithShare(Row):
    share: float = 1.0  # of its point's drops


def _column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows], dtype=float)


def _mark_share(styles: Styles, row: Row, x: float) -> None:
    style = styles.curves[row.curve]
    styles.marks.append(Mark(str(style["label"]), x, row.mean, getattr(row, "share", 1), style["color"]))


def draw_study(rows: list[Row], *paths: Path, options: FigureOptions = DEFAULTS) -> None:
    """Save the figure in the format of each path."""
    if any(row.plot for row in rows):
        save(figure_of(rows, options), *paths)
        return
    warn(f"{paths[0].stem}: no row has a value to plot, so there is no figure")
    for path in paths:
        path.unlink(missing_ok=True)


def figure_of(rows: list[Row], options: FigureOptions = DEFAULTS) -> Figure:
    """Draw a figure with one panel per plot in `rows` and per quantity."""
    share = shares_left(rows)
    shown: list[Row] = [_RowWithShare(**vars(row), share=share(row)) for row in rows if row.plot]
    options.check_names({row.curve for row in rows})
    labels = {
        x for row in shown for x in (row.curve, axis_label(row.parameter), row.value, row.axis, row.x_axis)
    }
    options.check_text(labels)
    maps = shown[0].plot in ("rate_map", "element_map")
    with styled_figure("".join(map(str, (*labels, options))), options.maths) as figure:
        panels = _maps(figure, shown, options) if maps else _panels(figure, shown, options)
        for key in options.panels.keys() - set(ascii_lowercase[: len(panels)]):
            warn(f"figure.panels.{key}: has no effect; the {len(panels)} panels are named a, b and so on")
        for index, (axes, _, from_zero) in enumerate(panels):
            own = options.panels.get(ascii_lowercase[index : index + 1], {})
            for name in "xy":
                _set_axis(axes, name, getattr(options, name) | own.get(name, {}))
            if from_zero and axes.get_yscale() == "linear":
                axes.axhline(0, color="0.4", linewidth=0.6, zorder=1.9)
        if any(panel.marks for panel in panels):
            figure.draw_without_rendering()
            for axes, marks, _ in panels:
                label_shares(axes, marks)
    return figure


def _grid(panels: int, options: FigureOptions) -> tuple[int, int, float]:
    """Return the rows and columns of panels, and the figure's width in inches.

    Panels that would run off a page continue side by side, as far as a size that was asked for has room.
    """
    columns = math.ceil(panels / _PANELS_PER_COLUMN)
    if options.width or options.height:
        columns = max(1, min(columns, int((options.width or 0) / COLUMN_INCHES)))
    width = options.width or (COLUMN_INCHES if columns == 1 else columns * _TWO_COLUMNS_INCHES / 2)
    return math.ceil(panels / columns), columns, width


def _set_size(figure: Figure, panels: int, options: FigureOptions, height: float) -> None:
    rows, _, width = _grid(panels, options)
    fitted = min(height, _PAGE_INCHES) if rows <= _PANELS_PER_COLUMN else height
    figure.set_size_inches(width, options.height or fitted)


def _maps(figure: Figure, rows: list[Row], options: FigureOptions) -> list[Panel]:
    count = len({row.curve for row in rows}) if rows[0].plot == "rate_map" else 1
    grid = _grid(count, options)[:2]
    if rows[0].plot == "rate_map":
        _rate_maps(figure, rows, grid)
    else:
        _element_map(figure, rows)
    _set_size(figure, count, options, 2.25 * grid[0] if rows[0].plot == "rate_map" else 3.25)
    return [Panel(axes, [], False) for axes in figure.axes[:count]]


def _wrapped(label: str) -> str:
    """Break a vertical axis's label into lines of like length. Its unit stays with the word before it."""
    glued = re.sub(r" (\([^()]*\))$", lambda unit: "\0" + unit[1].replace(" ", "\0"), label)

    def lines(width: int) -> list[str]:
        return textwrap.wrap(glued, width, break_long_words=False, break_on_hyphens=False)

    count = len(lines(_LABEL_CHARACTERS))
    even = next(x for width in range(1, _LABEL_CHARACTERS + 1) if len(x := lines(width)) <= count)
    return "\n".join(even).replace("\0", " ")


def _panels(figure: Figure, rows: list[Row], options: FigureOptions) -> list[Panel]:
    """Draw the panels and the legend, and give the figure its size."""

    def panel_of(row: Row) -> Hashable:
        if row.plot in _PER_CURVE:
            return row.plot, row.curve, row.value
        return row.plot, row.parameter, row.axis, row.x_axis, row.plot in OWN and row.metric

    panels = list(grouped(rows, panel_of).values())
    drawn: list[Panel] = []
    curves = {row.curve: row.scheme for row in rows if row.plot not in _PER_CURVE}
    peak = max((row.mean for row in rows if row.metric == "radiated_map_dbm"), default=0.0)
    usual = zip(curves, line_styles(list(curves.values())), strict=True)
    looks = {x: style | {"label": x} | options.style_of(x) for x, style in usual}
    down, across, width = _grid(len(panels), options)
    in_legend = set()
    for index, whole in enumerate(panels):
        panel = without_baseline(whole)
        first = panel[0]
        plot = first.plot
        axes = figure.add_subplot(down, across, index + 1, projection="3d" if plot == "surface_3d" else None)
        styles = Styles(looks, options.intervals, [])
        title = f"({chr(ord('a') + index)})" if len(panels) > 1 else ""
        if plot in _PER_CURVE:
            if plot == "beam_map":
                _beam_map(axes, panel, peak)
            else:
                _shape(axes, panel)
            title += f" {first.curve}{f' at {name_of(first.value)}' * (first.value != '')}, first drop"
        else:
            _PAINTERS.get(plot, _against_sweep)(axes, panel, styles)
            label = AXIS_LABELS[plot][1] if plot in AXIS_LABELS else y_label(first)
            label = "Radiated power (dB from its peak)" if first.metric == "reflected_db" else label
            axes.set_ylabel(label if options.maths and "$" in label else _wrapped(label))
            in_legend |= {row.curve for row in panel}
        axes.set_title(title, loc="left")
        drawn.append(Panel(axes, note_shares(axes, styles.marks), len(panel) < len(whole)))
    figure.align_ylabels([axes for axes in figure.axes if axes.name != "3d"])
    lines = _legend(figure, [style for x, style in looks.items() if x in in_legend], options, width)
    _set_size(figure, len(panels), options, 2.2 * down + 0.2 + 0.16 * lines)
    return drawn


def _legend(figure: Figure, styles: list[LineStyle], options: FigureOptions, width: float) -> int:
    """Draw the legend, and return how many lines of text it takes outside the panels."""
    if options.legend == "none" or not styles:
        return 0
    handles = [Line2D([], [], **style) for style in styles]
    labels = [str(style["label"]) for style in styles]
    first = figure.axes[0]
    place: Any = options.legend
    if place in INSIDE:
        if earlier := first.get_legend():
            first.add_artist(earlier).set_clip_on(False)
        first.legend(
            handles,
            labels,
            loc=place,
            ncols=options.legend_columns or 1,
            frameon=True,
            framealpha=0.85,
            edgecolor="none",
            labelspacing=0.2,
        )
        return 0
    longest = max(map(len, labels))
    wider = width / COLUMN_INCHES
    columns = options.legend_columns or max(
        1, int(wider * (3 if longest <= 13 else 2 if longest <= 24 else 1))
    )
    place = "outside upper center" if place == "above" else "outside lower center"
    figure.legend(handles, labels, loc=place, ncols=min(columns, len(labels)), labelspacing=0.25)
    return -(-len(labels) // columns)


def _set_axis(axes: Axes, name: str, settings: Section) -> None:
    axis = getattr(axes, f"{name}axis")
    named = isinstance(axis.get_major_locator(), FixedLocator)
    ticks = axis.get_major_locator(), axis.get_major_formatter()
    if "label" in settings:
        axis.set_label_text(str(settings["label"]))
    if "log" in settings:
        axes.set(**{f"{name}scale": "log" if settings["log"] else "linear"})
        if settings["log"] and axis.get_data_interval()[0] <= 0:
            warn(f"figure.{name}.log: hides the points and the ends of intervals that are not above 0")
    if "limits" in settings:
        axes.set(**{f"{name}lim": tuple(settings["limits"])})
    if named:  # a new scale would put a number where a name stands
        axis.set(major_locator=ticks[0], major_formatter=ticks[1], minor_locator=NullLocator())
    elif axis.get_scale() == "log":  # its usual labels are formulas, and may leave a short axis with none
        ratio = np.divide(*sorted(axis.get_view_interval(), reverse=True))
        short = LogLocator(subs=(1, 2, 5)) if ratio > 8 else MaxNLocator("auto", steps=[1, 2, 5, 10])
        axis.set_major_locator(LogLocator() if ratio > 150 else short)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _shape(axes: Axes, rows: list[Row]) -> None:
    """Draw a surface's displacements from rows whose coordinates count half wavelengths."""
    places = np.array([_column(rows, name) for name in "xy"])
    step = places[places > 0].min() if places.any() else 1
    across, up = np.rint(places / step).astype(int)
    d = np.zeros((up.max() + 1, across.max() + 1))
    d[up, across] = _column(rows, "mean")
    draw_shape(axes, d, float(f"{np.abs(d).max():.2g}"), step / 2)


def _receivers(rows: list[Row]) -> np.ndarray:
    found = {(row.x, row.y, _DIRECTIONS[row.metric]) for row in rows if row.metric in _DIRECTIONS}
    return np.array(sorted(found), float).reshape(-1, 3)


def _beam_map(axes: Axes, rows: list[Row], peak: float) -> None:
    cells = [row for row in rows if row.metric == "radiated_map_dbm"]
    across, up = (np.rint((_column(cells, name).clip(-90, 90) + 90) / MAP_STEP).astype(int) for name in "xy")
    dbm = np.full([round(180 / MAP_STEP) + 1] * 2, np.nan)
    dbm[up, across] = _column(cells, "mean")
    draw_beam_map(axes, dbm, _receivers(rows), peak)


def _pattern(axes: Axes, rows: list[Row], styles: Styles) -> None:
    mark_receivers(axes, _receivers(rows))
    if curves := [row for row in rows if row.metric not in _DIRECTIONS]:
        _lines(axes, curves, styles)
        axes.set_xlabel(azimuth_label(curves[0].y if len({row.y for row in curves}) == 1 else None))


def _by_value(axes: Axes, rows: list[Row], styles: Styles) -> Iterator[tuple[list[Row], LineStyle, float]]:
    """Yield each line's points, style and offset of its markers. In a sweep, the dash tells the value."""
    lines = grouped(sorted(rows, key=lambda row: row.x or 0), lambda row: (row.curve, row.value))
    values = list(grouped(rows, lambda row: row.value))
    dashes = {
        value: {"linestyle": DASHES[i % len(DASHES)]} for i, value in enumerate(values) if len(values) > 1
    }
    if dashes:
        handles = [Line2D([], [], color="k", **dash) for dash in dashes.values()]  # type: ignore[arg-type]
        title = axis_label(rows[0].parameter)
        axes.legend(
            handles,
            list(map(name_of, values)),
            title=title,
            title_fontsize=8,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
            ncols=4,
        )
    for index, ((curve, value), points) in enumerate(lines.items()):
        yield points, styles.curves[curve] | dashes.get(value, {}), index / len(lines)


def _lines(axes: Axes, rows: list[Row], styles: Styles) -> None:
    for points, style, offset in _by_value(axes, rows, styles):
        every = max(1, len(points) // 7)
        axes.plot(
            _column(points, "x"), _column(points, "mean"), markevery=(int(offset * every), every), **style
        )
        _mark_share(styles, points[len(points) // 2], points[len(points) // 2].x or 0)
    axes.set_xlabel(AXIS_LABELS[rows[0].plot][0])


def _against_sweep(axes: Axes, rows: list[Row], styles: Styles) -> None:
    numbers, names = lay_out(axes, list(grouped(rows, lambda row: row.value)), axis_label(rows[0].parameter))
    for curve, own in grouped(rows, lambda row: row.curve).items():
        for places, change in ((numbers, {}), (names, {"linestyle": "none"})):
            points = sorted((row for row in own if row.value in places), key=lambda row: places[row.value])
            if points:
                _plot_means(
                    axes, [places[row.value] for row in points], points, styles.curves[curve] | change, styles
                )


def _trade_off(axes: Axes, rows: list[Row], styles: Styles) -> None:
    for curve, points in grouped(rows, lambda row: row.curve).items():
        _plot_means(axes, _column(points, "x"), points, styles.curves[curve], styles)
    axes.set_xlabel(rows[0].x_axis)


def _intervals(
    axes: Axes, x: Sequence[float] | np.ndarray, points: list[Row], colour: ColorType, kind: str
) -> None:
    mean = _column(points, "mean")
    error = np.abs(np.nan_to_num([mean - _column(points, "ci_low"), _column(points, "ci_high") - mean]))
    if kind == "bars":
        axes.errorbar(x, mean, error, fmt="none", ecolor=colour, elinewidth=0.6, capsize=1.5)
    elif kind == "bands":
        axes.fill_between(x, mean - error[0], mean + error[1], color=colour, alpha=0.15, linewidth=0)


def _plot_means(
    axes: Axes, x: Sequence[float] | np.ndarray, points: list[Row], style: LineStyle, styles: Styles
) -> None:
    if any(row.ci_high is not None for row in points):
        _intervals(axes, x, points, style["color"], styles.intervals or "bars")
    axes.plot(x, _column(points, "mean"), **style)
    for place, row in zip(x, points, strict=True):
        _mark_share(styles, row, place)


def _convergence(axes: Axes, rows: list[Row], styles: Styles) -> None:
    lines = list(_by_value(axes, rows, styles))
    end = 10
    for points, _, _ in lines:
        mean = _column(points, "mean")
        far = np.flatnonzero(np.abs(mean - mean[-1]) > (1 - _SETTLED) * np.ptp(mean))
        end = max(end, far[-1] + 2 if far.size else 0)
    for points, style, offset in lines:
        shown = np.minimum(np.arange(end + 1), len(points) - 1)
        every = max(1, end // 7)
        axes.plot(_column(points, "mean")[shown], markevery=(int(offset * every), every), **style)
        _intervals(
            axes, range(end + 1), [points[i] for i in shown], style["color"], styles.intervals or "bands"
        )
        _mark_share(styles, points[shown[-1]], 0.9 * end)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Iteration", xlim=(0, end))


_PAINTERS = {
    "convergence": _convergence,
    "rate_cdf": _lines,
    "beam_pattern": _pattern,
    "trade_off": _trade_off,
}


def _heat_map(axes: Axes, rows: list[Row], norm: Normalize) -> QuadMesh:
    """Draw rows that lie on a square grid, with gaps, as a heat map, and return its mesh."""
    x, y = _column(rows, "x"), _column(rows, "y")
    side = min(np.concatenate([np.diff(np.unique(x)), np.diff(np.unique(y))]), default=1)
    across, up = (np.rint((v - v.min()) / side).astype(int) for v in (x, y))
    grid = np.full((up.max() + 1, across.max() + 1), np.nan)
    grid[up, across] = _column(rows, "mean")
    edges = [v.min() + side * (np.arange(n + 1) - 0.5) for v, n in ((x, grid.shape[1]), (y, grid.shape[0]))]
    axes.set_aspect("equal")
    axes.grid(False)
    return axes.pcolormesh(*edges, grid, norm=norm, cmap="viridis")


def _rate_maps(figure: Figure, rows: list[Row], grid: tuple[int, int]) -> None:
    curves = grouped(rows, lambda row: row.curve)
    norm = PowerNorm(0.5, 0, max(row.mean for row in rows) or 1)
    for index, (curve, own) in enumerate(curves.items()):
        axes = figure.add_subplot(*grid, index + 1)
        mesh = _heat_map(axes, [row for row in own if row.metric == "user_rate"], norm)
        edge = "".join(
            f": edge users {row.mean:.3g} bit/s/Hz" for row in own if row.metric == "edge_user_rate"
        )
        axes.set(xlabel="x (m)", ylabel="y (m)", title=f"({chr(ord('a') + index)}) {curve}{edge}")
    figure.colorbar(mesh, ax=figure.axes, label="Mean rate of a user (bit/s/Hz)", aspect=35, shrink=0.8)


def _element_map(figure: Figure, rows: list[Row]) -> None:
    axes = figure.add_subplot()
    elements = [row for row in rows if row.metric == "element_wsr"]
    best = max(elements, key=lambda row: row.mean)
    bar = figure.colorbar(
        _heat_map(axes, elements, Normalize()), label="WSR if that element moves (bit/s/Hz)"
    )
    bar.ax.ticklabel_format(useOffset=False)
    axes.plot([best.x or 0], [best.y or 0], marker="x", color="k")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    levels = [f"{row.curve} {row.mean:.3f}" for row in rows if row.metric == "wsr"]
    if any(row.metric == "converged_percent" and row.mean < 100 for row in rows):
        levels.append("not converged")
    none, every = ([row for row in rows if row.metric == x] for x in ("no_element_wsr", "all_elements_wsr"))
    cases = (("none", none), ("the best (×)", [best]), ("all", every))
    moving = [f"{name} {row.mean:.3f}" for name, found in cases for row in found]
    lines = (", ".join(levels), "Continuing from the rigid surface, elements that move:", ", ".join(moving))
    figure.suptitle("\n".join(lines).strip(), fontsize=9)
    axes.set(xlabel="Element along y", ylabel="Element along z")
