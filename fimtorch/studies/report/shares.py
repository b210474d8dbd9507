"""The share of the drops behind each mean in a panel. A mean that lacks some is biased to the easy ones."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import Bbox

FONT_SIZE = 7
NOTE_CHARACTERS = 60  # in a line above a panel
MARKER_RADIUS = 3.0  # points
# The places that a label tries, in points from its mean: first near ones, and those above before others.
OFFSETS = [(x, y) for y in (8, -8, 14, -14, 20, -20) for x in (0, 9, -9)]


class Mark(NamedTuple):
    """A mean in a panel."""

    curve: str  # as the legend names it
    x: float
    y: float
    share: float
    colour: str


def _percent(share: float) -> str:
    return f"{min(share, 0.99):.0%}" if share >= 0.01 else "<1%"


def note_shares(axes: Axes, marks: list[Mark]) -> list[Mark]:
    """State above the panel each share that holds for a whole curve. Return the marks that need a label."""
    texts: dict[str, set[str]] = {}
    for mark in marks:
        texts.setdefault(mark.curve, set()).add(_percent(mark.share) if mark.share < 1 else "")
    found = set().union(*texts.values())
    if not any(found):
        return []
    varying = [mark for mark in marks if mark.share < 1 and len(texts[mark.curve]) > 1]
    entries = [f"{curve} {text}" for curve, own in texts.items() if len(own) == 1 for text in own if text]
    if varying:
        least = _percent(min(mark.share for mark in varying))
        entries.append(f"{'others ' * bool(entries)}as marked, down to {least}")
        axes.set_ymargin(0.15)
    first, *others = found if len(found) == 1 else entries
    lines = [f"Drops left: {first}"]
    for entry in others:
        lines[-1] += ";"
        if len(lines[-1]) + len(entry) < NOTE_CHARACTERS:
            lines[-1] += f" {entry}"
        else:
            lines.append(entry)
    if axes.get_legend():  # it has the place above the panel
        axes.text(0.98, 0.02, "\n".join(lines), transform=axes.transAxes, ha="right", fontsize=FONT_SIZE)
    else:
        axes.set_title("\n".join(lines), loc="right", fontsize=FONT_SIZE)
    return varying


def label_shares(axes: Axes, marks: list[Mark]) -> None:
    """Write each share near its mean, where it covers the least of the curves. The layout must be final.

    No label covers another. The lowest shares come first, and one that finds no room is left out.
    """
    point = axes.figure.dpi / 72
    ink = _ink(axes)
    taken: list[Bbox] = []
    for mark in sorted(marks, key=lambda mark: mark.share):
        label = axes.annotate(
            _percent(mark.share),
            (mark.x, mark.y),
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=FONT_SIZE,
            color=mark.colour,
            in_layout=False,
        )
        centred = label.get_window_extent()
        boxes = {offset: centred.translated(*np.multiply(offset, point)) for offset in OFFSETS}
        free = [
            offset
            for offset, box in boxes.items()
            if axes.bbox.count_contains(box.corners()) == 4 and not box.padded(point).count_overlaps(taken)
        ]
        if not free:
            label.remove()
            continue
        label.xyann = min(free, key=lambda offset: boxes[offset].padded(point / 2).count_contains(ink))
        taken.append(boxes[label.xyann])


def _ink(axes: Axes) -> Float[np.ndarray, "points 2"]:
    """Return points along the panel's lines and error bars, and around its markers, in pixels."""
    paths = [np.asarray(line.get_xydata()) for line in axes.lines if line.get_transform() == axes.transData]
    paths += [x for bars in axes.collections if isinstance(bars, LineCollection) for x in bars.get_segments()]
    turns = np.linspace(0, math.tau, 12)
    ring = MARKER_RADIUS * axes.figure.dpi / 72 * np.column_stack([np.cos(turns), np.sin(turns)])
    points = [np.zeros((0, 2))]
    for path in (axes.transData.transform(x) for x in paths if len(x)):
        points += [np.linspace(path[:-1], path[1:], 20).reshape(-1, 2), (path[:, None] + ring).reshape(-1, 2)]
    return np.concatenate(points)
