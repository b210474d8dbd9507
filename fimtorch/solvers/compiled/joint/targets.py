"""`min_power`: the powers that give every user its SINR, as the torch engine's `Coupling`."""

from fimtorch.solvers.beams.balancing import POWER_CAP
from fimtorch.solvers.compiled.language.arrays import Array
from fimtorch.solvers.compiled.language.functions import abs2, floor, maximum
from fimtorch.solvers.compiled.language.jit import kernel
from fimtorch.solvers.compiled.language.structs import Struct, array, setting


class Targets(Struct):
    sinr = setting(float)  # 0 under the sum rate
    factors = array(float, "U U")  # of D⁻¹/t − F, in place
    dual = array(float, "U")  # the uplink's powers


@kernel
def meet_targets(t: Targets, response: Array, norm2: Array, weights: Array, powers: Array) -> float:
    """Fill `powers` and `t.dual`. Returns the total power, or 0 if these directions cannot meet the targets.

    The matrix has no positive entry off its diagonal, so powers exist just if every pivot is positive.
    """
    a, exist = t.factors, True
    for u in range(t.U):
        active = weights.at[u] > 0
        for j in range(t.U):
            gain = abs2(response.at[j, u]) / norm2[j] if active and weights.at[j] > 0 else 0.0
            a[u, j] = -gain if j != u else maximum(gain, 1e-100) / t.sinr if active else 1.0
        powers[u] = t.dual[u] = 1.0 if active else 0.0
    for k in range(t.U):
        exist &= a[k, k] > 0
        for u in range(k + 1, t.U if exist else 0):
            a[u, k] /= a[k, k]
            for j in range(k + 1, t.U):
                a[u, j] -= a[u, k] * a[k, j]
    spent = _substitute(t, powers) if exist else POWER_CAP
    if spent < POWER_CAP:
        return spent
    for u in range(t.U):
        powers[u] = t.dual[u] = 0.0
    return 0.0


@kernel
def _substitute(t: Targets, powers: Array) -> float:
    """Solve the downlink's system and its transpose."""
    a, spent = t.factors, 0.0
    for u in range(t.U):
        for j in range(u):
            powers[u] -= a[u, j] * powers[j]
            t.dual[u] -= a[j, u] * t.dual[j]
        t.dual[u] /= a[u, u]
    for back in range(t.U):
        u = t.U - 1 - back
        for j in range(u + 1, t.U):
            powers[u] -= a[u, j] * powers[j]
            t.dual[u] -= a[j, u] * t.dual[j]
        powers[u] /= a[u, u]
        spent += powers[u]
    return spent


@kernel
def balance_at_cap(t: Targets, response: Array, norm2: Array, weights: Array, uplink: Array) -> None:
    """Set `t.dual` to one step from `uplink` towards equal SINRs, at the most power that is allowed."""
    spent = 0.0
    for j in range(t.U):
        disturbance = norm2[j]
        for u in range(t.U):
            disturbance += abs2(response.at[j, u]) * uplink[u] if u != j else 0.0
        t.dual[j] = disturbance / maximum(abs2(response.at[j, j]), 1e-100) if weights.at[j] > 0 else 0.0
        spent += t.dual[j]
    for j in range(t.U):
        t.dual[j] *= POWER_CAP / floor(spent)
