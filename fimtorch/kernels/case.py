"""Read a drop of the caller's arrays into links, as `Channel.links` and `Problem.unit_links` do."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import cast

import numpy as np
from torch import Tensor

from fimtorch.algorithms.common.task import in_double
from fimtorch.kernels.channels import has_built_in_links
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import (
    absolute,
    floor,
    lane_numbers,
    nearest,
    phasor,
    sqrt,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, WIDE, Struct, given, setting
from fimtorch.kernels.links import Links
from fimtorch.kernels.rows import copy_row, squared_norm
from fimtorch.model.channel import Channel, MatrixChannel, PathSum
from fimtorch.model.problem import Problem
from fimtorch.model.transmit import by_user


class Case(Struct):
    """A `Problem`'s arrays, with the users and the incoming paths on one axis each.

    The kernels can take the arrays of any `Links`. For a built-in channel they take the paths or the
    matrices instead, which is faster and needs less memory.
    In transmit form the outgoing paths are `by_user`.
    """

    direct = given(complex, "L U M")
    in_gain = given(complex, "I")
    in_azimuth = given(float, "I")
    in_elevation = given(float, "I")
    bs_angle = given(float, "I")
    out_gain = given(complex, "U P")
    out_azimuth = given(float, "U P")
    out_elevation = given(float, "U P")
    movable = given(bool, "N")
    G = given(complex, "L N M")
    hr = given(complex, "U N")
    outgoing = given(complex, "U P N")  # the arrays of `Links`, for any other sum of paths
    out_rate = given(float, "U P")
    incoming = given(complex, "I N")
    in_rate = given(float, "I")
    array = given(complex, "I M")
    power = given(float, "L")
    noise = given(float, "U")
    weights = given(float, "U")
    theta0 = given(complex, "N")
    keys = given(int)
    has_links = setting(bool)
    has_paths = setting(bool)
    has_movable = setting(bool)
    ny = setting(int)
    d_max = setting(float)
    spacing = setting(float)


def as_given(struct: type[Struct], tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Return NumPy arrays in the types that the struct declares, without a copy where they have them."""
    return {
        name: np.ascontiguousarray(x.numpy(force=True), struct.fields[name].kind)
        for name, x in tensors.items()
    }


def case_arrays(problem: Problem, arrays: Mapping[str, Tensor] | None = None) -> dict[str, np.ndarray]:
    """Return the problem's arrays, or others of their names and shapes, as a `Case` takes them."""
    channel = problem.channel
    own = dict(problem.arrays() if arrays is None else arrays)
    if not has_built_in_links(channel):
        links = cast("PathSum", in_double(problem).channel).links()
        kept = {name: x for name, x in own.items() if name not in channel.arrays() or name == "movable"}
        return as_given(Case, kept | {field.name: getattr(links, field.name) for field in fields(links)})
    if arrays is None and isinstance(channel, MatrixChannel) and not channel.has_surface:
        own["G"], own["hr"] = channel.matrices()
    return as_given(
        Case, {name.replace("tx_", "out_"): by_user(x) if "tx_" in name else x for name, x in own.items()}
    )


def link_sizes(channel: Channel) -> dict[str, int]:
    """Return `Channel.link_sizes`, with the numbers of paths that the channel's `links` really have."""
    if has_built_in_links(channel):
        return channel.link_sizes
    links = cast("PathSum", channel.map(lambda x: x[:1])).links()
    return channel.link_sizes | {"P": links.outgoing.shape[2], "Q": links.incoming.shape[2], "FED": 0}


def describe(case: Case, problem: Problem) -> None:
    """Write the settings of a case."""
    channel = problem.channel
    case.set(
        has_links=not has_built_in_links(channel),
        has_paths=channel.can_morph,
        has_movable=channel.movable is not None,
        ny=channel.grid[0],
        d_max=channel.d_max,
        spacing=channel.element_spacing,
    )


