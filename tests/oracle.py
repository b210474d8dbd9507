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


def channel(problem, drop, theta, d):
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
