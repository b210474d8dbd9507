"""Loops over a row of packs. Rows follow one another in memory, so a row may run on into the next."""

import math

from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import abs2, total
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import NARROW, Struct


@inline
def squared_norm(row: Array, packs: int) -> float:
    """Return Σ |row|²."""
    x = row.zero.real
    for a in range(packs):
        x += abs2(row[a])
    return total(x)


@inline
def scale_row(row: Array, packs: int, factor: float) -> None:
    for a in range(packs):
        row[a] = row[a] * factor


@inline
def copy_row(source: Array, target: Array, packs: int) -> None:
    for a in range(packs):
        target[a] = source[a]


@inline
def fill_row(row: Array, packs: int, value: float) -> None:
    for a in range(packs):
        row[a] = value


@inline
def dot(a: Array, b: Array, first: int, last: int) -> float:
    """Return Σ a·b over packs `first` to `last` − 1 of real rows."""
    x = a.zero
    for n in range(first, last):
        x += a[n] * b[n]
    return total(x)


@kernel
def take_largest(row: Array, count: int) -> int:
    """Return the index of the first largest of `count` numbers, and set that number to −inf."""
    best = 0
    for i in range(1, count):
        if row[i] > row[best]:
            best = i
    row[best] = -math.inf
    return best


@inline
def combine(factors: Array, packs: int, rows: Array, column: int) -> Lanes:
    """Return Σ_i factors.at[i]·rows[i, column]. `rows` is padded to the narrow `packs` of `factors`."""
    x = rows.zero
    for pack in range(packs):
        c = after(factors, pack).at
        i = NARROW * pack
        x += (rows[i, column] * c[0] + rows[i + 1, column] * c[1]) + (
            rows[i + 2, column] * c[2] + rows[i + 3, column] * c[3]
        )
    return x


@inline
def cell_total(f: Struct, per_user: Array, b: int) -> float:
    """Return the sum over the users of cell b."""
    x = 0.0
    for j in range(b * f.K, (b + 1) * f.K):
        x += per_user[j]
    return x
