"""Solve with each base station's matrix loading·I + Σ_u c[u]·h[u]^H·h[u], as `hermitian_solver` does.

With far fewer users than antennas, the matrix inversion lemma leaves one of order U: for
B = √c·h, (loading·I + B^H·B)⁻¹·x = (x − B^H·(loading·I + B·B^H)⁻¹·B·x) / loading.
"""

from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import conj, inner, is_lane, sqrt, total, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct, array, narrow
from fimtorch.kernels.links import Links
from fimtorch.kernels.rows import combine, copy_row


class Hermitian(Struct):
    """One matrix per base station, by columns."""

    weighted_t = narrow(complex, "M UB")
    matrix = narrow(complex, "L R RB")  # without the loading
    trace = array(float, "L")
    loading = array(float, "L")
    steps = narrow(complex, "L R RB")  # step m of the elimination adds this times row m to the others
    pivots = narrow(float, "L RB")  # inverted
    rooted = narrow(complex, "L RU MB")  # B
    projected = narrow(complex, "RU RB")  # B·x


@inline
def _product(a: Array, b: Array, packs: int) -> complex:
    """Return Σ a·b."""
    x = a.zero
    for k in range(packs):
        x += a[k] * b[k]
    return total(x)


@kernel
def _form_over_users(h: Hermitian, s: Links, b: int, coefficients: Array) -> None:
    h.trace[b] = 0.0
    conjugate = h.weighted_t[0]  # as scratch
    for u in range(s.U):
        for a in range(s.MB):
            h.rooted[b, u, a] = s.channel[b, u, a] * sqrt(coefficients.at[u])
            conjugate[a] = conj(h.rooted[b, u, a])
        for other in range(u + 1):
            entry = _product(h.rooted[b, other], conjugate, s.MB)
            h.matrix.at[b, u, other], h.matrix.at[b, other, u] = entry, conj(entry)
        h.trace[b] += h.matrix.at[b, u, u].real


@inline
def form(h: Hermitian, s: Links, b: int, coefficients: Array) -> None:
    """Form base station b's matrix and its trace."""
    if s.FEW:
        _form_over_users(h, s, b, coefficients)
        return
    trace = coefficients.zero
    for v in range(s.UB):
        for m in range(s.M):
            weighted = s.channel_t[b, m, v] * coefficients[v]
            h.weighted_t[m, v] = conj(weighted)
            trace += inner(weighted, s.channel_t[b, m, v])
    h.trace[b] = total(trace)
    for a in range(s.MB):
        for m in range(s.M):
            h.matrix[b, m, a] = conj(combine(h.weighted_t[m], s.UB, s.channel[b], a))


@inline
def factorise(h: Hermitian) -> None:
    """Factorise by Gauss-Jordan elimination. The base stations take turns, so their latencies overlap."""
    steps = h.steps
    copy_row(h.matrix[0, 0], steps[0, 0], h.L * h.R * h.RB)
    for m in range(h.R):
        for b in range(h.L):
            inverse = 1 / (steps.at[b, m, m].real + h.loading[b])
            pivots = h.pivots[b, m // NARROW]
            h.pivots[b, m // NARROW] = where(is_lane(pivots, m % NARROW), inverse, pivots)
            for a in range(h.RB):
                column = steps[b, m, a]
                steps[b, m, a] = step = where(is_lane(column, m - NARROW * a), 0.0, column * -inverse)
                for later in range(m + 1, h.R):
                    steps[b, later, a] += step * steps.at[b, later, m]


@inline
def _eliminate(h: Hermitian, rows: Array) -> None:
    for m in range(h.R):
        for b in range(h.L):
            for j in range(b * h.K, (b + 1) * h.K):
                x = rows.at[j, m]
                for a in range(h.RB):
                    rows[j, a] += h.steps[b, m, a] * x
    for b in range(h.L):
        for a in range(h.RB):
            for j in range(b * h.K, (b + 1) * h.K):
                rows[j, a] *= h.pivots[b, a]


@kernel
def _solve_over_users(h: Hermitian, rows: Array) -> None:
    for j in range(h.U):
        for u in range(h.U):
            h.projected.at[j, u] = _product(h.rooted[j // h.K, u], rows[j], h.MB)
    _eliminate(h, h.projected)
    for j in range(h.U):
        b = j // h.K
        for a in range(h.MB):
            x = rows[j, a]
            for u in range(h.U):
                x -= conj(h.rooted[b, u, a]) * h.projected.at[j, u]
            rows[j, a] = x * (1 / h.loading[b])


@kernel
def solve_rows(h: Hermitian, rows: Array) -> None:
    """Replace each stream's row x by its base station's inverse times x."""
    if h.FEW:
        _solve_over_users(h, rows)
    else:
        _eliminate(h, rows)
