"""Pictures of a solution, each drawn on a Matplotlib axis that the caller made."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from fimtorch.errors import check_number
from fimtorch.io.arrays import Array
from fimtorch.model.axes import SPACING
from fimtorch.model.pattern import Pattern
from fimtorch.model.problem import Problem
from fimtorch.model.roles import Role
from fimtorch.model.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CDF_POINTS = 201
PATTERN_STEP, MAP_STEP = 0.5, 2.0  # degrees
PATTERN_RANGE_DB, MAP_RANGE_DB = 60.0, 30.0  # below the peak
POWER = "Power at unit path gain (dBm)"
AXIS_LABELS = {
    "rate_cdf": ("Rate of a user (bit/s/Hz)", "Fraction of the users"),
    "beam_pattern": ("Azimuth (°)", POWER),
}
MARKERS = {Role.USER: "o", Role.TARGET: "^", Role.EAVESDROPPER: "X"}
DISPLACEMENT = "Displacement (λ)"


def rate_cdf(rates: Array) -> tuple[Array, Array]:
    """Return the empirical distribution of the rates: values, and the fraction of users who get no more."""
    fractions = np.linspace(0, 1, CDF_POINTS)
    return np.quantile(rates, fractions, method="inverted_cdf"), fractions


def _degrees(step: float) -> Array:
    return np.linspace(-90, 90, round(180 / step) + 1)


def _dbm(pattern: Pattern, azimuth: Array, elevation: Array) -> Array:
    watts = pattern.watts(*(torch.from_numpy(np.radians(x)) for x in (azimuth, elevation))).numpy(force=True)
    return 10 * np.log10(np.maximum(watts, (watts.max() or 1e-30) * 10 ** (-PATTERN_RANGE_DB / 10))) + 30


def beam_pattern(pattern: Pattern, elevation_deg: float | None = None) -> tuple[Array, Array, float]:
    """Return azimuths in degrees, the dBm there, and the elevation: by default the strongest path's."""
    elevation = math.degrees(pattern.main_elevation) if elevation_deg is None else elevation_deg
    check_number("elevation_deg", elevation, -90, 90)
    return (
        _degrees(PATTERN_STEP),
        _dbm(pattern, _degrees(PATTERN_STEP), np.array([elevation], float))[0],
        elevation,
    )


def azimuth_label(elevation_deg: float | None) -> str:
    return AXIS_LABELS["beam_pattern"][0] + (
        "" if elevation_deg is None else f", at {round(elevation_deg)}° elevation"
    )


def beam_map(pattern: Pattern) -> tuple[Array, Array]:
    """Return a grid of degrees, and the dBm at each elevation and azimuth on it."""
    return _degrees(MAP_STEP), _dbm(pattern, _degrees(MAP_STEP), _degrees(MAP_STEP))


def receivers_of(pattern: Pattern) -> Array:
    """Return [receivers, 3]: each one's strongest path's azimuth and elevation in degrees, and its role."""
    return np.column_stack([np.degrees(pattern.users.numpy(force=True)), pattern.roles])


def _mark(axes: "Axes", receivers: Array, heights: Array, **options: Any) -> None:
    """Mark the receivers. If some are not users, add a key that leaves the axis's own legend free."""
    from matplotlib.legend import Legend

    marks = {}
    for role, marker in MARKERS.items():
        if (own := receivers[:, 2] == role).any():
            (marks[role.name.capitalize()],) = axes.plot(
                receivers[own, 0],
                heights[own],
                marker,
                scalex=False,
                scaley=False,
                markerfacecolor="w",
                markeredgecolor="k",
                markersize=4 if role == Role.USER else 5,
                **options,
            )
    if receivers[:, 2].any():
        key = {
            "loc": "lower center",
            "ncols": 3,
            "fontsize": 7,
            "handletextpad": 0,
            "columnspacing": 0.5,
            "frameon": True,
        }
        axes.add_artist(Legend(axes, list(marks.values()), list(marks), **key))  # type: ignore[arg-type]


def mark_receivers(axes: "Axes", receivers: Array) -> None:
    along = axes.get_xaxis_transform()
    axes.vlines(receivers[:, 0], 0, 1, transform=along, colors="0.3", linestyles=":", linewidth=0.7)
    if receivers[:, 2].any():
        _mark(axes, receivers, np.full(len(receivers), 0.96), transform=along)
    axes.set(xlim=(-90, 90), xticks=range(-90, 91, 45))


def draw_beam_map(axes: "Axes", dbm: Array, receivers: Array, peak: float) -> None:
    """Draw the radiated dBm over azimuth and elevation, on a colour scale that ends at `peak`."""
    edge = 90 + MAP_STEP / 2
    image = axes.imshow(
        dbm, origin="lower", extent=(-edge, edge) * 2, aspect="auto", vmin=peak - MAP_RANGE_DB, vmax=peak
    )
    _mark(axes, receivers, receivers[:, 1])
    ticks = range(-90, 91, 45)
    axes.set(xlabel=AXIS_LABELS["beam_pattern"][0], ylabel="Elevation (°)", xticks=ticks, yticks=ticks)
    axes.grid(False)
    axes.figure.colorbar(
        image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label="dBm at unit path gain"
    ).ax.grid(False)


