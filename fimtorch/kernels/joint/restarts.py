"""The discrete moves: after the first ascent, further ones that serve other users and cells."""

import math

from fimtorch.algorithms.joint.restarts import (
    ALIGN_ABOVE,
    ANNEAL_FIRST_BELOW,
    ANNEAL_FROM,
    ANNEAL_ROUNDS,
    ANNEAL_STAGES,
    ANY_SET,
    ANY_SET_ISOLATED,
    MAX_RESELECTIONS,
    MORE_USERS_ISOLATED,
    OTHER_SET,
    REPRICINGS,
)
from fimtorch.algorithms.joint.selection import MAX_VISITS, SERVED_ABOVE
from fimtorch.kernels.goal import BALANCED
from fimtorch.kernels.joint.ascent import Ascent, ascend
from fimtorch.kernels.joint.following import amplify
from fimtorch.kernels.joint.selection import (
    Selection,
    Selector,
    allocate_serving,
    count_of,
    improve,
    select,
)
from fimtorch.kernels.joint.single_user import align, snr_bound
from fimtorch.kernels.joint.variables import (
    Variables,
    copy_variables,
    follow_at,
    load_allocation,
    store_allocation,
)
from fimtorch.kernels.language.arrays import Array
from fimtorch.kernels.language.functions import log1p, maximum, minimum, total, where
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.structs import Struct, narrow, part, variable
from fimtorch.kernels.rates import rate
from fimtorch.kernels.rows import dot, fill_row, take_largest
from fimtorch.kernels.system import System, free_surface


class Restarts(Struct):
    rounds = variable(int)  # see `JointMethod.ascend`
    ascent = part(Ascent)
    selector = part(Selector)
    start = part(Variables)  # of the next ascent
    snr = narrow(float, "UB")  # each user's bound
    bound = narrow(float, "UB")  # the same as a weighted rate


@kernel
def _load_best(s: System, r: Restarts) -> None:
    """Set the links to the best variables so far, and note whom they serve."""
    ascent = r.ascent
    f = r.ascent.following
    follow_at(s, f, ascent.best, ascent.design.phases)
    wsr = dot(s.weights, f.reception.rates, 0, s.UB)
    r.selector.level = f.level.at[0] * (s.goal.rule > 0)
    for b in range(s.L):
        r.selector.level = maximum(r.selector.level, f.level.at[b])
    for v in range(s.UB):
        served = s.weights[v] * f.reception.rates[v] > SERVED_ABOVE * wsr
        r.selector.present[v] = where(served, 1.0, s.weights.zero)


@kernel
def _nominate(s: System, r: Restarts, surface: Variables, selection: Selection) -> None:
    """Let the next ascent serve `selection` on the surface of other variables."""
    copy_variables(surface, r.start)
    allocate_serving(s, r.ascent.following, r.selector, selection.users)
    store_allocation(r.ascent.following, r.start)


@kernel
def _is_promising(s: System, r: Restarts, selection: Selection) -> bool:
    present = r.selector.present
    same = count_of(s, selection.users) == count_of(s, present) == dot(selection.users, present, 0, s.UB)
    return selection.score > (ANY_SET if same else OTHER_SET) * r.ascent.score


@inline
def _propose_reselection(s: System, r: Restarts) -> bool:
    """Select users on the best surface so far, and return whether they are worth an ascent."""
    _load_best(s, r)
    select(s, r.ascent.following, r.selector)
    _nominate(s, r, r.ascent.best, r.selector.chosen)
    return _is_promising(s, r, r.selector.chosen)


@inline
def _propose_alignment(s: System, r: Restarts) -> bool:
    """Align the surface to one user after another, and return whether the best is worth an ascent."""
    ascent = r.ascent
    now = r.selector.now
    point = r.ascent.first
    _load_best(s, r)
    snr_bound(s, r.snr)
    for v in range(s.UB):
        r.bound[v] = s.weights[v] * rate(r.snr[v])
    everyone = count_of(s, r.selector.present) == s.U
    score = 0.0
    cutoff = ascent.score * (1.0 if everyone else ALIGN_ABOVE)
    if s.goal.rule:
        cutoff = math.inf if everyone else 0.0
    for _ in range(minimum(s.U, MAX_VISITS)):
        user = take_largest(r.bound.at, s.U)
        if s.weights.at[user] * rate(r.snr.at[user]) <= cutoff or s.interrupted[0]:
            break
        align(s, ascent, user, point)
        improve(s, ascent.following, r.selector, user)
        if now.score > score and _is_promising(s, r, now):
            score = now.score
            _nominate(s, r, point.variables, now)
    return score > 0


