"""Figures, drawn from a study's table alone."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fimtorch.studies.style import column_figure, line_style
from fimtorch.studies.table import Row

WSR_LABEL = "Weighted sum rate (bit/s/Hz)"
_Y_LABELS = {
    "wsr": WSR_LABEL,
    "convergence": WSR_LABEL,
    "gain": "Gain in WSR (%)",
    "iterations": "Iterations per drop",
    "time": "Time per drop (ms)",
}
_SETTLED = 0.99  # convergence curves end where all have made this much of their rise


def _grouped(rows: Iterable[Row], key: Callable[[Row], Hashable]) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([getattr(row, name) for row in rows], dtype=float)


def _name(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def draw_study(rows: list[Row], *paths: Path) -> None:
    """One panel per plot in `rows`, saved in the format of each path."""
    panels = _grouped((row for row in rows if row.plot), lambda row: row.plot)
    if "rate_map" in panels:
        with column_figure(2.25 * len({row.curve for row in panels["rate_map"]}), *paths) as figure:
            _rate_maps(figure, panels["rate_map"])
        return
    if "element_map" in panels:
        with column_figure(3.25, *paths) as figure:
            _element_map(figure, panels["element_map"])
        return
    styles, seen = {}, Counter[str]()
    for curve, scheme in _grouped(rows, lambda row: (row.curve, row.scheme)):
        styles[curve] = (scheme, seen[scheme])
        seen[scheme] += 1
    columns = 3 if max(map(len, styles)) <= 13 else 2 if max(map(len, styles)) <= 24 else 1
    with column_figure(2.2 * len(panels) + 0.2 + 0.16 * -(-len(styles) // columns), *paths) as figure:
        for index, (plot, panel) in enumerate(panels.items()):
            axes = figure.add_subplot(len(panels), 1, index + 1)
            (_convergence if plot == "convergence" else _against_sweep)(axes, panel, styles)
            axes.set_ylabel(_Y_LABELS[plot])
            if len(panels) > 1:
                axes.set_title(f"({chr(ord('a') + index)})", loc="left")
        handles = [Line2D([], [], **line_style(*style)) for style in styles.values()]
        figure.legend(handles, list(styles), loc="outside upper center", ncols=columns)


def _against_sweep(axes: Axes, rows: list[Row], styles: dict[str, tuple[str, int]]) -> None:
    values = list(_grouped(rows, lambda row: row.value))
    named = any(isinstance(value, str) for value in values)
    place = {value: float(index if named else value) for index, value in enumerate(values)}
    for curve, points in _grouped(
        sorted(rows, key=lambda row: place[row.value]), lambda row: row.curve
    ).items():
        x, mean, style = (
            [place[row.value] for row in points],
            _column(points, "mean"),
            line_style(*styles[curve]),
        )
        error = np.abs(np.nan_to_num([mean - _column(points, "ci_low"), _column(points, "ci_high") - mean]))
        axes.errorbar(x, mean, error, fmt="none", ecolor=style["color"], elinewidth=0.6, capsize=1.5)
        axes.plot(x, mean, **style)
    if named:
        axes.set_xticks(range(len(values)), [_name(value) for value in values])
    elif all(float(value).is_integer() for value in values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set_xlabel(rows[0].parameter)


def _convergence(axes: Axes, rows: list[Row], styles: dict[str, tuple[str, int]]) -> None:
    """Where the study sweeps, the dash tells the value."""
    curves = _grouped(sorted(rows, key=lambda row: row.x or 0), lambda row: (row.curve, row.value))
    values, end = list(_grouped(rows, lambda row: row.value)), 10
    for points in curves.values():
        mean = _column(points, "mean")
        far = np.flatnonzero(np.abs(mean - mean[-1]) > (1 - _SETTLED) * np.ptp(mean))
        end = max(end, far[-1] + 2 if far.size else 0)
    for index, ((curve, value), points) in enumerate(curves.items()):
        style, held = line_style(*styles[curve]), np.minimum(np.arange(end + 1), len(points) - 1)
        if len(values) > 1:
            style["linestyle"] = line_style("fim", values.index(value))["linestyle"]
        every = max(1, end // 7)
        axes.plot(_column(points, "mean")[held], markevery=(index * every // len(curves), every), **style)
        low, high = (_column(points, name)[held] for name in ("ci_low", "ci_high"))
        axes.fill_between(range(end + 1), low, high, color=style["color"], alpha=0.1, linewidth=0)
    if len(values) > 1:
        handles = [
            Line2D([], [], color="k", linestyle=line_style("fim", i)["linestyle"]) for i in range(len(values))
        ]
        axes.legend(handles, list(map(_name, values)), title=rows[0].parameter, title_fontsize=8, ncols=4,
                    loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)  # fmt: skip
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Iteration", xlim=(0, end))


def _heat_map(axes: Axes, rows: list[Row], norm: Normalize) -> Any:
    """Rows lie on a square grid, with gaps."""
    x, y = _column(rows, "x"), _column(rows, "y")
    side = min(np.concatenate([np.diff(np.unique(x)), np.diff(np.unique(y))]), default=1)
    across, up = (np.rint((v - v.min()) / side).astype(int) for v in (x, y))
    grid = np.full((up.max() + 1, across.max() + 1), np.nan)
    grid[up, across] = _column(rows, "mean")
    edges = [v.min() + side * (np.arange(n + 1) - 0.5) for v, n in ((x, grid.shape[1]), (y, grid.shape[0]))]
    axes.set_aspect("equal")
    axes.grid(False)
    return axes.pcolormesh(*edges, grid, norm=norm, cmap="viridis")


def _rate_maps(figure: Figure, rows: list[Row]) -> None:
    curves = _grouped(rows, lambda row: row.curve)
    norm = PowerNorm(0.5, 0, max(row.mean for row in rows) or 1)
    for index, (curve, own) in enumerate(curves.items()):
        axes = figure.add_subplot(len(curves), 1, index + 1)
        mesh = _heat_map(axes, [row for row in own if row.metric == "user_rate"], norm)
        edge = "".join(
            f": edge users {row.mean:.3g} bit/s/Hz" for row in own if row.metric == "edge_user_rate"
        )
        axes.set(xlabel="x (m)", ylabel="y (m)", title=f"({chr(ord('a') + index)}) {curve}{edge}")
    figure.colorbar(mesh, ax=figure.axes, label="Mean rate of a user (bit/s/Hz)", aspect=35, shrink=0.8)


def _element_map(figure: Figure, rows: list[Row]) -> None:
    axes, elements = figure.add_subplot(), [row for row in rows if row.metric == "element_wsr"]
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
