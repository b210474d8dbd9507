"""Pictures of a solution, each drawn on a Matplotlib axis that the caller made."""

import math
from typing import Any

import numpy as np
import torch

from fimtorch.io.arrays import Array
from fimtorch.model.pattern import radiated
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution

CDF_POINTS = 201
PATTERN_POINTS, PATTERN_FLOOR_DB = 361, -40.0
AXIS_LABELS = {
    "rate_cdf": ("Rate of a user (bit/s/Hz)", "Fraction of the users"),
    "beam_pattern": ("Azimuth from the normal (°)", "Radiated power (dB from its peak)"),
}
DISPLACEMENT = "Displacement (λ)"


def rate_cdf(rates: Array) -> tuple[Array, Array]:
    """Rates, and the fraction of the users who get no more."""
    fractions = np.linspace(0, 1, CDF_POINTS)
    return np.quantile(rates, fractions, method="inverted_cdf"), fractions


def beam_pattern(problem: Problem, solution: Solution, station: int | None = None) -> tuple[Array, Array]:
    """Of the first drop: degrees, and the power of all streams there in dB from its peak."""
    angles = torch.linspace(-math.pi / 2, math.pi / 2, PATTERN_POINTS, dtype=torch.float64)
    first = solution[0].to("cpu", torch.float64)
    power = radiated(problem[0].to("cpu", torch.float64).channel, first, angles, station).numpy(force=True)
    return np.degrees(angles.numpy()), 10 * np.log10(
        np.maximum(power / (power.max() or 1), 10 ** (PATTERN_FLOOR_DB / 10))
    )


def surface_of(problem: Problem, solution: Solution) -> Array:
    """The first drop's displacements, [nz, ny]."""
    return solution.d[0].numpy(force=True).reshape(problem.channel.grid[::-1])


def plot_rate_cdf(axes: Any, solution: Solution, **style: Any) -> None:
    """The distribution of the users' rates over the feasible drops. `style` goes to `axes.plot`."""
    axes.plot(*rate_cdf(solution.rates[solution.feasible].numpy(force=True)), **style)
    axes.set(xlabel=AXIS_LABELS["rate_cdf"][0], ylabel=AXIS_LABELS["rate_cdf"][1])


def plot_beam_pattern(
    axes: Any, problem: Problem, solution: Solution, drop: int = 0, station: int | None = None, **style: Any
) -> None:
    """The power that the surface reflects towards each `out_azimuth` at elevation 0.

    With `station`, the power which that base station sends towards each `bs_angle` instead. In
    transmit form, what `station`, or else the first, sends towards each `tx_azimuth`.
    """
    axes.plot(*beam_pattern(problem[drop], solution[drop], station), **style)
    axes.set(xlabel=AXIS_LABELS["beam_pattern"][0], ylabel=AXIS_LABELS["beam_pattern"][1])


def plot_surface(axes: Any, problem: Problem, solution: Solution, drop: int = 0) -> None:
    """The displacements in the surface's true aspect: in 3-D on an axis with `projection="3d"`."""
    draw_shape(axes, surface_of(problem, solution[drop]), problem.channel.d_max)


def draw_shape(axes: Any, d: Array, limit: float) -> None:
    """Displacements [nz, ny] on a scale of ±`limit`, with every length in wavelengths."""
    limit, (z, y) = limit or 1.0, np.indices(d.shape) / 2
    spans = [(-0.25, y.max() + 0.25), (-0.25, z.max() + 0.25)]
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    axes.set(xlabel="y (λ)", ylabel="z (λ)")
    if axes.name != "3d":
        image = axes.imshow(d, origin="lower", extent=(*spans[0], *spans[1]), **colours)
        axes.grid(False)
        wide = d.shape[1] > 2 * d.shape[0]
        axes.figure.colorbar(
            image, ax=axes, label=DISPLACEMENT, location="bottom" if wide else "right", aspect=30
        )
        return
    if min(d.shape) > 1:
        axes.plot_surface(y, z, d, rstride=1, cstride=1, alpha=0.7, linewidth=0.3, edgecolor="0.3", **colours)
    axes.scatter(
        y,
        z,
        d,
        c=d.ravel(),
        s=min(12, 1500 / d.size),
        edgecolors="0.2",
        linewidths=0.3,
        depthshade=False,
        **colours,
    )
    axes.set(xlim=spans[0], ylim=spans[1], zlim=(-limit, limit), zticks=[-limit, limit])
    lengths = (np.ptp(spans[0]), np.ptp(spans[1]), 2 * limit)
    narrow = lengths[1] < lengths[0] / 3
    axes.set_yticks([] if narrow else [0, z.max()])
    axes.set_xlabel("y (λ)", labelpad=8 if narrow else 0)
    axes.set_ylabel("z" if narrow else "z (λ)", labelpad=-12 if narrow else -2)
    axes.set_zlabel("d (λ)", labelpad=-10)
    axes.tick_params(pad=-1)
    axes.set_box_aspect(lengths, zoom=1.2 if narrow else 0.88)
    axes.set_anchor("W" if narrow else "C")
    for artist in axes.collections:
        artist.set_clip_on(False)  # a zoomed box is wider than its square axes
