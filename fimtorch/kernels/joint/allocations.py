"""Where an ascent's allocation begins and ends: each rule's `start` and `final_beams`."""

import math

from fimtorch.algorithms.beams.balanced import DUAL_TOLERANCE, LOWEST_LOG_PRICE, LOWEST_START_PRICE, Balanced
from fimtorch.algorithms.beams.targeted import TARGET_STEPS, TARGET_TOLERANCE
from fimtorch.kernels.goal import BALANCED, SMOOTH
from fimtorch.kernels.joint.coupling import balance, balance_at_cap, couple
from fimtorch.kernels.joint.following import (
    LOWEST_MULTIPLIER,
    allocate_by_beams,
    expand,
    find_directions,
    follow,
    silence_idle_streams,
    write_beams,
)
from fimtorch.kernels.joint.rules import (
    EXACT_BALANCE,
    ROUGH_BALANCE,
    RuledFollowing,
    balance_cells,
    soft_minimum,
)
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import absolute, clamp, exp, floor, log, maximum, sign
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.rows import cell_total, copy_row, fill_row
from fimtorch.kernels.system import System

START_STEPS, FINAL_STEPS = Balanced.start_steps, Balanced.final_steps


@kernel
def _set_equal_multipliers(s: System, f: RuledFollowing) -> None:
    for b in range(f.L):
        served = 0
        for j in range(b * f.K, (b + 1) * f.K):
            served += s.weights.at[j] > 0
        for u in range(f.U):
            f.multiplier.at[b, u] = (
                -log(1.0 * maximum(served, 1)) if s.weights.at[u] > 0 else LOWEST_MULTIPLIER
            )


@kernel
def _multipliers_for_targets(s: System, f: RuledFollowing) -> None:
    """Find the η that meet the targets, by MMSE directions and the uplink's powers in turn."""
    before = 0.0
    for step in range(TARGET_STEPS):
        expand(f)
        score = follow(f, s.links, s.weights)
        if 0 < score <= (1 + TARGET_TOLERANCE) * before or step == TARGET_STEPS - 1:
            break
        if score == 0:
            balance_at_cap(f.coupling, f.multipliers[0].at)
        for b in range(f.L):
            for u in range(f.U):
                f.multiplier.at[b, u] = log(floor(f.coupling.dual[u]))
        before = score


@inline
def _move_prices(f: RuledFollowing, powers: Array) -> None:
    highest = -math.inf
    for b in range(f.L):
        direction = sign(cell_total(f, powers, b) - 1)
        stride = f.strides[b]
        size = clamp((1.3 if direction * stride > 0 else 0.5) * absolute(stride), 1e-5, 3.0)
        f.strides[b] = direction * (0.5 if stride == 0 else size)
        f.log_prices[b] += f.strides[b]
        highest = maximum(highest, f.log_prices[b])
    prices = 0.0
    for b in range(f.L):
        f.log_prices[b] = maximum(f.log_prices[b] - highest, LOWEST_LOG_PRICE)
        prices += exp(f.log_prices[b])
    for b in range(f.L):
        f.log_prices[b] -= log(prices)


@kernel
def _multipliers_for_balance(s: System, f: RuledFollowing, steps: int) -> None:
    """Repeat `Balanced.dual_step` until it settles, and leave the best η in `f`."""
    c = f.coupling
    best = math.inf
    priced = 0.0
    fill_row(f.log_prices, f.L, -log(1.0 * f.L))
    fill_row(f.strides, f.L, 0.0)
    for step in range(steps):
        expand(f)
        find_directions(f, s.links)
        couple(c, f.reception.response, f.norm2, s.weights)
        before = best
        worst = balance_cells(f, ROUGH_BALANCE)
        if worst < best or step == 0:
            best = worst
            copy_row(f.multiplier[0], f.best_multiplier[0], f.L * f.UB)
        if worst == 0:
            break
        for b in range(f.L):
            for j in range(b * f.K, (b + 1) * f.K):
                c.prices[j] = exp(f.log_prices[b])
        priced = balance(c, priced, ROUGH_BALANCE)
        if best <= (1 + DUAL_TOLERANCE) * priced and before <= (1 + DUAL_TOLERANCE) * best:
            break
        _move_prices(f, c.powers)
        for u in range(f.U):
            f.per_user.at[u] = c.dual[u]
        for b in range(f.L):
            for v in range(f.UB):
                f.multiplier[b, v] = maximum(log(floor(f.per_user[v])) - f.log_prices[b], LOWEST_MULTIPLIER)
    copy_row(f.best_multiplier[0], f.multiplier[0], f.L * f.UB)


@kernel
def _optimum(s: System, f: RuledFollowing, steps: int) -> None:
    fill_row(f.share, f.UB, 0.0)
    fill_row(f.level, f.LB, 0.0)
    fill_row(f.inverse_sinr, f.L, 0.0)
    _set_equal_multipliers(s, f)
    if s.goal.rule == BALANCED:
        _multipliers_for_balance(s, f, steps)
    else:
        _multipliers_for_targets(s, f)


@kernel
def _best_beams(s: System, f: RuledFollowing, beams: Array) -> None:
    """Write the optimal beamformers on the links' present channel, for a rule that sets the powers."""
    _optimum(s, f, FINAL_STEPS)
    expand(f)
    follow(f, s.links, s.weights)
    if s.goal.rule == BALANCED:
        balance_cells(f, EXACT_BALANCE)
        for j in range(f.U):
            f.scale2[j] = f.sent[j] / f.norm2[j]
    write_beams(f, beams)


@kernel
def _reprice(f: RuledFollowing) -> None:
    """Renew the soft minimum's weights after a `follow`, as `Balanced.repriced` does."""
    soft_minimum(f, f.worst)
    prices = 0.0
    for b in range(f.L):
        f.budget_prices[b] = maximum(f.per_cell.at[b], exp(LOWEST_START_PRICE))
        prices += f.budget_prices[b]
    for b in range(f.L):
        f.budget_prices[b] /= prices


class AnyFollowing(RuledFollowing):
    """The variant that also starts and ends an ascent by the goal's rule."""

    @kernel
    def start(self, s: System, beams: Array) -> None:
        """Choose the allocation at which an ascent begins. A rule that sets the powers needs no `beams`."""
        if self.goal.rule >= BALANCED:
            fill_row(self.budget_prices, self.L, 1 / self.L)
            _optimum(s, self, START_STEPS)
            return
        allocate_by_beams(self, s, beams, s.weights)
        if self.goal.rule == SMOOTH:
            expand(self)
            follow(self, s.links, s.weights)
            allocate_by_beams(self, s, beams, self.marginal_weights(s.weights))

    @inline
    def final_beams(self, s: System, beams: Array, out: Array) -> None:
        if self.goal.rule >= BALANCED:
            _best_beams(s, self, out)
        else:
            silence_idle_streams(self, beams, out)

    @inline
    def reprice(self) -> None:
        _reprice(self)
