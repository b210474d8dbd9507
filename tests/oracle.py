"""The model's equations as literal loops. It shares no code with the package."""

import cmath
import math

import numpy as np


def steering(azimuth, elevation, d, ny, nz):
    s = np.zeros(ny * nz, complex)
    for iz in range(nz):
        for iy in range(ny):
            n = iz * ny + iy
            length = math.cos(azimuth) * math.cos(elevation) * d[n]
            length += math.sin(azimuth) * math.cos(elevation) * iy / 2 + math.sin(elevation) * iz / 2
            s[n] = cmath.exp(2j * math.pi * length)
    return s


def matrices(problem, drop, d):
    """hr [L, K, N] and G [L, N, M]."""
    a = {name: x[drop].numpy() for name, x in problem.arrays().items()}
    size, grid = problem.sizes, problem.channel.grid
    hr = np.zeros((size["L"], size["K"], size["N"]), complex)
    G = np.zeros((size["L"], size["N"], size["M"]), complex)
    for i in np.ndindex(a["out_gain"].shape):
        hr[i[:2]] += a["out_gain"][i] * steering(a["out_azimuth"][i], a["out_elevation"][i], d, *grid).conj()
    for i in np.ndindex(a["in_gain"].shape):
        ula = np.array([cmath.exp(1j * math.pi * m * math.sin(a["bs_angle"][i])) for m in range(size["M"])])
        G[i[0]] += a["in_gain"][i] * np.outer(
            steering(a["in_azimuth"][i], a["in_elevation"][i], d, *grid), ula.conj()
        )
    return hr, G


def grid(keys):
    ny, nz = keys.get("ny", 1), keys.get("nz", 1)
    return keys.get("spacing", 0.5) * np.array([[0, iy, iz] for iz in range(nz) for iy in range(ny)])


def element_gain(keys, way):
    """The amplitude of an aperture's element along a unit vector."""
    directivity = 1.5 * (way[0] ** 2 + way[1] ** 2) if keys.get("coupling") == "dipole" else 1
    return math.sqrt(keys.get("efficiency", 1) * directivity)


def shares(keys, at, way, reach=math.inf, frequency=1):
    """What the elements at `at` have of a path that ends `reach` wavelengths from their grid's centre."""
    if math.isinf(reach):
        return element_gain(keys, way) * np.exp(2j * np.pi * frequency * at @ way)
    far = np.linalg.norm(grid(keys).mean(0) + reach * way - at, axis=1)
    return element_gain(keys, way) * reach / far * np.exp(2j * np.pi * frequency * (reach - far))


def scattering(keys, at, frequency=1):
    """S of coupled elements, from the free-space Green's function."""
    eye = np.eye(len(at))
    Z = eye.astype(complex)
    for m, n in zip(*np.nonzero(1 - eye), strict=True):
        apart = 2 * math.pi * frequency * (at[m] - at[n])
        x = np.linalg.norm(apart)
        Z[m, n] = keys.get("efficiency", 1) * 1j * cmath.exp(-1j * x) / x
        if keys["coupling"] == "dipole":
            Z[m, n] *= 1.5 * (1 - 1j / x - 1 / x**2 - (apart[2] / x) ** 2 * (1 - 3j / x - 3 / x**2))
    return (Z - eye) @ np.linalg.inv(Z + eye)


def matching(keys, at, frequency=1):
    """T, between the antennas of a station or a user and their ports."""
    return np.eye(len(at)) - (scattering(keys, at, frequency) if "coupling" in keys else 0)


def acting(keys, at, loads, frequency=1):
    """Θ of a surface whose loads have this matrix of reflections."""
    if "coupling" not in keys or not loads.any():
        return loads
    T = matching(keys, at, frequency)
    bouncing = np.linalg.inv(np.eye(len(at)) - loads @ scattering(keys, at, frequency))
    return T @ bouncing @ loads @ T - keys.get("structural", True) * T


def physical_channel(problem, drop, theta, d):
    """`channel` with any spacing, coupling, ranges and frequency."""
    a = {name: x[drop].numpy() for name, x in problem.arrays().items()}
    keys, frequency, h = problem.channel.settings, a.get("frequency", 1), a["direct"].copy()
    places = [grid(keys) + np.outer(x, [1, 0, 0]) for x in d.reshape(-1, len(grid(keys)))]

    def end(side, i, keys, at, sign, azimuth, elevation):
        way = np.array([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)]) * math.cos(elevation)
        reach = a[f"{side}_range"][i] if f"{side}_range" in a else math.inf
        return shares(keys, at, sign * way, reach, frequency)

    def path(side, i, at, sign):
        angles = a[f"{side}_azimuth"][i], a[f"{side}_elevation"][i]
        return a[f"{side}_gain"][i] * end(side, i, keys, at, sign, *angles)

    if "tx_gain" in a:
        ports = [matching(keys, at, frequency) for at in places]
        for i in np.ndindex(a["tx_gain"].shape):
            h[i[:3]] += path("tx", i, places[i[0]], -1) @ ports[i[0]]
        return h
    surface, line = acting(keys, places[0], np.diag(theta), frequency), {"ny": h.shape[3]}
    for i in np.ndindex(a["in_gain"].shape):
        sent = end("bs", i, line, grid(line), -1, a["bs_angle"][i], 0)
        G = surface @ np.outer(path("in", i, places[0], 1), sent)
        for o in np.ndindex(a["out_gain"].shape):
            h[i[0], o[0], o[1]] += path("out", o, places[0], -1) @ G
    return h


def channel(problem, drop, theta, d):
    if problem.channel.physics:
        return physical_channel(problem, drop, theta, d)
    a = {name: x[drop].numpy() for name, x in problem.arrays().items()}
    h = a["direct"].copy()
    if "tx_gain" in a:
        shapes, grid = d.reshape(len(h), -1), (problem.channel.ny, problem.channel.nz)
        for i in np.ndindex(a["tx_gain"].shape):
            h[i[:3]] += (
                a["tx_gain"][i]
                * steering(a["tx_azimuth"][i], a["tx_elevation"][i], shapes[i[0]], *grid).conj()
            )
        return h
    hr, G = (a["hr"], a["G"]) if "G" in a else matrices(problem, drop, d)
    for b, cell, k in np.ndindex(h.shape[:3]):
        h[b, cell, k] += hr[cell, k] @ np.diag(theta) @ G[b]
    return h


def rates(problem, drop, W, theta, d):
    h, result = channel(problem, drop, theta, d), np.zeros(W.shape[:2])
    for user in np.ndindex(result.shape):
        heard = {stream: abs(h[stream[0]][user] @ W[stream]) ** 2 for stream in np.ndindex(result.shape)}
        signal = heard.pop(user)
        result[user] = math.log2(1 + signal / (sum(heard.values()) + problem.noise[drop][user].item()))
    return result
