"""Find each user's best receive combiners, as the torch engine's `combine` does.

The method is row operations on the user's matrix [I | the others' streams | its own | the probed channel].
"""

from fimtorch.algorithms.beams.combiners import NO_STREAM, PROBE
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import abs2, conj, floor, log1p, sqrt, unit
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, array, narrow, part
from fimtorch.kernels.links import Links
from fimtorch.kernels.rates import amplitudes
from fimtorch.kernels.rows import copy_row
from fimtorch.model.rates import NATS_PER_BIT

SWEEPS, ORTHOGONAL = 12, 1e-24  # of Jacobi's rotations


class Combiners(Struct):
    plain = part(Links)  # at the antennas
    rows = array(complex, "K GP")  # GP has room for 2·R + U + M columns
    response = narrow(complex, "U UB")
    beams = narrow(complex, "U MB")
    rates = array(float, "U")


@inline
def _product(c: Combiners, a: int, b: int, first: int, last: int) -> complex:
    x = 0j
    for k in range(first, last):
        x += c.rows[a, k] * conj(c.rows[b, k])
    return x


@kernel
def _decouple(c: Combiners, links: Links, first: int, probe: float) -> None:
    """Whiten and orthogonalise the rows of the user whose first antenna is `first`.

    The columns of its own streams come after those of all streams.
    """
    R = c.RX
    rows = c.rows
    own, end = R + c.U, 2 * R + c.U + c.M
    for r in range(R):
        for j in range(c.U):
            rows[r, R + j] = c.response.at[j, first + r]
        for k in range(R):
            rows[r, k], rows[r, own + k], rows[r, R + first + k] = 1.0 * (k == r), rows[r, R + first + k], 0.0
        for m in range(c.M):
            rows[r, own + R + m] = links.channel.at[first // c.K, first + r, m] * probe
        for earlier in range(r):
            along = _product(c, r, earlier, 0, own)
            for k in range(end):
                rows[r, k] -= rows[earlier, k] * along
        scale = 1 / sqrt(_product(c, r, r, 0, own).real)
        for k in range(end):
            rows[r, k] *= scale
    for _ in range(SWEEPS):
        turned = False
        for p in range(R):
            for q in range(p + 1, R):
                turned |= _rotate(c, p, q, own, end)
        if not turned:
            break


@inline
def _rotate(c: Combiners, p: int, q: int, own: int, end: int) -> bool:
    """Make two rows orthogonal, with the stronger one first."""
    a, b = _product(c, p, p, own, end).real, _product(c, q, q, own, end).real
    cross = _product(c, p, q, own, end)
    if abs2(cross) <= ORTHOGONAL * a * a and a >= b:
        return False
    double = unit(complex(a - b, 2 * sqrt(abs2(cross))))
    large = sqrt((1 + abs(double.real)) / 2)
    cosine, sine = (large, double.imag / (2 * large)) if a >= b else (double.imag / (2 * large), large)
    turn = unit(cross) * sine
    for k in range(end):
        x, y = c.rows[p, k], c.rows[q, k]
        c.rows[p, k], c.rows[q, k] = x * cosine + y * turn, y * cosine - x * conj(turn)
    return True


@kernel
def measure(c: Combiners, links: Links, beams: Array, weights: Array) -> float:
    """Return the WSR of beams on placed links. `c.rates` gets each stream's part of its user's rate."""
    R = c.RX
    wsr = 0.0
    amplitudes(c, links.channel_t, beams, c.response)
    for first in range(0, c.U, R):
        _decouple(c, links, first, 0.0)
        for r in range(R):
            c.rates[first + r] = log1p(_product(c, r, r, R + c.U, 2 * R + c.U).real) / NATS_PER_BIT
            wsr += weights.at[first + r] * c.rates[first + r]
    return wsr


@kernel
def combine(c: Combiners, beams: Array, combiners: Array) -> None:
    """Find the combiners on `c.plain`, which is placed, and turn the beams in place."""
    R = c.RX
    plain = c.plain
    amplitudes(c, plain.channel_t, beams, c.response)
    copy_row(beams[0], c.beams[0], c.U * c.MB)
    for first in range(0, c.U, R):
        _decouple(c, plain, first, PROBE)
        least = NO_STREAM * _product(c, 0, 0, R + c.U, 2 * R + c.U + c.M).real
        for r in range(R):
            u = first + r
            own = R + c.U
            to_unit = 1 / sqrt(_product(c, r, r, 0, R).real)
            to_power = 1 / sqrt(floor(_product(c, r, r, own, own + R + c.M).real + least))
            for k in range(R):
                combiners[u, k] = c.rows[r, k] * to_unit
                turn = conj(c.rows[r, own + k]) * to_power
                for a in range(c.MB):
                    beams[u, a] = beams[u, a] * (1.0 * (k > 0)) + c.beams[first + k, a] * turn


@kernel
def links_behind(plain: Links, combiners: Array, out: Links) -> None:
    for u in range(plain.U):
        for k in range(plain.RX):
            factor = combiners[u, k]
            antenna = u - u % plain.RX + k
            keep = 1.0 * (k > 0)
            for b in range(plain.L):
                for a in range(plain.MB):
                    out.direct[b, u, a] = out.direct[b, u, a] * keep + plain.direct[b, antenna, a] * factor
            for n in range(plain.NB):
                for p in range(plain.P):
                    out.outgoing[n, u, p] = (
                        out.outgoing[n, u, p] * keep + plain.outgoing[n, antenna, p] * factor
                    )
        for b in range(plain.L):
            for m in range(plain.M):
                out.direct_t.at[b, m, u] = out.direct.at[b, u, m]
