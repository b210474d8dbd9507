"""The figures of a comparison of networks."""

from pathlib import Path
from typing import Any

from matplotlib.ticker import LogLocator

from fimtorch.studies.style import column_figure, line_styles

Table = list[dict[str, Any]]


def _bars(rows: Table) -> list[list[float]]:
    return [[abs((row[end] or row["mean"]) - row["mean"]) for row in rows] for end in ("ci_low", "ci_high")]


def draw_costs(rows: Table, axis: str, *paths: Path) -> None:
    """Plot each method's value against its time."""
    with column_figure(3.4, *paths, text="".join(row["method"] for row in rows)) as figure:
        axes = figure.subplots()
        for row, style in zip(rows, line_styles(["fim"] * len(rows)), strict=True):
            style |= {"linestyle": "none", "markersize": 6, "markeredgewidth": 1}
            axes.errorbar(
                row["ms_in_batch"],
                row["mean"],
                _bars([row]),
                elinewidth=0.6,
                capsize=1.5,
                label=row["method"],
                **style,
            )
        axes.set(xscale="log", xlabel="Time per drop in a batch (ms)", ylabel=axis)
        times = [row["ms_in_batch"] for row in rows]
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(times) < 300 * min(times) else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        figure.legend(loc="outside upper center", ncols=3, handlelength=1, handletextpad=0.3)


def draw_slots(rows: Table, axis: str, *paths: Path) -> None:
    """Plot each method's net value against the slots of pilots."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    with column_figure(2.6, *paths) as figure:
        axes = figure.subplots()
        for method, style in zip(methods, line_styles(["fim"] * len(methods)), strict=True):
            own = [row for row in rows if row["method"] == method]
            axes.errorbar(
                [row["slots"] for row in own],
                [row["mean"] for row in own],
                _bars(own),
                elinewidth=0.6,
                capsize=1.5,
                label=method,
                **style,
            )
        axes.set(xlabel="Slots of pilots", ylabel=axis.replace("Weighted sum rate", "WSR net of pilots"))
        figure.legend(loc="outside upper center", ncols=3)
