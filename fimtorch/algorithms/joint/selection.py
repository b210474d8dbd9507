"""User selection on a fixed channel: a local search over the set of served users."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.algorithms.beams.following import Allocation, Following
from fimtorch.algorithms.beams.rule import BeamRule
from fimtorch.algorithms.common.batching import State, iterate, only_where
from fimtorch.model.rates import rate, served
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, is_few

MAX_PASSES = 4
MAX_VISITS = 24  # users, or cells, per pass: the search must not outgrow the ascent in a large network
MAX_SEEDS = 3  # searches that start from one user; fewer once there are over MAX_VISITS / 3 users
RIVALS_TIMES_USERS = 64  # bounds how many swaps an unserved user is offered
TABULATE_UP_TO = 4  # users
IMPROVEMENT = 1 + 1e-6  # a tie keeps the present set
SERVED_ABOVE = 1e-3  # of the score


@dataclass(frozen=True, eq=False)
class FixedChannel(Record):
    """A channel and a power level, on which sets of users are scored."""

    channel: Complex[Tensor, "B L U M"]
    goal: BeamRule
    level: Float[Tensor, " B"]  # the log of the fraction of its budget that a base station spends
    table: Tensor | None = None  # `scores` of every set
    bits: Int[Tensor, "B 1 U"] | None = None  # what each user adds to its set's row there

    def serving(self, users: Bool[Tensor, "B U"]) -> Allocation:
        return Allocation.serving(users, self.goal.weights, self.channel.shape[1]).amplified(self.level)

    def tabulated(self) -> Self:
        """Return this with a table of all sets' scores, if so few users make that quicker than one by one."""
        drops, _, count, _ = self.channel.shape
        if count > TABULATE_UP_TO or self.table is not None or not is_few(16 * drops, self.channel):
            return self
        bits = 2 ** torch.arange(count, device=self.level.device)
        sets = torch.arange(2**count, device=bits.device)[:, None] & bits > 0
        return replace(self, table=self.scores(sets.expand(drops, -1, -1)), bits=bits.expand(drops, 1, -1))

    def scores(self, sets: Bool[Tensor, "B S U"]) -> Float[Tensor, "B S _"]:
        """Return, for each of several sets of users, the weighted rates followed by the score."""
        if self.table is not None and self.bits is not None:
            row = (sets * self.bits).sum(2, keepdim=True)
            return self.table.gather(1, row.expand(-1, -1, self.table.shape[2]))
        fixed = self.repeat(sets.shape[1])
        found = fixed.goal.follow(fixed.channel, fixed.serving(sets.flatten(0, 1)))
        scores = torch.cat([fixed.goal.weights * found.rates, found.score[:, None]], 1)
        return scores.unflatten(0, sets.shape[:2])


@dataclass(frozen=True, eq=False)
class Selection(Record):
    """A set of served users, scored with `FixedChannel.serving`."""

    users: Bool[Tensor, "B U"]
    scores: Float[Tensor, "B _"]
    weighted_rates = property(lambda self: self.scores[:, :-1])
    score = property(lambda self: self.scores[:, -1])

    @classmethod
    def of(cls, fixed: FixedChannel, users: Bool[Tensor, "B U"]) -> Self:
        return cls(users, fixed.scores(users[:, None])[:, 0])

    def or_better(self, other: Self) -> Self:
        """Return `other` in the drops where it is an improvement, and this selection elsewhere."""
        return other.where(other.score > IMPROVEMENT * self.score, self)


@dataclass(frozen=True, eq=False)
class SelectionState(State):
    fixed: FixedChannel
    selection: Selection


def served_users(following: Following, goal: BeamRule) -> Bool[Tensor, "B U"]:
    """Return which users add to the score."""
    weighted = goal.weights * following.rates
    return weighted > SERVED_ABOVE * weighted.sum(1, keepdim=True)


