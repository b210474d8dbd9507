"""Gaussian elimination on a tape, without pivots.

The built-in models need none: up to a scaling of its rows, each of their matrices has a positive definite
Hermitian part.
"""

from fimtorch.kernels.traced import opcodes as op
from fimtorch.kernels.traced.tape import Tape
from fimtorch.kernels.traced.views import View, broadcast


def _subtract_dot(tape: Tape, out: View, a: View, b: View) -> None:
    if a.shape[-1] and 0 not in out.shape:
        found = tape.dot(a, b)
        tape.map(op.SUBTRACT, out.pairs, found.pairs, out=out.pairs)


def factorised(tape: Tape, matrix: View) -> View:
    """Return L and U of matrix = L·U in one array, by Doolittle's method. L has ones on its diagonal."""
    if (key := (matrix, matrix.buffer.version, tape.section)) in tape.factors:
        return tape.factors[key]
    x = tape.factors[key] = tape.copy(matrix)
    for k in range(x.shape[-1]):
        row, column = x.select(-2, k), x.select(-1, k)
        above = x.narrow(-2, 0, k).narrow(-1, k).transposed
        _subtract_dot(tape, row.narrow(-1, k), row.narrow(-1, 0, k).unsqueeze(-2), above)
        below = column.narrow(-1, k + 1)
        _subtract_dot(
            tape, below, x.narrow(-2, k + 1).narrow(-1, 0, k), column.narrow(-1, 0, k).unsqueeze(-2)
        )
        tape.assign(below, tape.divide(below, row.narrow(-1, k, k + 1)))
    return x


def substituted(tape: Tape, triangle: View, rows: View, upper: bool, has_ones: bool = False) -> View:
    """Return triangle⁻¹·rows. With `has_ones`, the diagonal counts as ones."""
    batch = broadcast([x.select(-1, 0).select(-1, 0) for x in (triangle, rows)])
    x = tape.copy(rows.expanded(batch + rows.shape[-2:]), triangle.is_complex, triangle.is_double)
    count = triangle.shape[-1]
    inverses = None if has_ones else tape.divide(1.0, triangle.diagonal())
    for k in reversed(range(count)) if upper else range(count):
        known = (k + 1, count) if upper else (0, k)
        own = x.select(-2, k)
        _subtract_dot(
            tape,
            own,
            triangle.select(-2, k).narrow(-1, *known).unsqueeze(-2),
            x.narrow(-2, *known).transposed,
        )
        if inverses:
            tape.assign(own, tape.multiply(own, inverses.narrow(-1, k, k + 1)))
    return x


def solved(tape: Tape, factors: View, rows: View, adjoint: bool = False) -> View:
    """Return matrix⁻¹·rows, or matrix⁻ᴴ·rows, from the result of `factorised`."""
    triangles = factors.transposed.conj() if adjoint else factors
    halfway = substituted(tape, triangles, rows, upper=False, has_ones=not adjoint)
    return substituted(tape, triangles, halfway, upper=True, has_ones=adjoint)