def surface_of(problem: Problem, solution: Solution, drop: int = 0) -> Array:
    """Return a drop's displacements, [nz, ny]."""
    return solution.d[drop].numpy(force=True).reshape(problem.channel.grid[::-1])


def plot_rate_cdf(axes: "Axes", solution: Solution, problem: Problem | None = None, **style: Any) -> None:
    """Plot the distribution of the users' rates over the feasible drops. `style` goes to `axes.plot`.

    Give the `problem` if it has targets or eavesdroppers, so that they are left out.

    Examples:
        >>> fimtorch.plot_rate_cdf(axes, best, label="FIM")
    """
    rates = solution.rates[solution.feasible].cpu()
    axes.plot(*rate_cdf((rates[:, problem.roles.is_user()] if problem else rates).numpy(force=True)), **style)
    axes.set(xlabel=AXIS_LABELS["rate_cdf"][0], ylabel=AXIS_LABELS["rate_cdf"][1])


def plot_beam_pattern(
    axes: "Axes",
    problem: Problem,
    solution: Solution,
    drop: int = 0,
    station: int | None = None,
    elevation_deg: float | None = None,
    **style: Any,
) -> None:
    """Plot the power reflected towards each azimuth, by default at the strongest path's elevation.

    It is in dBm along a path of gain 1, so curves compare. Dotted lines mark each one's strongest path.
    With `station`, it is what that base station sends towards each `bs_angle`. In transmit form it is
    what `station`, or else the first, sends.

    Examples:
        >>> fimtorch.plot_beam_pattern(axes, problem, best, elevation_deg=0, label="FIM")
    """
    pattern = Pattern(problem, solution, station, drop)
    azimuth, dbm, elevation = beam_pattern(pattern, elevation_deg)
    axes.plot(azimuth, dbm, **style)
    mark_receivers(axes, receivers_of(pattern))
    axes.set(xlabel=azimuth_label(None if pattern.linear else elevation), ylabel=POWER)


def plot_beam_map(
    axes: "Axes", problem: Problem, solution: Solution, drop: int = 0, station: int | None = None
) -> None:
    """Plot the reflected power over azimuth and elevation. Markers show each receiver's strongest path.

    Examples:
        >>> fimtorch.plot_beam_map(axes, problem, best)
    """
    pattern = Pattern(problem, solution, station, drop)
    dbm = beam_map(pattern)[1]
    draw_beam_map(axes, dbm, receivers_of(pattern), dbm.max())


def plot_surface(axes: "Axes", problem: Problem, solution: Solution, drop: int = 0) -> None:
    """Plot the displacements in the surface's true aspect: in 3-D on an axis with `projection="3d"`.

    Examples:
        >>> fimtorch.plot_surface(axes, problem, best, drop=3)
    """
    draw_shape(
        axes, surface_of(problem, solution, drop), problem.channel.d_max, problem.channel.element_spacing
    )


def draw_shape(axes: Any, d: Array, limit: float, spacing: float = SPACING) -> None:
    """Draw displacements [nz, ny] on a scale of ±`limit`, with every length in wavelengths."""
    limit = limit or 1.0
    z, y = np.indices(d.shape) * spacing
    spans = [(-spacing / 2, x.max() + spacing / 2) for x in (y, z)]
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    axes.set(xlabel="y (λ)", ylabel="z (λ)")
    if axes.name != "3d":
        image = axes.imshow(d, origin="lower", extent=(*spans[0], *spans[1]), **colours)
        axes.grid(False)
        wide = d.shape[1] > 2 * d.shape[0]
        if wide:
            axes.figure.colorbar(image, ax=axes, label=DISPLACEMENT, location="bottom", aspect=30)
        else:  # a bar of the figure's own would narrow the other panels
            axes.figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.05, 1)), label=DISPLACEMENT).ax.grid(
                False
            )
            axes.set_anchor("W")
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
    axes.set(xlim=spans[0], ylim=spans[1], zlim=(-limit, limit), zticks=[0, limit])
    lengths = (np.ptp(spans[0]), np.ptp(spans[1]), 2 * limit)
    narrow = lengths[1] < lengths[0] / 3
    axes.set_yticks([] if narrow else [0, z.max()])
    axes.set_xlabel("y (λ)", labelpad=8 if narrow else 1)
    axes.set_ylabel("z" if narrow else "z (λ)", labelpad=-12 if narrow else -2)
    axes.set_zlabel("d (λ)", labelpad=-6)
    axes.tick_params(pad=-1)
    axes.set_box_aspect(lengths, zoom=1.2 if narrow else 0.85)
    axes.set_anchor("W")
    for artist in axes.collections:
        artist.set_clip_on(False)  # a zoomed box is wider than its square axes