def only(user: Int[Tensor, "*S"], users: int) -> Bool[Tensor, "*S U"]:
    """Return the set that holds only `user`, as a mask over all users."""
    return user[..., None] == torch.arange(users, device=user.device)


def ranked(priority: Float[Tensor, "B U"], count: int) -> tuple[Int[Tensor, " B"], ...]:
    """Return the `count` users of the highest priority, the best first."""
    return priority.argsort(dim=1, descending=True, stable=True)[:, :count].unbind(1)


def improve(fixed: FixedChannel, users: Bool[Tensor, "B U"]) -> Selection:
    """Add, drop or swap a user of the set `users`, or silence a cell, for as long as that helps."""
    fixed = fixed.tabulated()
    state = SelectionState(torch.zeros_like(users[:, 0]), fixed, Selection.of(fixed, users))
    return iterate(_pass, state, lambda s: s.selection, MAX_PASSES)


def select(fixed: FixedChannel, users: Bool[Tensor, "B U"]) -> Selection:
    """Improve the set `users`. If that leaves anyone out, also start from each strong user alone."""
    count = users.shape[1]
    fixed = fixed.tabulated()

    def from_seeds(state: SelectionState) -> SelectionState:
        best = state.selection
        seeds = max(1, min(MAX_SEEDS, MAX_VISITS // count))
        for user in ranked(rates_alone(state.fixed), seeds):
            best = best.or_better(improve(state.fixed, only(user, count)))
        return replace(state, selection=best)

    first = improve(fixed, users)
    everyone = first.users.all(1)
    return only_where(~everyone, from_seeds, SelectionState(everyone, fixed, first)).selection


def rates_alone(fixed: FixedChannel) -> Float[Tensor, "B U"]:
    """Return each user's weighted rate if it alone were served."""
    signal = abs2(served(fixed.channel)).sum(3).flatten(1)
    return fixed.goal.weights * rate(signal, torch.ones_like(signal))


def _swap(state: SelectionState, added: Selection) -> SelectionState:
    """Try a user whose addition did not pay in place of those whom it harmed most."""
    old = state.selection
    count = added.users.shape[1]
    harm = torch.where(old.users, old.weighted_rates - added.weighted_rates, -torch.inf)
    rivals = harm.argsort(dim=1, descending=True, stable=True)
    rivals = rivals[:, : max(1, min(count - 1, RIVALS_TIMES_USERS // count))]
    sets = added.users[:, None] ^ (only(rivals, count) & old.users[:, None])
    scores = state.fixed.scores(sets)
    rank = torch.arange(sets.shape[1], device=sets.device)[:, None]
    row = scores[..., -1:].addcmul(scores[..., -1:], rank, value=1 - IMPROVEMENT).argmax(1, keepdim=True)
    best = Selection(*(x.gather(1, row.expand(-1, 1, x.shape[2]))[:, 0] for x in (sets, scores)))
    return replace(state, selection=old.or_better(best))


def _pass(state: SelectionState, _: int) -> SelectionState:
    """Make one pass of the local search, first over the users furthest short of their rate alone."""
    fixed, best = state.fixed, state.selection
    _, cells, count, _ = fixed.channel.shape
    for user in ranked(rates_alone(state.fixed) - best.weighted_rates, MAX_VISITS):
        toggled = Selection.of(fixed, best.users ^ only(user, count))
        better = toggled.score > IMPROVEMENT * best.score
        refused = toggled.users.gather(1, user[:, None])[:, 0] & ~better
        now = replace(state, selection=toggled.where(better, best))
        if fixed.table is None:
            best = only_where(refused, _swap, now, toggled).selection
        else:  # cheaper than asking where
            best = _swap(now, toggled).selection.where(refused, now.selection)
    if 1 < cells < count:
        home = torch.arange(count, device=best.score.device) // (count // cells)
        for cell in range(min(cells, MAX_VISITS)):
            best = best.or_better(Selection.of(fixed, best.users & (home != cell)))
    return replace(state, selection=best, done=best.score <= state.selection.score)