@inline
def _read_directions(c: Case, drop: int, s: Links) -> None:
    """Find each path's phase per element along y and z, and its rate, with the paths across the lanes."""
    outgoing = c.U * c.P
    across, up = s.along_y.at, s.along_z.at
    for k in range(outgoing):  # negating both angles conjugates the flat response
        across[k], up[k] = -c.out_azimuth[drop, 0, k], -c.out_elevation[drop, 0, k]
    for i in range(c.I * (1 - c.FED)):
        across[outgoing + i], up[outgoing + i] = c.in_azimuth[drop, i], c.in_elevation[drop, i]
        across[outgoing + c.I + i], up[outgoing + c.I + i] = -c.bs_angle[drop, i], 0.0
    for pack in range((outgoing + 2 * c.I * (1 - c.FED) - 1) // WIDE + 1):
        azimuth, elevation = phasor(s.along_y[pack]), phasor(s.along_z[pack])
        s.along_y[pack] = azimuth.imag * elevation.real * (math.tau * c.spacing)
        s.along_z[pack] = elevation.imag * (math.tau * c.spacing)
        s.along_x[pack] = azimuth.real * elevation.real * math.tau
    for k in range(outgoing):
        s.out_rate[0, k] = -s.along_x.at[k]
    for i in range(c.I * (1 - c.FED)):
        s.in_rate[i] = s.along_x.at[outgoing + i]
        across[outgoing + c.I + i] *= 0.5 / c.spacing  # a base station's line keeps half a wavelength


@inline
def _read_responses(c: Case, drop: int, s: Links, out_size: float, in_size: float, shape: Array) -> None:
    """Fill each path's gain·s(azimuth, elevation, shape).

    A transmitter's path leaves only the antennas of its station.
    """
    _read_directions(c, drop, s)
    for n in range(c.NB):
        index = lane_numbers(shape.zero) + WIDE * n
        d = shape[n]
        station = nearest((index + 0.5) * (c.FED / c.M) - 0.5 * c.FED)
        own = index - station * c.M
        iz = nearest((own + 0.5) * (1 / c.ny) - 0.5)
        iy = own - iz * c.ny
        exists = where(index < c.N, 1.0, 0 * d)
        for u in range(c.U):
            scale = exists * (s.user_factor[u] * (1 / out_size))
            for p in range(c.P):
                k = u * c.P + p
                angle = iy * s.along_y.at[k] + iz * s.along_z.at[k] + d * s.out_rate[u, p]
                size = scale
                if c.FED:
                    size = where(absolute(station - p * c.L // c.P) < 0.5, scale, 0.0)
                s.outgoing[n, u, p] = phasor(angle) * c.out_gain[drop, u, p] * size
        for i in range(c.I * (1 - c.FED)):
            k = c.U * c.P + i
            angle = iy * s.along_y.at[k] + iz * s.along_z.at[k] + d * s.in_rate[i]
            s.incoming[n, i] = phasor(angle) * c.in_gain[drop, i] * (exists * (1 / in_size))


@inline
def read_units(c: Case, drop: int, s: Links) -> None:
    """Fill the factors that make every power budget and noise power 1."""
    for u in range(c.U):
        s.user_factor[u] = 1 / sqrt(c.noise[drop, u])
    for b in range(c.L):
        s.station_factor[b] = sqrt(c.power[drop, b])


@kernel
def read_direct(c: Case, drop: int, s: Links) -> None:
    """Read the direct links, in the units of `read_units`."""
    for b in range(c.L):
        for u in range(c.U):
            factor = s.user_factor[u] * s.station_factor[b]
            for m in range(c.M):
                s.direct.at[b, u, m] = s.direct_t.at[b, m, u] = c.direct[drop, b, u, m] * factor


@kernel
def read_paths(c: Case, drop: int, s: Links, out_size: float, in_size: float, shape: Array) -> None:
    """Read the paths through the surface at `shape`. The two sizes move into `antennas`, as in `balance`."""
    if c.has_paths:
        _read_responses(c, drop, s, out_size, in_size, shape)
    else:
        for u in range(c.U):
            scale = s.user_factor[u] / out_size
            for e in range(c.N):
                s.outgoing.at[e // WIDE, u, e % WIDE] = c.hr[drop, u, e] * scale
    scale = 1 / in_size
    for b in range(c.L):
        amplitude = s.station_factor[b] * (out_size * in_size)
        for q in range(c.Q):
            i = b * c.Q + q
            if c.FED:
                s.incoming.at[i // WIDE, (WIDE + 1) * (i % WIDE)] = scale
                s.antennas.at[i, 0] = amplitude
            elif c.has_paths:
                for a in range(c.MB):
                    m = lane_numbers(s.antennas.zero) + NARROW * a
                    response = phasor(m * s.along_y.at[c.U * c.P + c.I + i])
                    s.antennas[i, a] = where(m < c.M, response * amplitude, 0.0)
            else:
                for e in range(c.N):
                    s.incoming.at[e // WIDE, WIDE * i + e % WIDE] = c.G[drop, b, e, q] * scale
                s.antennas.at[i, q] = amplitude


@kernel
def _read_arrays(c: Case, drop: int, s: Links) -> None:
    for u in range(c.U):
        for p in range(c.P):
            s.out_rate[u, p] = c.out_rate[drop, u, p]
            for e in range(c.N):
                s.outgoing.at[e // WIDE, u, WIDE * p + e % WIDE] = (
                    c.outgoing[drop, u, p, e] * s.user_factor[u]
                )
    for i in range(c.I):
        s.in_rate[i] = c.in_rate[drop, i]
        for e in range(c.N):
            s.incoming.at[e // WIDE, WIDE * i + e % WIDE] = c.incoming[drop, i, e]
        for m in range(c.M):
            s.antennas.at[i, m] = c.array[drop, i, m] * s.station_factor[i // c.Q]


@inline
def read_links(c: Case, drop: int, s: Links) -> None:
    """Read the flat surface's links, at unit power and noise, into `s`, which is in double precision."""
    read_units(c, drop, s)
    read_direct(c, drop, s)
    if c.has_links:
        _read_arrays(c, drop, s)
    else:
        read_paths(c, drop, s, 1.0, 1.0, s.flat)


@kernel
def balance(exact: Links, s: Links) -> float:
    """Copy links to the working precision, with the path losses in `antennas`. Return the typical SNR."""
    outgoing, incoming = s.NB * s.U * s.P, s.NB * s.IW
    out_size = sqrt(floor(squared_norm(exact.outgoing[0, 0], outgoing) / (s.N * s.U * s.P)))
    in_size = sqrt(floor(squared_norm(exact.incoming[0], incoming) / (s.N * s.I)))
    s.out_size, s.in_size = out_size, in_size
    for k in range(outgoing):
        s.outgoing[0, 0, k] = exact.outgoing[0, 0, k] * (1 / out_size)
    for k in range(incoming):
        s.incoming[0, k] = exact.incoming[0, k] * (1 / in_size)
    for k in range(s.I * s.AB):
        s.antennas[0, k] = exact.antennas[0, k] * (out_size * in_size)
    copy_row(exact.out_rate[0], s.out_rate[0], s.U * s.P)
    copy_row(exact.in_rate, s.in_rate, s.I)
    copy_row(exact.direct[0, 0], s.direct[0, 0], s.L * s.U * s.MB)
    copy_row(exact.direct_t[0, 0], s.direct_t[0, 0], s.L * s.MP * s.UB)
    direct = squared_norm(s.direct[0, 0], s.L * s.U * s.MB) / (s.L * s.U * s.M)
    return direct + s.N * squared_norm(s.antennas[0], s.I * s.AB) / (s.I * s.M)
