"""Pictures of a surface."""

import math

from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from fimtorch.algorithms.common.system import Design


def draw_elements(
    axes: Axes,
    values: Float[Tensor, " N"],
    grid: tuple[int, int],
    label: str,
    colours: str,
    limit: float,
) -> None:
    """Draw one value per element of an (ny, nz) surface, on a scale of ±`limit`."""
    image = axes.imshow(
        values.numpy(force=True).reshape(grid[::-1]),
        colours,
        vmin=-limit,
        vmax=limit,
        origin="lower",
        aspect="auto" if grid[1] == 1 else "equal",
    )
    axes.set(xlabel="Element along y", ylabel="Along z")
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.figure.colorbar(
        image,
        ax=axes,
        label=label,
        **({"location": "bottom", "aspect": 30} if grid[0] > 2 * grid[1] else {"aspect": 10}),
    )


def draw_surface(
    panels: tuple[Axes, Axes],
    theta: Complex[Tensor, " N"],
    d: Float[Tensor, " N"],
    grid: tuple[int, int],
    d_max: float,
) -> None:
    """Draw the displacements in the first panel and the phases in the second."""
    draw_elements(panels[0], d, grid, "Displacement (λ)", "RdBu_r", d_max or 1.0)
    draw_elements(panels[1], theta.angle(), grid, "Phase (rad)", "twilight", math.pi)


def compare_surfaces(predicted: Design, label: Design, grid: tuple[int, int], d_max: float) -> Figure:
    """Draw the first drop's predicted surface beside its label."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    for panels, name, design in zip(
        figure.subplots(2, 2).T, ("Predicted", "Label"), (predicted, label), strict=True
    ):
        draw_surface((panels[0], panels[1]), design.phases[0], design.shape[0], grid, d_max)
        panels[0].set_title(name)
    return figure
