"""The figures of a comparison of networks."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from fimtorch.studies.style import column_figure, line_styles

Table = list[dict[str, Any]]

_METHODS = {
    "bcd": "WMMSE-BCD",
    "joint": "Joint ascent",
    "network": "Network",
    "unfolded": "Unfolded joint ascent",
    "unfolded_bcd": "Unfolded WMMSE-BCD",
    "robust": "Robust unfolded ascent",
    "sounded": "Network from soundings",
    "piloted": "Network with its own pilots",
    "neural": "Graph network",
    "cnn": "CNN",
    "mlp": "MLP",
}
# By the engines that ran: the heading in the legend, and how the markers are filled.
_ENGINES = {
    "compiled": ("Timed on compiled kernels", "full"),
    "torch": ("Timed on PyTorch", "none"),
    "compiled, torch": ("Timed on both engines", "left"),
}


def method_label(name: str) -> str:
    """Return a built-in solver's or model's name in words, keeping what follows a comma. Others stay."""
    method, comma, rest = name.partition(",")
    return _METHODS.get(method, method) + comma + rest


def _bars(rows: Table) -> list[list[float]]:
    return [[abs((row[end] or row["mean"]) - row["mean"]) for row in rows] for end in ("ci_low", "ci_high")]


def draw_costs(rows: Table, axis: str, *paths: Path) -> None:
    """Plot each method's value against its time. The legend groups the methods by the engine that ran."""
    groups: dict[str, list[tuple[Line2D, str]]] = {}
    with column_figure(3.4, *paths, text="".join(row["method"] for row in rows)) as figure:
        axes = figure.subplots()
        for row, style in zip(rows, line_styles(["fim"] * len(rows)), strict=True):
            style |= {"linestyle": "none", "markersize": 6, "markeredgewidth": 1}
            heading, style["fillstyle"] = _ENGINES[row["engine"]]
            groups.setdefault(heading, []).append((Line2D([], [], **style), method_label(row["method"])))
            axes.errorbar(
                row["ms_in_batch"],
                row["mean"],
                _bars([row]),
                elinewidth=0.6,
                capsize=1.5,
                **style,
            )
        axes.set(xscale="log", xlabel="Time per drop in a batch (ms)", ylabel=axis)
        times = [row["ms_in_batch"] for row in rows]
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if max(times) < 300 * min(times) else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        figure.set_figheight(2.6 + 0.16 * _grouped_legend(figure, groups))


def _grouped_legend(figure: Figure, groups: dict[str, list[tuple[Line2D, str]]]) -> int:
    """Draw a legend of two columns, in which each group stands under its heading. Return its lines."""
    blank = Line2D([], [], linestyle="none")
    left, *right = ([(blank, heading), *entries] for heading, entries in groups.items())
    columns = [left, [entry for group in right for entry in group]] if right else [left]
    lines = max(map(len, columns))
    entries = [x for column in columns for x in column + [(blank, "")] * (lines - len(column))]
    legend = figure.legend(
        *zip(*entries, strict=True),
        loc="outside upper center",
        ncols=len(columns),
        handlelength=1,
        handletextpad=0.3,
        labelspacing=0.3,
    )
    for text, (handle, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_fontweight("bold" if handle is blank else "normal")
    return lines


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
