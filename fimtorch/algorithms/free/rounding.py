"""Rounds a continuous design to one that the hardware can take, a few elements at a time.

The others, and W, make up for each batch. So the constraints are kept through the rounding, or flagged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from fimtorch.algorithms.free.lagrangian import Lagrangian
from fimtorch.algorithms.free.records import ReceivedDesign
from fimtorch.algorithms.free.search import Search, SearchState
from fimtorch.model.constraints import Constraint
from fimtorch.model.feasible import FeasibleSet
from fimtorch.model.reception import Reception
from fimtorch.model.tensors import phasor

FIXED = (0.3, 0.55, 0.75, 0.9, 1.0)  # the shares of the elements, after each batch


@dataclass(frozen=True)
class SlopeLimit(Constraint):
    """The hardware's slope limit as a constraint, for as long as the shape is continuous."""

    of_shape: Callable[[Tensor], Tensor]

    def slack(self, x: Reception) -> Float[Tensor, "B C"]:
        return self.of_shape(x.d)


def round_gradually(search: Search, state: SearchState, allowed: FeasibleSet) -> SearchState:
    """Round the shape and then the phases, with a climb after each batch of elements.

    `allowed` has a row for each member. Any slope limit must be the state's last constraint.
    """
    if allowed.morphs and allowed.slope is not None:
        old = state.lagrangian
        d = allowed.nearest_shape(state.at.d.flatten(0, 1)).view_as(state.at.d)
        state = replace(state, bounds=replace(state.bounds, low=d, high=d))
        at = search.receive(state.bounds, state.at.W, state.at.theta, d)
        criteria = replace(old.criteria, constraints=old.criteria.constraints[:-1])
        fresh = Lagrangian.at(at, criteria, old.weights, old.deviations, old.sharpness, old.pool, old.data)
        state = search.round(search.restart(replace(state, lagrangian=fresh), at), jumps=True)
    elif allowed.rounds_shape:
        for share in FIXED:
            bounds, at = state.bounds, state.at
            level = allowed.nearest_shape(at.d.flatten(0, 1)).view_as(at.d)
            distance = (level - at.d).abs().masked_fill(~allowed.discrete[1], torch.inf)
            fix = _nearest(distance, bounds.high > bounds.low, share)
            low, high, d = (torch.where(fix, level, x) for x in (bounds.low, bounds.high, at.d))
            state = replace(state, bounds=replace(bounds, low=low, high=high))
            state = search.round(search.restart(state, search.receive(bounds, at.W, at.theta, d)))
    if not allowed.rounds_phases:
        return state
    state = search.restart(state, _at_best_turn(search, state, allowed))
    at_once = _fix_phases(search, state, allowed, 1.0)
    for share in FIXED:
        state = _fix_phases(search, state, allowed, share)
    wins = at_once.best.beats(state.best)
    return replace(
        at_once,
        lagrangian=replace(at_once.lagrangian, sharpness=state.lagrangian.sharpness),
        iterations=state.iterations,
    ).where(wins, state)


def _rounded(allowed: FeasibleSet, theta: Tensor) -> Tensor:
    return allowed.nearest_phases(theta.flatten(0, 1)).view_as(theta)


def _at_best_turn(search: Search, state: SearchState, allowed: FeasibleSet) -> ReceivedDesign:
    """Return the design with all phases turned by the common angle at which rounding loses least."""
    at, lagrangian = state.at, state.lagrangian
    factors = phasor(at.d.new_tensor(allowed.common_turns()))
    trials = (search.receive(state.bounds, at.W, _rounded(allowed, at.theta * x), at.d) for x in factors)
    best = torch.stack([lagrangian.score(*lagrangian.measure(x)) for x in trials]).argmax(0)
    return search.receive(state.bounds, at.W, at.theta * factors[best, None, None], at.d)


def _fix_phases(search: Search, state: SearchState, allowed: FeasibleSet, share: float) -> SearchState:
    """Round and fix that share of the phases, and climb with the rest."""
    bounds, at = state.bounds, state.at
    rounded = _rounded(allowed, at.theta)
    distance = (rounded - at.theta).abs().masked_fill(~allowed.discrete[0], torch.inf)
    fix = _nearest(distance, bounds.turns, share)
    state = replace(state, bounds=replace(bounds, turns=bounds.turns & ~fix))
    return search.round(
        search.restart(state, search.receive(bounds, at.W, torch.where(fix, rounded, at.theta), at.d))
    )


def _nearest(
    distance: Float[Tensor, "G S N"], free: Bool[Tensor, "G S N"], share: float
) -> Bool[Tensor, "G S N"]:
    """Choose that share of the elements: those fixed already, and the others nearest to a level.

    A continuous element has an infinite distance.
    """
    order = torch.where(free | distance.isinf(), distance, -1).argsort(dim=2, stable=True).argsort(2)
    return ~free | (order < share * distance.isfinite().sum(2, keepdim=True))
