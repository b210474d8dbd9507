"""The parts of L-BFGS that do not depend on what its variables stand for.

A `Ring` is the steps, the gradient changes, their inverses and scratch factors, each with room for
`capacity` pairs; then `capacity`, the packs from one pair to the next, and the count of all
pairs so far.
"""

from fimtorch.algorithms.common.quasi_newton import LEAST_CURVATURE
from fimtorch.kernels.language.arrays import Array, after
from fimtorch.kernels.language.functions import (
    absolute,
    floor,
    in_type_of,
    largest,
    maximum,
    minimum,
    where,
)
from fimtorch.kernels.language.jit import inline
from fimtorch.kernels.rows import dot

Ring = tuple[Array, Array, Array, Array, int, int, int]


@inline
def first_loop(ring: Ring, vector: Array, first: int, last: int) -> None:
    """Run the recursion's first loop, newest pair first, over packs `first` to `last` − 1."""
    steps, changes, inverses, factors, capacity, stride, count = ring
    for age in range(minimum(count, capacity)):
        k = (count - 1 - age) % capacity
        factors[k] = factor = inverses[k] * dot(after(steps, k * stride), vector, first, last)
        for n in range(first, last):
            vector[n] -= changes[k * stride + n] * factor


@inline
def second_loop(ring: Ring, vector: Array, scales: Array, first: int, last: int) -> float:
    """Run the recursion's second loop, oldest pair first, and return the largest entry's magnitude.

    A variable whose scale is 0 stays.
    """
    steps, changes, inverses, factors, capacity, stride, count = ring
    for pair in range(maximum(count - capacity, 0), count):
        k = pair % capacity
        factor = factors[k] - inverses[k] * dot(after(changes, k * stride), vector, first, last)
        for n in range(first, last):
            vector[n] += steps[k * stride + n] * factor
    longest = vector.zero
    for n in range(first, last):
        vector[n] = where(scales[n] > 0, vector[n], 0.0)
        longest = maximum(longest, absolute(vector[n]))
    return largest(longest)


@inline
def curvature_along(step: Array, change: Array, gradient: Array, first: int, last: int) -> float:
    """Return the curvature step·change, or 0 if it is so small that the pair is to be switched off."""
    curvature, promised = dot(step, change, first, last), dot(step, gradient, first, last)
    return where(curvature > floor(in_type_of(LEAST_CURVATURE * absolute(promised), curvature)), curvature, 0)


@inline
def next_trust(trust: float, accepted: bool) -> float:
    return minimum(3 * trust, 1.0) if accepted else trust / 2