@inline
def _propose_isolated_selection(s: System, r: Restarts) -> bool:
    """Select users as if the cells did not interfere, and return whether they are worth annealing."""
    links = s.links
    now = r.selector.now
    _load_best(s, r)
    for b in range(s.L):
        for u in range(s.U):
            if u // s.K != b:
                fill_row(links.channel[b, u], s.MB, 0.0)
                for m in range(s.M):
                    links.channel_t.at[b, m, u] = 0.0
    improve(s, r.ascent.following, r.selector, -1)
    _nominate(s, r, r.ascent.best, now)
    more = count_of(s, now.users) > dot(now.users, r.selector.present, 0, s.UB)
    return now.score > (MORE_USERS_ISOLATED if more else ANY_SET_ISOLATED) * r.ascent.score


@kernel
def _backoff(s: System, r: Restarts, users: Array) -> float:
    snr_bound(s, r.snr)
    log_snr = 0.0
    for v in range(s.UB):
        log_snr += total(where(users[v] > 0, log1p(r.snr[v]), 0.0))
    count = 0
    for j in range(s.U):
        count += users.at[j] > 0
    return minimum(ANNEAL_FROM - log_snr / maximum(count, 1), 0.0)


@kernel
def _anneal(s: System, r: Restarts, backoff: float) -> None:
    ascent = r.ascent
    f = r.ascent.following
    for stage in range(ANNEAL_STAGES + 1):
        load_allocation(r.start, f)
        amplify(f, backoff if stage == 0 else -backoff / ANNEAL_STAGES)
        store_allocation(f, r.start)
        ascend(s, ascent, r.start, stage == 0, ANNEAL_ROUNDS if stage < ANNEAL_STAGES else 0, True)
        copy_variables(ascent.last, r.start)


@kernel
def _ascent_gains(s: System, r: Restarts) -> bool:
    """Ascend from `r.start`, and return whether the best score rose."""
    before = r.ascent.score
    ascend(s, r.ascent, r.start, True, 0, True)
    return r.ascent.score > ANY_SET * before


@kernel
def _reselect(s: System, r: Restarts) -> None:
    for _ in range(MAX_RESELECTIONS):
        if not (_propose_reselection(s, r) and _ascent_gains(s, r)):
            break


@kernel
def _reprice(s: System, r: Restarts) -> None:
    ascent = r.ascent
    for _ in range(REPRICINGS):
        follow_at(s, ascent.following, ascent.best, ascent.design.phases)
        ascent.following.reprice()
        ascent.score = -1.0
        copy_variables(ascent.best, r.start)
        ascend(s, ascent, r.start, False, 0, True)


@kernel
def search(s: System, r: Restarts) -> None:
    """Ascend from `r.start`, then from every discrete move that may lead higher."""
    ascent = r.ascent
    ascent.score = -1.0
    ascent.iterations = 0
    ascent.converged, ascent.paused = True, False
    ascent.stalled = False
    copy_variables(r.start, ascent.best)
    if r.rounds > 0:
        ascend(s, ascent, r.start, not s.warm, r.rounds, False)
        return
    interfering = free_surface(s) and s.L > 1
    backoff = _backoff(s, r, s.weights) if interfering and not s.warm and s.goal.rule < BALANCED else 0.0
    if backoff < ANNEAL_FIRST_BELOW:
        _anneal(s, r, backoff)
    else:
        _ascent_gains(s, r)
    if ascent.max_iterations == 0:
        return
    if interfering and s.goal.rule == BALANCED:
        _reprice(s, r)
    selects = not s.goal.serves_everyone
    if selects and interfering and _propose_isolated_selection(s, r):
        _anneal(s, r, _backoff(s, r, r.selector.now.users))
    if selects:
        _reselect(s, r)
    if selects and free_surface(s) and _propose_alignment(s, r) and _ascent_gains(s, r):
        _reselect(s, r)
    if ascent.paused:
        ascend(s, ascent, ascent.best, False, 0, False)
