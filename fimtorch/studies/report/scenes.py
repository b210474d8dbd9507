"""The picture of a scene: which aperture feeds which, and each one's solved shape."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fimtorch.errors import InputError, check_integer
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.problem import Problem
from fimtorch.model.scene.scene import Scene
from fimtorch.model.solution import Solution
from fimtorch.studies.report.pictures import DISPLACEMENT

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

COLOURS = {"station": "#56B4E9", "surface": "#E69F00", "user": "#009E73"}
MOST_SHAPES = 6  # panels
MOST_LABELS = 12  # apertures in one column that get more than their names


def shown_shapes(layout: Layout) -> list[Aperture]:
    return layout.movers[:MOST_SHAPES]


def plot_scene(figure: "FigureBase", scene: Problem, solution: Solution | None = None, drop: int = 0) -> None:
    """Plot the apertures and their links, and with a `solution`, the shapes of the first six that move.

    Examples:
        >>> scene = fimtorch.Scenario.named("two_surfaces").draw(2)
        >>> fimtorch.plot_scene(axes.figure, scene, fimtorch.Joint()(scene))

    Args:
        figure: A Matplotlib figure, best with `layout="constrained"`.
        scene: A `Scene`.
        solution: A solution of that scene.
        drop: The drop whose shapes to show.
    """
    if not isinstance(scene, Scene):
        raise InputError(f"plot_scene: found {scene}, expected a Scene; plot_surface draws a single surface")
    shapes = shown_shapes(scene.layout) if solution else []
    columns = max(1, min(len(shapes), 2))
    grid = figure.add_gridspec(1 + -(-len(shapes) // columns), columns)
    _draw_links(figure.add_subplot(grid[0, :]), scene)
    if solution is None or not shapes:
        return

    check_integer("drop", drop, 0, len(solution) - 1)
    d = solution.d[drop : drop + 1].detach().cpu()
    positions = [scene.layout.positions(x, d)[0].numpy() for x in shapes]
    limit = max(np.abs(x[:, 0]).max() for x in positions)
    panels = []
    for index, (aperture, at) in enumerate(zip(shapes, positions, strict=True)):
        panels.append(axes := figure.add_subplot(grid[1 + index // columns, index % columns]))
        size = min(40, 2400 / columns / aperture.elements)
        rest = aperture.rest().numpy()
        axes.scatter(rest[:, 1], rest[:, 2], s=size / 8, c="0.6", linewidths=0)
        marks = axes.scatter(
            at[:, 1],
            at[:, 2],
            s=size,
            c=at[:, 0],
            cmap="RdBu_r",
            vmin=-(limit or 1),
            vmax=limit or 1,
            edgecolors="0.2",
            linewidths=0.4,
        )
        axes.update_datalim([at[:, 1:].min(0) - 0.4, at[:, 1:].max(0) + 0.4])
        axes.set(xlabel="y (λ)", ylabel="z (λ)", aspect="equal")
        axes.set_title(aperture.name, parse_math=False)
        axes.grid(False)
    if limit:
        figure.colorbar(marks, ax=panels, label=DISPLACEMENT, location="bottom", aspect=30).ax.grid(False)


def _draw_links(axes: Any, scene: Scene) -> None:
    """Draw each aperture to the right of all that feed it. Links that skip a column are pale.

    Users who receive on one array are drawn once.
    """
    layout, links = scene.layout, scene.channel.ends
    column = dict.fromkeys(layout.antennas, 0)
    for x in scene.channel.order:
        column[x.name] = 1 + max((column[source] for source, sink in links if sink == x.name), default=0)
    column |= dict.fromkeys((x.owner for x in layout.users), max(column.values()) + 1)
    places = {}
    style = dict[str, Any](ha="center", va="center", fontsize=7, parse_math=False)
    for number in set(column.values()):
        names = [name for name, x in column.items() if x == number]
        for row, name in enumerate(names):
            x, places[name] = layout.apertures[name], (number, -(row + 0.5) / len(names))
            facts = [f"{x.ny}×{x.nz}"] * (x.elements > 1) + [
                x.keys[key] for key in ("response", "moves") if key in x.keys
            ]
            label = name if not facts or len(names) > MOST_LABELS else f"{name}\n{', '.join(facts)}"
            axes.text(
                *places[name], label, bbox={"boxstyle": "round", "fc": "w", "ec": COLOURS[x.kind]}, **style
            )
    for source, sink in links:
        colour = "0.25" if column[sink] == column[source] + 1 else "0.75"
        axes.plot(
            *zip(places[source], places[sink], strict=True),
            color=colour,
            linewidth=0.6,
            zorder=2 - float(colour),
        )
    axes.set(xlim=(-0.4, max(column.values()) + 0.4), ylim=(-1, 0))
    axes.set_axis_off()
