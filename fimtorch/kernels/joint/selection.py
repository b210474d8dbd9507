"""User selection on the links' present channel: a local search over the set of served users."""

import math

from fimtorch.algorithms.joint.selection import (
    IMPROVEMENT,
    MAX_PASSES,
    MAX_SEEDS,
    MAX_VISITS,
    RIVALS_TIMES_USERS,
)
from fimtorch.kernels.joint.following import (
    Following,
    allocate_by_weights,
    amplify,
    expand,
    follow,
)
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import clamp, floor, maximum, minimum, total, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, narrow, part, variable
from fimtorch.kernels.rates import is_user_lane, rate
from fimtorch.kernels.rows import cell_total, copy_row, dot, squared_norm, take_largest
from fimtorch.kernels.system import System


class Selection(Struct):
    """A set of served users, and its score."""

    users = narrow(float, "UB")  # 1 if served
    weighted_rates = narrow(float, "UB")
    score = variable(float)


class Selector(Struct):
    """The memory of user selection. `improve` works on `now`, and `select` leaves its result in `chosen`."""

    present = narrow(float, "UB")  # whom the best variables so far serve
    now = part(Selection)
    chosen = part(Selection)
    trial = part(Selection)
    level = variable(float)  # of `FixedChannel`
    snr = narrow(float, "UB")  # of each user alone
    # Scratch:
    added = narrow(float, "UB")
    weights = narrow(float, "UB")
    shortfall = narrow(float, "UB")
    harm = narrow(float, "UB")
    seeds = narrow(float, "UB")


@kernel
def allocate_serving(s: System, f: Following, selector: Selector, users: Array) -> None:
    """Allocate power to these users only, as `Allocation.serving` does."""
    for v in range(s.UB):
        selector.weights[v] = s.weights[v] * users[v]
    allocate_by_weights(f, selector.weights, True)
    if selector.level < 0:
        amplify(f, selector.level)


@kernel
def copy_selection(source: Selection, target: Selection) -> None:
    copy_row(source.users, target.users, source.UB)
    copy_row(source.weighted_rates, target.weighted_rates, source.UB)
    target.score = source.score


@kernel
def _try(s: System, f: Following, selector: Selector) -> bool:
    """Score the trial's users, and adopt them if that is an improvement."""
    trial = selector.trial
    allocate_serving(s, f, selector, trial.users)
    expand(f)
    trial.score = follow(f, s.links, s.weights)
    for v in range(s.UB):
        trial.weighted_rates[v] = s.weights[v] * f.reception.rates[v]
    better = trial.score > IMPROVEMENT * selector.now.score
    if better:
        copy_selection(trial, selector.now)
    return better


@kernel
def _try_if_bound_allows(s: System, f: Following, selector: Selector) -> None:
    """Under the sum rate, skip a set that would lose even without interference."""
    users = selector.trial.users
    snr = selector.weights
    bound = s.weights.zero
    for v in range(s.UB):
        snr[v] = s.weights[v] * users[v]
    for b in range(s.L):
        inverse = 1 / floor(cell_total(f, snr.at, b))
        for j in range(b * s.K, (b + 1) * s.K):
            snr.at[j] *= inverse
    for v in range(s.UB):
        bound += s.weights[v] * rate(snr[v] * selector.snr[v])
    if s.goal.rule > 0 or total(bound) > selector.now.score:
        _try(s, f, selector)


@inline
def _rates_alone(s: System, selector: Selector, out: Array) -> None:
    for v in range(s.UB):
        out[v] = s.weights[v] * rate(selector.snr[v])


@inline
def _swap(s: System, f: Following, selector: Selector) -> None:
    now, trial = selector.now, selector.trial
    rivals = 0
    copy_row(trial.users, selector.added, s.UB)
    for v in range(s.UB):
        selector.harm[v] = where(now.users[v] > 0, now.weighted_rates[v] - trial.weighted_rates[v], -math.inf)
        rivals += int(total(now.users[v]))
    for _ in range(minimum(rivals, maximum(1, RIVALS_TIMES_USERS // s.U))):
        copy_row(selector.added, trial.users, s.UB)
        trial.users.at[take_largest(selector.harm.at, s.U)] = 0.0
        _try_if_bound_allows(s, f, selector)


@kernel
def improve(s: System, f: Following, selector: Selector, seed: int) -> None:
    """Search from the user `seed` alone, or from `present` if it is negative."""
    now, trial = selector.now, selector.trial
    for v in range(s.UB):
        trial.users[v] = (
            selector.present[v]
            if seed < 0
            else where(is_user_lane(s.weights[v], seed, v), 1.0, s.weights.zero)
        )
    for b in range(s.L):
        for j in range(b * s.K, (b + 1) * s.K):
            selector.snr.at[j] = squared_norm(s.links.channel[b, j], s.MB)
    now.score = -1.0
    _try(s, f, selector)
    for _ in range(MAX_PASSES):
        before = now.score
        _rates_alone(s, selector, selector.shortfall)
        for v in range(s.UB):
            selector.shortfall[v] -= now.weighted_rates[v]
        for _ in range(minimum(s.U, MAX_VISITS)):
            user = take_largest(selector.shortfall.at, s.U)
            copy_row(now.users, trial.users, s.UB)
            trial.users.at[user] = 1 - now.users.at[user]
            if trial.users.at[user] == 0:
                _try_if_bound_allows(s, f, selector)
            elif not _try(s, f, selector):
                _swap(s, f, selector)
        for b in range(minimum(s.L, MAX_VISITS) if 1 < s.L < s.U else 0):
            copy_row(now.users, trial.users, s.UB)
            for j in range(b * s.K, (b + 1) * s.K):
                trial.users.at[j] = 0.0
            _try_if_bound_allows(s, f, selector)
        if now.score <= before:
            break


@inline
def count_of(s: System, users: Array) -> float:
    return dot(users, users, 0, s.UB)


@kernel
def select(s: System, f: Following, selector: Selector) -> None:
    """Improve the set `present`. If that leaves anyone out, also start from each strong user alone."""
    improve(s, f, selector, -1)
    copy_selection(selector.now, selector.chosen)
    if count_of(s, selector.now.users) < s.U:
        _rates_alone(s, selector, selector.seeds)
        for _ in range(minimum(s.U, clamp(MAX_VISITS // s.U, 1, MAX_SEEDS))):
            improve(s, f, selector, take_largest(selector.seeds.at, s.U))
            if selector.now.score > IMPROVEMENT * selector.chosen.score:
                copy_selection(selector.now, selector.chosen)
