"""Find the powers that give every user the same SINR along fixed directions, as `Coupling` does."""

import math

from fimtorch.algorithms.beams.balancing import POWER_CAP
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import abs2, absolute, floor, maximum
from fimtorch.kernels.language.jit import kernel
from fimtorch.kernels.language.structs import Struct, array, variable

MOST_NEWTON_STEPS = 80


class Coupling(Struct):
    gains = array(float, "U U")  # [user, stream]; 0 for a user with no weight
    active = array(float, "U")  # 1 or 0
    prices = array(float, "U")
    factors = array(float, "U U")  # of D⁻¹/t − F, with the pivots inverted
    powers = array(float, "U")
    dual = array(float, "U")  # the uplink's powers, whose noise is `prices`
    slope = variable(float)  # Σ dual·D⁻¹·powers


@kernel
def couple(c: Coupling, response: Array, norm2: Array, weights: Array) -> None:
    for u in range(c.U):
        c.active[u] = 1.0 if weights.at[u] > 0 else 0.0
    for j in range(c.U):
        factor = c.active[j] / norm2[j]
        for u in range(c.U):
            c.gains[u, j] = abs2(response.at[j, u]) * (factor * c.active[u])
        c.gains[j, j] = maximum(c.gains[j, j], 1e-100)


@kernel
def powers_for_sinr(c: Coupling, inverse_sinr: float) -> float:
    """Fill `powers` and `dual`. Return prices·powers, or infinity if no powers give that SINR.

    The matrix has no positive entry off its diagonal, so the powers exist exactly if every pivot is positive.
    """
    a, powers, dual = c.factors, c.powers, c.dual
    for k in range(c.U):  # Doolittle's order: row k of the upper factor, and column k of the lower
        powers[k], dual[k] = c.active[k], c.prices[k] * c.active[k]
        pivot = c.gains[k, k] * inverse_sinr if c.active[k] > 0 else 1.0
        for i in range(k):
            pivot -= a[k, i] * a[i, k]
            powers[k] -= a[k, i] * powers[i]
            dual[k] -= a[i, k] * dual[i]
        if not pivot > 0:
            return math.inf
        a[k, k] = inverse = 1 / pivot
        dual[k] *= inverse
        for j in range(k + 1, c.U):
            upper, lower = -c.gains[k, j], -c.gains[j, k]
            for i in range(k):
                upper, lower = upper - a[k, i] * a[i, j], lower - a[j, i] * a[i, k]
            a[k, j], a[j, k] = upper, lower * inverse
    spent = slope = 0.0
    for back in range(c.U):
        u = c.U - 1 - back
        power, uplink = powers[u], dual[u]
        for j in range(u + 1, c.U):
            power, uplink = power - a[u, j] * powers[j], uplink - a[j, u] * dual[j]
        powers[u], dual[u] = power * a[u, u], uplink
        spent = spent + powers[u] * c.prices[u]
        slope = slope + uplink * c.gains[u, u] * powers[u]
    c.slope = slope
    return spent


@kernel
def balance(c: Coupling, guess: float, tolerance: float) -> float:
    """Return the inverse of the common SINR at which prices·powers is 1. An active user must have a price.

    The inverse of prices·powers is nearly linear in it, so Newton's method needs few steps. A `guess` of 0
    stands for none.
    """
    low, high = 0.0, math.inf
    x = guess
    priced = 0.0
    for u in range(c.U if guess == 0 else 0):
        priced += c.prices[u] * c.active[u]
    for u in range(c.U if guess == 0 else 0):  # what equal powers reach
        heard = priced
        for j in range(c.U):
            heard += c.gains[u, j] if j != u else 0.0
        x = maximum(x, c.active[u] * heard / c.gains[u, u])
    for _ in range(MOST_NEWTON_STEPS):
        spent = powers_for_sinr(c, x)
        low, high = (x, high) if spent > 1 else (low, x)
        new = x + (spent - 1) * spent / c.slope
        if absolute(spent - 1) <= tolerance:
            break
        if high - low <= 1e-13 * low:  # other users, who do not reach the priced ones, set the SINR
            new = high
            spent = powers_for_sinr(c, high)
            break
        x = new if low < new < high else (low + high) / 2 if high < math.inf else 2 * low
    for u in range(c.U):
        c.powers[u] *= 1 / floor(spent)
    return new


@kernel
def balance_at_cap(c: Coupling, uplink: Array) -> None:
    """Set `c.dual` to one step from `uplink` towards equal SINRs, at the most power that is allowed."""
    spent = 0.0
    for j in range(c.U):
        disturbance = 1.0
        for u in range(c.U):
            disturbance += c.gains[u, j] * uplink[u] if u != j else 0.0
        c.dual[j] = c.active[j] * disturbance / c.gains[j, j]
        spent += c.dual[j]
    for j in range(c.U):
        c.dual[j] *= POWER_CAP / floor(spent)
