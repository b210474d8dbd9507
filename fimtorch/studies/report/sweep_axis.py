"""Where a sweep's values lie on a horizontal axis. They may be numbers, names, or both."""

import json
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from fimtorch.io.table import is_number
from fimtorch.studies.report.table import name_of

Value = float | str
TICK_CHARACTERS = 56  # that fit side by side under a panel
DECADES = 500  # a sweep that spans this ratio gets a logarithmic axis
MOST_TICKS = 8  # at the numbers of an axis that has names too


class Places(NamedTuple):
    numbers: dict[Value, float]  # a curve's line joins these
    names: dict[Value, float]


def lay_out(axes: Axes, values: list[Value], label: str) -> Places:
    """Set up the horizontal axis, and return each value's place. Names stand to the right of the numbers."""
    numbers, pattern = _along_one_entry(values) or (_numbers(values), "")
    names = [x for x in values if x not in numbers]
    axes.set_xlabel(f"{label}: {pattern}" if pattern else label)
    line = np.unique(list(numbers.values()))
    if not names:
        if line[0] > 0 and line[-1] >= DECADES * line[0]:
            axes.set_xscale("log")
        elif (line == line.round()).all():
            axes.xaxis.set_major_locator(
                MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            )
        return Places(numbers, {})
    if len(line) < 2:
        places: dict[Value, float] = {x: float(index) for index, x in enumerate(values)}
        _set_ticks(axes, list(places.values()), [name_of(x) for x in values])
        axes.set_xlim(-0.5, len(values) - 0.5)
        return Places({}, places)

    logarithmic = line[0] > 0 and _unevenness(np.log(line)) < _unevenness(line)
    scaled = np.log(line) if logarithmic else line
    beyond = scaled[-1] + np.ptp(scaled) / 4 * np.arange(1, len(names) + 1)
    places = dict(zip(names, (np.exp(beyond) if logarithmic else beyond).tolist(), strict=True))
    axes.set_xscale("log" if logarithmic else "linear")
    axes.xaxis.set_minor_locator(NullLocator())
    ticks = [0]
    for index, x in enumerate(scaled):
        if x - scaled[ticks[-1]] >= np.ptp(scaled) / MOST_TICKS:
            ticks.append(index)
    _set_ticks(axes, [*line[ticks], *places.values()], [name_of(x) for x in (*line[ticks], *names)])
    return Places(numbers, places)


def _numbers(values: list[Value]) -> dict[Value, float]:
    """Return the values that are numbers. A step named "8" is one, as it is once a CSV has held it."""
    return {x: float(x) for x in values if not isinstance(x, str) or _is_finite(x)}


def _is_finite(text: str) -> bool:
    try:
        return is_number(text) and bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _along_one_entry(values: list[Value]) -> tuple[dict[Value, float], str] | None:
    """If the values are lists that differ in one entry, return that entry and a pattern such as [x, 0, 6]."""
    try:
        lists = np.array([json.loads(str(x)) for x in values])
    except (ValueError, RecursionError):
        return None
    if lists.ndim != 2 or lists.dtype.kind not in "if" or not np.isfinite(lists).all():
        return None
    varies = np.ptp(lists, axis=0) > 0
    if varies.sum() != 1:
        return None
    pattern = ", ".join("x" if own else f"{x:g}" for x, own in zip(lists[0], varies, strict=True))
    return dict(zip(values, lists[:, varies.argmax()].astype(float).tolist(), strict=True)), f"[{pattern}]"


def _unevenness(line: np.ndarray) -> float:
    """Return the span of ascending numbers over their smallest gap."""
    return float(np.ptp(line) / np.diff(line).min())


def _set_ticks(axes: Axes, places: list[float], names: list[str]) -> None:
    crowded = max(map(len, names)) * len(names) > TICK_CHARACTERS
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(places, names, **slant)
