"""Reading a drop of the caller's arrays into links: `Channel.links` and `Problem.unit_links`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from fimtorch.model.channel import MatrixChannel
from fimtorch.model.problem import Problem
from fimtorch.model.transmit import by_user
from fimtorch.solvers.compiled.language.arrays import Array, after
from fimtorch.solvers.compiled.language.functions import floor, lane_numbers, nearest, phasor, sqrt, where
from fimtorch.solvers.compiled.language.jit import inline, kernel
from fimtorch.solvers.compiled.language.structs import NARROW, WIDE, Struct, given, setting
from fimtorch.solvers.compiled.links import Links
from fimtorch.solvers.compiled.rows import copy_row, squared_norm


class Case(Struct):
    """A `Problem`'s arrays, with the users and the incoming paths on one axis each.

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
    power = given(float, "L")
    noise = given(float, "U")
    weights = given(float, "U")
    theta0 = given(complex, "N")
    keys = given(int)
    has_paths = setting(bool)
    has_movable = setting(bool)
    ny = setting(int)
    d_max = setting(float)


def as_given(struct: type[Struct], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """In the types that the struct declares, without a copy where they have them already."""
    return {
        name: np.ascontiguousarray(x.numpy(force=True), struct.fields[name].kind)
        for name, x in tensors.items()
    }


def case_arrays(problem: Problem, arrays: Mapping[str, Tensor] | None = None) -> dict[str, Any]:
    """The problem's arrays, or others of their names and shapes, as a `Case` takes them."""
    channel, own = problem.channel, dict(problem.arrays() if arrays is None else arrays)
    if arrays is None and isinstance(channel, MatrixChannel) and not channel.has_surface:
        own["G"], own["hr"] = channel.matrices()
    return as_given(
        Case, {name.replace("tx_", "out_"): by_user(x) if "tx_" in name else x for name, x in own.items()}
    )


def describe(case: Case, problem: Problem) -> None:
    """Write the settings of a case."""
    channel = problem.channel
    case.set(
        has_paths=channel.can_morph,
        has_movable=channel.movable is not None,
        ny=channel.grid[0],
        d_max=channel.d_max,
    )


@kernel
def _flat_response(
    c: Case, gain: complex, azimuth: float, elevation: float, row: Array, stride: int, station: int
) -> float:
    """Write gain·s(azimuth, elevation, 0) into every `stride`-th entry. Returns the path's rate.

    A transmitter's path leaves only the antennas of its `station`.
    """
    first, count = (station * c.M, c.M) if c.FED else (0, c.N)
    across, up = phasor(azimuth), phasor(elevation)
    for n in range(c.NB):
        index = lane_numbers(row.zero) + (WIDE * n - first)
        iz = nearest((index + 0.5) * (1 / c.ny) - 0.5)
        angle = (index - iz * c.ny) * (math.pi * across.imag * up.real) + iz * (math.pi * up.imag)
        row[n * stride] = where((index >= 0) & (index < count), phasor(angle) * gain, 0.0)
    return math.tau * across.real * up.real


@kernel
def read_direct(c: Case, drop: int, s: Links) -> None:
    """At unit power and noise."""
    for u in range(c.U):
        scale = 1 / sqrt(c.noise[drop, u])
        for b in range(c.L):
            factor = scale * sqrt(c.power[drop, b])
            for m in range(c.M):
                s.direct.at[b, u, m] = s.direct_t.at[b, m, u] = c.direct[drop, b, u, m] * factor


@kernel
def read_paths(c: Case, drop: int, s: Links, out_size: float, in_size: float) -> None:
    """Those of the flat surface, likewise. The two sizes move into `antennas`, as in `balance`."""
    for u in range(c.U):
        scale = 1 / (sqrt(c.noise[drop, u]) * out_size)
        if c.has_paths:
            for p in range(c.P):
                # Negating both angles conjugates the flat response.
                azimuth, elevation = -c.out_azimuth[drop, u, p], -c.out_elevation[drop, u, p]
                gain, row = c.out_gain[drop, u, p] * scale, after(s.outgoing[0, u], p)
                s.out_rate[u, p] = -_flat_response(
                    c, gain, azimuth, elevation, row, c.U * c.P, p * c.L // c.P
                )
        else:
            for e in range(c.N):
                s.outgoing.at[e // WIDE, u, e % WIDE] = c.hr[drop, u, e] * scale
    for i in range(c.I):
        b, q = i // c.Q, i % c.Q
        amplitude, scale = sqrt(c.power[drop, b]) * (out_size * in_size), 1 / in_size
        if c.FED:
            s.incoming.at[i // WIDE, (WIDE + 1) * (i % WIDE)] = scale
            s.antennas.at[i, 0] = amplitude
        elif c.has_paths:
            gain, row = c.in_gain[drop, i] * scale, after(s.incoming[0], i)
            s.in_rate[i] = _flat_response(
                c, gain, c.in_azimuth[drop, i], c.in_elevation[drop, i], row, c.I, b
            )
            step = -math.pi * phasor(c.bs_angle[drop, i]).imag
            for a in range(c.MB):
                m = lane_numbers(s.antennas.zero) + NARROW * a
                s.antennas[i, a] = where(m < c.M, phasor(m * step) * amplitude, 0.0)
        else:
            for e in range(c.N):
                s.incoming.at[e // WIDE, WIDE * i + e % WIDE] = c.G[drop, b, e, q] * scale
            s.antennas.at[i, q] = amplitude


@inline
def read_links(c: Case, drop: int, s: Links) -> None:
    """`s` is in double precision."""
    read_direct(c, drop, s)
    read_paths(c, drop, s, 1.0, 1.0)


@kernel
def balance(exact: Links, s: Links) -> float:
    """Copy links to the working precision, with the path losses in `antennas`. Returns the typical SNR."""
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
