"""Draw figures/system.png: the links of one cell, and the surface's axes and angles."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.45"
SEEN = np.array([[1.0, -0.12], [0.62, 0.42], [0.0, 1.0]])  # where x, y and z point on the page


def arrow(axes: Any, start: Any, end: Any, colour: str = "k", **style: Any) -> None:
    props = {"arrowstyle": "-|>", "color": colour, "lw": 1, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=props | style)


def links(axes: Any) -> None:
    along = np.linspace(-1.6, 1.6, 11)
    height = 3.3 + 0.16 * np.sin(3 * along)
    axes.plot(5 + along, height, "s-", color=BLUE, ms=4, lw=1)
    axes.text(5, 3.75, r"Surface: $N$ elements, phases $\vartheta$, shape $d$", ha="center")
    axes.plot(np.linspace(0.2, 1.1, 4), [0.8] * 4, "v-", color="k", ms=5)
    axes.plot([0.65, 0.65], [0.8, -0.4], "k")
    axes.text(1.2, -0.7, "Base station $b$:\n$M$ antennas, beams $W$", ha="center", va="top")
    axes.plot([8.7, 9.5], [0.2, 0.9], "o", color=ORANGE)
    axes.text(8.7, -0.7, "User $k$ of cell $l$:\none antenna", ha="center", va="top")
    for bend in (-0.2, 0, 0.2):
        arrow(axes, (1.0, 1.1), (4.4, 2.95), BLUE, connectionstyle=f"arc3,rad={bend}")
        arrow(axes, (5.5, 2.95), (8.5, 0.45), BLUE, connectionstyle=f"arc3,rad={bend}")
    arrow(axes, (1.3, 0.6), (8.4, 0.2), GREY, ls="--")
    axes.text(0.1, 2.55, "$G$: $Q$ paths", color=BLUE)
    axes.text(7.4, 2.4, r"$h_\mathrm{r}$: $P$ paths", color=BLUE)
    axes.text(4.6, 0.6, r"$h_\mathrm{d}$: direct", color=GREY, ha="center")
    axes.set(xlim=(-0.7, 10.4), ylim=(-2, 4.6))


def direction(azimuth: Any, elevation: Any) -> Any:
    az, el = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.stack([np.cos(az) * np.cos(el), np.sin(az) * np.cos(el), np.sin(el)], -1)


def frame(axes: Any) -> None:
    for end, name in zip(np.diag([4.4, 3.6, 3.3]), ("$x$, the normal", "$y$", "$z$"), strict=True):
        arrow(axes, (0, 0), end @ SEEN)
        axes.text(*(end @ SEEN + [0.08, 0]), name, va="center")
    y, z = np.meshgrid(0.8 * np.arange(4), 0.9 * np.arange(3))
    flat = np.stack([0 * y, y, z], -1) @ SEEN
    for line in (*flat, *flat.transpose(1, 0, 2)):
        axes.plot(*line.T, "s-", color=BLUE, ms=3.5, lw=0.5, alpha=0.7)
    moved = flat[-1, -1] + 0.9 * SEEN[0]
    arrow(axes, flat[-1, -1], moved, BLUE, shrinkB=3)
    axes.plot(*moved, "s", color=BLUE, ms=5)
    axes.text(*(moved + np.array([-0.55, 0.25])), "$d_n$", color=BLUE)
    axes.text(-0.12, 1.35, r"$\lambda/2$", color=BLUE, ha="right", va="center")
    axes.text(-0.12, -0.1, "$n = 0$", color=BLUE, ha="right")
    azimuth, elevation, length = 35, 24, 4.4
    tip = length * direction(azimuth, elevation)
    arrow(axes, (0, 0), tip @ SEEN, ORANGE, lw=1.5)
    axes.plot(*(np.array([0 * tip, tip * [1, 1, 0], tip]) @ SEEN).T, ":", color=ORANGE)
    axes.text(*(tip @ SEEN + [0.08, 0]), "a path", color=ORANGE)
    part = np.linspace(0, 1, 21)
    arcs = {
        "azimuth $φ$": direction(azimuth * part, 0),
        "elevation $ε$": direction(azimuth, elevation * part),
    }
    for radius, (name, arc) in zip((2.8, 2.5), arcs.items(), strict=True):
        points = radius * arc @ SEEN
        axes.plot(*points.T, color=ORANGE, lw=1)
        axes.text(*(points[10] + [0.1, -0.12]), name, color=ORANGE, fontsize=9)
    axes.set(xlim=(-1, 6.2), ylim=(-0.9, 3.5))


if __name__ == "__main__":
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2), (links, frame), strict=True):
        draw(axes)
        axes.set_aspect("equal")
        axes.axis("off")
    figure.savefig(Path(__file__).with_name("figures") / "system.png", dpi=140)
