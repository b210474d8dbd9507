"""Where an ascent's allocation begins and ends: each rule's `start` and `final_beams`."""

import math

from fimtorch.solvers.beams.balanced import DUAL_TOLERANCE, LOWEST_LOG_PRICE, LOWEST_START_PRICE, Balanced
from fimtorch.solvers.beams.targeted import TARGET_STEPS, TARGET_TOLERANCE
from fimtorch.solvers.compiled.goal import BALANCED, SMOOTH
from fimtorch.solvers.compiled.joint.coupling import balance, balance_at_cap, couple
from fimtorch.solvers.compiled.joint.following import (
    LOWEST_MULTIPLIER,
    Following,
    aim,
    allocate_by_beams,
    expand,
    follow,
    write_beams,
)
from fimtorch.solvers.compiled.joint.rules import (
    EXACT_BALANCE,
    ROUGH_BALANCE,
    balance_cells,
    marginal_weights,
    soft_minimum,
)
from fimtorch.solvers.compiled.language.arrays import Array
from fimtorch.solvers.compiled.language.functions import absolute, clamp, exp, floor, log, maximum, sign
from fimtorch.solvers.compiled.language.jit import general_only, inline, kernel
from fimtorch.solvers.compiled.rows import cell_total, copy_row, fill_row
from fimtorch.solvers.compiled.system import System

START_STEPS, FINAL_STEPS = Balanced.start_steps, Balanced.final_steps


@kernel
def _even_multipliers(s: System, f: Following) -> None:
    for b in range(f.L):
        served = 0
        for j in range(b * f.K, (b + 1) * f.K):
            served += s.weights.at[j] > 0
        for u in range(f.U):
            f.multiplier.at[b, u] = (
                -log(1.0 * maximum(served, 1)) if s.weights.at[u] > 0 else LOWEST_MULTIPLIER
            )


@kernel
def _for_targets(s: System, f: Following) -> None:
    """MMSE directions and the uplink's powers in turn."""
    before = 0.0
    for step in range(TARGET_STEPS):
        expand(f)
        score = follow(f, s.links, s.weights)
        if 0 < score <= (1 + TARGET_TOLERANCE) * before or step == TARGET_STEPS - 1:
            break
        if score == 0:
            balance_at_cap(f.coupling, f.lambdas[0].at)
        for b in range(f.L):
            for u in range(f.U):
                f.multiplier.at[b, u] = log(floor(f.coupling.dual[u]))
        before = score


@inline
def _move_prices(f: Following, powers: Array) -> None:
    highest = -math.inf
    for b in range(f.L):
        direction, stride = sign(cell_total(f, powers, b) - 1), f.strides[b]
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
def _for_balance(s: System, f: Following, steps: int) -> None:
    """`Balanced.dual_step`, until it settles. The best λ is left."""
    c, best, priced = f.coupling, math.inf, 0.0
    fill_row(f.log_prices, f.L, -log(1.0 * f.L))
    fill_row(f.strides, f.L, 0.0)
    for step in range(steps):
        expand(f)
        aim(f, s.links)
        couple(c, f.reception.response, f.norm2, s.weights)
        before, worst = best, balance_cells(f, ROUGH_BALANCE)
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
def _optimum(s: System, f: Following, steps: int) -> None:
    fill_row(f.share, f.UB, 0.0)
    fill_row(f.level, f.LB, 0.0)
    fill_row(f.inverse_sinr, f.L, 0.0)
    _even_multipliers(s, f)
    if s.goal.rule == BALANCED:
        _for_balance(s, f, steps)
    else:
        _for_targets(s, f)


@general_only
def _start_by_rule(s: System, f: Following, beams: Array) -> None:
    if s.goal.rule == SMOOTH:
        expand(f)
        follow(f, s.links, s.weights)
        allocate_by_beams(f, s, beams, marginal_weights(f, s.weights))
    else:
        fill_row(f.budget_prices, f.L, 1 / f.L)
        _optimum(s, f, START_STEPS)


@inline
def start_allocation(s: System, f: Following, beams: Array) -> None:
    """On the links' present channel. A rule that sets the powers needs no `beams`."""
    if s.goal.rule < BALANCED:
        allocate_by_beams(f, s, beams, s.weights)
    if s.goal.rule > 0:
        _start_by_rule(s, f, beams)


@general_only
def best_beams(s: System, f: Following, beams: Array) -> None:
    """Under a rule that sets the powers, the optimum on the links' present channel."""
    _optimum(s, f, FINAL_STEPS)
    expand(f)
    follow(f, s.links, s.weights)
    if s.goal.rule == BALANCED:
        balance_cells(f, EXACT_BALANCE)
        for j in range(f.U):
            f.scale2[j] = f.sent[j] / f.norm2[j]
    write_beams(f, beams)


@general_only
def reprice(f: Following) -> None:
    """`Balanced.repriced`, after a `follow`."""
    soft_minimum(f, f.worst)
    prices = 0.0
    for b in range(f.L):
        f.budget_prices[b] = maximum(f.per_cell.at[b], exp(LOWEST_START_PRICE))
        prices += f.budget_prices[b]
    for b in range(f.L):
        f.budget_prices[b] /= prices
