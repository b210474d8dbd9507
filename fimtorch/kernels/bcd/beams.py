"""Line 5 of Algorithm 3: the beamformers, equations (24) to (26). Also the zero-forcing start."""

import math

from fimtorch.kernels.bcd.wmmse import Receivers
from fimtorch.kernels.hermitian import Hermitian, factorise, form, solve_rows
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import (
    abs2,
    absolute,
    conj,
    floor,
    inner,
    maximum,
    minimum,
    sqrt,
    total,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, array, narrow, part, setting
from fimtorch.kernels.links import Links
from fimtorch.kernels.rates import limit_power
from fimtorch.kernels.rows import copy_row, fill_row, scale_row, squared_norm

LEAST_MULTIPLIER = 1e-13  # of the trace: with more antennas than users the matrix is singular
MAX_NEWTON_STEPS = 40
MAX_JACOBI_SWEEPS = 30
EPSILON = 2.0**-52


class Beams(Struct):
    hermitian = part(Hermitian)  # its loading is μ, which is the next iteration's first guess
    twice = narrow(complex, "U MB")  # (S + μI)⁻¹·W
    precision = setting(float)  # of the power
    # Of zero forcing, for one cell:
    rows = narrow(complex, "K MB")
    mixing = array(complex, "K K")


@inline
def _rotate(rows: Array, i: int, j: int, count: int, cosine: float, sine: complex) -> None:
    for a in range(count):
        x, y = rows[i, a], rows[j, a]
        rows[i, a], rows[j, a] = x * cosine - y * sine, x * conj(sine) + y * cosine


@kernel
def zero_forcing(s: Links, w: Beams, beams: Array) -> None:
    """Write zero forcing with equal powers, by one-sided Jacobi rotations (Hestenes, 1958)."""
    rows, mixing = w.rows, w.mixing
    for b in range(s.L):
        copy_row(s.channel[b, b * s.K], rows[0], s.K * s.MB)
        for k in range(s.K * s.K):
            mixing[0, k] = 1.0 if k % (s.K + 1) == 0 else 0.0
        null = (maximum(s.K, s.M) * EPSILON) ** 2 * squared_norm(rows[0], s.K * s.MB)
        for _ in range(MAX_JACOBI_SWEEPS):
            rotated = False
            for i in range(s.K):
                for j in range(i + 1, s.K):
                    lanes = rows.zero
                    for a in range(s.MB):
                        lanes += rows[i, a] * conj(rows[j, a])
                    overlap = total(lanes)
                    first, second = squared_norm(rows[i], s.MB), squared_norm(rows[j], s.MB)
                    size = sqrt(abs2(overlap))
                    if minimum(first, second) > null and size > 4 * EPSILON * sqrt(first) * sqrt(second):
                        zeta = (second - first) / (2 * size)
                        tangent = (1.0 if zeta >= 0 else -1.0) / (absolute(zeta) + sqrt(1 + zeta * zeta))
                        cosine = 1 / sqrt(1 + tangent * tangent)
                        _rotate(rows, i, j, s.MB, cosine, overlap * (cosine * tangent / size))
                        _rotate(mixing, i, j, s.K, cosine, overlap * (cosine * tangent / size))
                        rotated = True
            if not rotated:
                break
        for k in range(s.K):
            beam = beams[b * s.K + k]
            fill_row(beam, s.MB, 0.0)
            for i in range(s.K):
                energy = squared_norm(rows[i], s.MB)
                for a in range(s.MB if energy > null else 0):
                    beam[a] += conj(rows[i, a]) * (mixing[i, k] * (1 / energy))
            scale_row(beam, s.MB, 1 / sqrt(floor(s.K * squared_norm(beam, s.MB))))


@kernel
def update_beams(s: Links, w: Beams, receivers: Receivers, beams: Array) -> None:
    """Write w = ω·u·v·(S + μI)⁻¹·h^H, equation (25), within unit power.

    μ comes from the torch engine's Newton steps, with an elimination each in place of eigenvalues.
    """
    h = w.hermitian
    packs = s.K * s.MB
    for b in range(s.L):
        form(h, s, b, receivers.interference_cost)
        h.loading[b] = maximum(h.loading[b], floor(LEAST_MULTIPLIER * h.trace[b]))
    for _ in range(MAX_NEWTON_STEPS):
        factorise(h)
        for b in range(s.L):
            for j in range(b * s.K, (b + 1) * s.K):
                gain = receivers.decoder.at[j] * receivers.mse_weight.at[j]
                for a in range(s.MB):
                    beams[j, a] = conj(s.channel[b, j, a]) * gain
        solve_rows(h, beams)
        settled = True
        for b in range(s.L):
            excess = squared_norm(beams[b * s.K], packs) - 1
            slack = excess < 0 and h.loading[b] <= floor(LEAST_MULTIPLIER * h.trace[b])
            # The power itself is known only as well as the matrix's condition allows.
            settled &= slack or absolute(excess) <= w.precision + EPSILON * h.trace[b] / h.loading[b] * (
                s.M > s.U
            )
        if settled:
            break
        copy_row(beams[0], w.twice[0], s.U * s.MB)
        solve_rows(h, w.twice)
        for b in range(s.L):
            power = squared_norm(beams[b * s.K], packs)
            derivative = beams.zero.real
            for k in range(packs):
                derivative += inner(beams[b * s.K, k], w.twice[b * s.K, k])
            step = power * (sqrt(power) - 1) / floor(total(derivative)) if power > 0 else -math.inf
            h.loading[b] = maximum(h.loading[b] + step, floor(LEAST_MULTIPLIER * h.trace[b]))
    limit_power(s, beams)
