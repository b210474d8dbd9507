"""The beam rules' part in `follow`: `BeamRule`, `Balanced` and `Targeted`."""

from fimtorch.algorithms.beams.balanced import SOFT_MINIMUM
from fimtorch.algorithms.beams.balancing import POWER_CAP
from fimtorch.kernels.goal import (
    BALANCED,
    SMOOTH,
    TARGETED,
    WEIGHTED,
    Goal,
    differentiate_value,
    positive_score,
    value_of,
)
from fimtorch.kernels.joint.coupling import Coupling, balance, couple, powers_for_sinr
from fimtorch.kernels.joint.following import Following
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import exp, floor, log
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import array, narrow, part, variable
from fimtorch.kernels.rates import rate
from fimtorch.kernels.rows import cell_total, copy_row, fill_row
from fimtorch.model.rates import NATS_PER_BIT

ROUGH_BALANCE, EXACT_BALANCE = 1e-4, 1e-10  # of a budget. The SINR is known to the square of this.


class RuledFollowing(Following):
    """Beamformers that follow the channel under the goal's rule."""

    goal = part(Goal)  # the system's
    by_value = variable(float)  # the score's derivative
    coupling = part(Coupling)
    inverse_sinr = array(float, "L")  # that each budget allows
    worst = variable(float)  # of those
    parts = array(float, "L U")  # of the users, in setting each
    budget_prices = array(float, "L")  # in their soft minimum
    log_prices = array(float, "L")  # of the dual iteration
    strides = array(float, "L")
    best_multiplier = narrow(float, "L UB")

    @inline
    def set_powers(self, weights: Array) -> float:
        return _set_powers(self, weights) if self.goal.rule >= BALANCED else 0.0

    @inline
    def score(self, wsr: float, setting: float) -> float:
        return wsr if self.goal.rule == WEIGHTED else _score(self, setting)

    @inline
    def marginal_weights(self, weights: Array) -> Array:
        if self.goal.rule == WEIGHTED:
            return weights
        _weigh_rates(self)
        return self.goal.by_rate


@kernel
def balance_cells(f: RuledFollowing, tolerance: float) -> float:
    """Fill each budget's inverse SINR and its users' parts. Return the largest, which sets `f.sent`."""
    c = f.coupling
    worst = 0.0
    fill_row(f.sent, f.U, 0.0)
    for b in range(f.L):
        if cell_total(f, c.active, b) == 0:
            f.inverse_sinr[b] = 0.0
            continue
        for j in range(f.U):
            c.prices[j] = 1.0 if b * f.K <= j < (b + 1) * f.K else 0.0
        f.inverse_sinr[b] = inverse = balance(c, f.inverse_sinr[b], tolerance)
        for j in range(f.U):
            f.parts[b, j] = c.dual[j] * c.gains[j, j] * c.powers[j] / floor(c.slope)
        if inverse > worst:
            worst = inverse
            copy_row(c.powers, f.sent, f.U)
    return worst


@kernel
def _set_powers(f: RuledFollowing, weights: Array) -> float:
    """Fill `f.sent`. Return the largest inverse SINR or, under targets, the powers' sum (0 if unmet)."""
    c = f.coupling
    couple(c, f.reception.response, f.norm2, weights)
    if f.goal.rule == BALANCED:
        return balance_cells(f, ROUGH_BALANCE)
    fill_row(c.prices, f.U, 1.0)
    spent = powers_for_sinr(c, 1 / f.goal.sinr)
    for u in range(f.U):
        f.sent[u], c.dual[u] = (c.powers[u], c.dual[u]) if spent < POWER_CAP else (0.0, 0.0)
    return spent if spent < POWER_CAP else 0.0


@kernel
def soft_minimum(f: RuledFollowing, worst: float) -> float:
    """Return the soft minimum of the budgets' SINRs, and put their weights in it into `f.per_cell`."""
    parts = 0.0
    for b in range(f.L):
        f.per_cell.at[b] = f.budget_prices[b] * (f.inverse_sinr[b] / floor(worst)) ** int(SOFT_MINIMUM)
        parts += f.per_cell.at[b]
    for b in range(f.L):
        f.per_cell.at[b] *= 1 / floor(parts)
    return exp(-log(floor(parts)) / SOFT_MINIMUM) / worst if worst > 0 else 0.0


@kernel
def _score(f: RuledFollowing, setting: float) -> float:
    """Return the score under the goal's rule. `setting` is what `set_powers` returned."""
    g = f.goal
    if g.rule == TARGETED:
        return f.L / setting if setting > 0 else 0.0
    if g.rule == BALANCED:
        f.worst = setting
        return rate(soft_minimum(f, setting)) / g.typical
    for b in range(f.L):
        g.spent[b] = cell_total(f, f.sent, b)
    score, f.by_value = positive_score(g, value_of(g, f.reception.rates))
    return score


@kernel
def adopt_powers(f: RuledFollowing) -> None:
    """Set the shares and the levels to those of `f.sent`, as `with_powers` does."""
    for b in range(f.L):
        cell = floor(cell_total(f, f.sent, b))
        f.level.at[b] = log(cell)
        for j in range(b * f.K, (b + 1) * f.K):
            f.shares[j] = floor(f.sent[j]) / cell


@kernel
def _weigh_rates(f: RuledFollowing) -> None:
    """Fill `f.goal.by_rate` with the marginal weights of the last `follow`."""
    g = f.goal
    c = f.coupling
    if g.rule == SMOOTH:
        differentiate_value(g, f.by_value)
        return
    adopt_powers(f)
    if g.rule == TARGETED:
        spent = 0.0
        for b in range(f.L):
            spent += cell_total(f, f.sent, b)
        factor = f.L / (spent * spent) * NATS_PER_BIT * (1 + g.sinr) / g.sinr if spent > 0 else 0.0
        for j in range(f.U):
            g.by_rate.at[j] = factor * c.dual[j] * f.reception.disturbance.at[j]
        return
    soft_minimum(f, f.worst)
    fill_row(g.by_rate, f.UB, 0.0)
    for b in range(f.L):
        for j in range(f.U if f.inverse_sinr[b] > 0 else 0):
            g.by_rate.at[j] += f.per_cell.at[b] * f.parts[b, j] / g.typical
