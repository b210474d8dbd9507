"""The discrete moves: after the first ascent, further ones that serve other users and cells."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from fimtorch.algorithms.beams.balanced import Balanced
from fimtorch.algorithms.common.batching import only_where
from fimtorch.algorithms.common.system import System
from fimtorch.algorithms.joint.ascent import OPENING, Ascent, Progress
from fimtorch.algorithms.joint.model import FollowingModel
from fimtorch.algorithms.joint.selection import (
    MAX_VISITS,
    FixedChannel,
    Selection,
    improve,
    only,
    ranked,
    select,
    served_users,
)
from fimtorch.algorithms.joint.single_user import align
from fimtorch.algorithms.joint.variables import Variables
from fimtorch.model.rates import rate
from fimtorch.model.record import Record

# Scores, as multiples of the best score so far, at which a set of users is worth an ascent.
OTHER_SET = 0.85  # below 1, because neither the surface nor the powers are fitted to it yet
ANY_SET = 1.001
MORE_USERS_ISOLATED = 1.05  # scored without interference between cells
ANY_SET_ISOLATED = 1.3
MAX_RESELECTIONS = 3
REPRICINGS = 2
# While some user is unserved, a surface is aligned to each user whose bound reaches this much.
ALIGN_ABOVE = 0.5
ANNEAL_FROM = math.log(100)  # the log SNR of the first step
ANNEAL_FIRST_BELOW = -3.5  # of the backoff: from about 35 dB on, the first ascent is annealed too
ANNEAL_STAGES = 2
ANNEAL_ROUNDS = 4  # in each stage


@dataclass(frozen=True, eq=False)
class Candidate(Record):
    """A start for an ascent. Its score is 0 where it is not worth one."""

    start: Variables
    score: Float[Tensor, " B"]


@dataclass(frozen=True, eq=False)
class Drops(Record):
    """The system of some drops, and what their ascents have reached."""

    system: System
    progress: Progress

    def fixed_channel(self, channel: Complex[Tensor, "B L U M"]) -> FixedChannel:
        """Return the channel and the power at which sets of users are scored.

        The sum rate is scored at full power, and any other objective at that of the best so far.
        """
        level = self.progress.best.allocation(self.system).level.amax(1)
        return FixedChannel(channel, self.system.goal, level * (not self.system.goal.is_sum_rate))

    def candidate(
        self, surface: Variables, fixed: FixedChannel, selection: Selection, worth: Bool[Tensor, " B"]
    ) -> Candidate:
        """Return the start that serves `selection` on the given surface, with a score of 0 unless `worth`."""
        start = surface.with_allocation(self.system, fixed.serving(selection.users))
        return Candidate(start, selection.score * worth)

    def is_promising(self, selection: Selection, present: Bool[Tensor, "B U"]) -> Bool[Tensor, " B"]:
        """Return the drops where a set of users may end above the best so far, which serves `present`."""
        bar = torch.where((selection.users != present).any(1), OTHER_SET, ANY_SET)
        return selection.score > bar * self.progress.score


def search(ascent: Ascent, system: System, start: Variables) -> Progress:
    """Ascend from `start`, then from every discrete move that may lead higher."""
    drops = Drops(system, Progress.before(start))
    interfering = system.free_surface and system.links.direct.shape[1] > 1
    if interfering and system.beams is None and not system.goal.sets_powers:
        backoff = annealing_backoff(system, system.weights > 0)
        strong = backoff < ANNEAL_FIRST_BELOW
        drops = only_where(strong, partial(_anneal, ascent), drops, start, backoff)
        drops = only_where(~strong, partial(_climb, ascent), drops, start)
    else:
        drops = _climb(ascent, drops, start)
    if ascent.max_iterations == 0:
        return drops.progress
    if isinstance(system.goal, Balanced) and interfering:
        drops = _reprice(ascent, drops)
    if not system.goal.objective.serves_everyone:
        drops = _reselect(ascent, _separate_cells(ascent, drops) if interfering else drops)
        if system.free_surface:
            drops = _attempt(ascent, drops, _best_aligned(drops), MAX_RESELECTIONS)
    resume = partial(_climb, replace(ascent, opening=(), may_pause=False))
    return only_where(drops.progress.paused, resume, drops, drops.progress.best).progress


def _climb(ascent: Ascent, drops: Drops, start: Variables) -> Drops:
    """Run one ascent from `start`. An ascent of a set number of rounds keeps the powers fixed."""
    model = FollowingModel(drops.system, free_powers=not ascent.rounds)
    return replace(drops, progress=ascent(model, start, drops.progress))


def _reprice(ascent: Ascent, drops: Drops) -> Drops:
    """Run further ascents of `max_min`, whose soft minimum nears the true one as its weights settle."""
    for _ in range(REPRICINGS):
        system, progress = drops.system, drops.progress
        assert isinstance(system.goal, Balanced)
        goal = system.goal.repriced(progress.best.following(system).channel, progress.best.allocation(system))
        unscored = replace(progress, score=torch.full_like(progress.score, -1))  # the score has changed
        fresh = Drops(replace(system, goal=goal), unscored)
        drops = _climb(replace(ascent, opening=()), fresh, progress.best)
    return drops


def _attempt(ascent: Ascent, drops: Drops, candidate: Candidate, reselections: int) -> Drops:
    """Ascend from the candidate, and select users again where that gained."""
    after = only_where(candidate.score > 0, partial(_climb, ascent), drops, candidate.start)
    gained = after.progress.score > ANY_SET * drops.progress.score
    return only_where(gained, lambda d: _reselect(ascent, d, reselections), after) if reselections else after


def _reselect(ascent: Ascent, drops: Drops, times: int = MAX_RESELECTIONS) -> Drops:
    """Select users on the best surface so far."""
    system = drops.system
    best = drops.progress.best
    following = best.following(system)
    present = served_users(following, system.goal)
    fixed = drops.fixed_channel(following.channel)
    selection = select(fixed, present)
    candidate = drops.candidate(best, fixed, selection, drops.is_promising(selection, present))
    return _attempt(ascent, drops, candidate, times - 1)


def _best_aligned(drops: Drops) -> Candidate:
    """Align the surface to one user after another, and select users on each such surface."""
    system, progress = drops.system, drops.progress
    present = served_users(progress.best.following(system), system.goal)
    snr = system.links.snr_bound(system.free_shape)
    bound = system.weights * rate(snr, torch.ones_like(snr))
    hopeful = bound > (progress.score * torch.where(present.all(1), 1, ALIGN_ABOVE))[:, None]
    hopeful = hopeful if system.goal.is_sum_rate else (bound > 0) & ~present.all(1, keepdim=True)

    def align_to(best: Candidate, drops: Drops, user: Tensor, present: Tensor) -> Candidate:
        system = drops.system
        old = drops.progress.best
        phases, shape = align(system, user)
        surface = Variables.at(system, phases, shape, old.allocation(system))
        fixed = drops.fixed_channel(system.at(shape).effective(phases))
        selection = improve(fixed, only(user, present.shape[1]))
        new = drops.candidate(surface, fixed, selection, drops.is_promising(selection, present))
        return new.where(new.score > best.score, best)

    best = Candidate(progress.best, torch.zeros_like(progress.score))
    for user in ranked(bound, MAX_VISITS):
        best = only_where(hopeful.gather(1, user[:, None])[:, 0], align_to, best, drops, user, present)
    return best


def _separate_cells(ascent: Ascent, drops: Drops) -> Drops:
    """Select users as if the cells did not interfere, and let the surface make that true.

    An ascent at full power silences a cell long before the surface could null its interference.
    """
    system, progress = drops.system, drops.progress
    following = progress.best.following(system)
    present = served_users(following, system.goal)
    _, cells, users, _ = following.channel.shape
    own = torch.eye(cells, device=present.device).repeat_interleave(users // cells, 1)[..., None]
    fixed = drops.fixed_channel(following.channel * own)
    selection = improve(fixed, present)
    bar = torch.where((selection.users & ~present).any(1), MORE_USERS_ISOLATED, ANY_SET_ISOLATED)
    candidate = drops.candidate(progress.best, fixed, selection, selection.score > bar * progress.score)
    backoff = annealing_backoff(system, selection.users)
    return only_where(candidate.score > 0, partial(_anneal, ascent), drops, candidate.start, backoff)


def annealing_backoff(system: System, users: Bool[Tensor, "B U"]) -> Float[Tensor, " B"]:
    """Return the log of the fraction of the power at which these users' annealing begins."""
    log_snr = (system.links.snr_bound(system.free_shape).log1p() * users).sum(1) / users.sum(1).clamp_min(1)
    return (ANNEAL_FROM - log_snr).clamp_max(0)


def _anneal(ascent: Ascent, drops: Drops, start: Variables, backoff: Float[Tensor, " B"]) -> Drops:
    """Ascend at fixed powers that rise in steps. At full power a null is too narrow to find."""
    system = drops.system
    start = start.with_allocation(system, start.allocation(system).amplified(backoff))
    for step in range(ANNEAL_STAGES):
        drops = _climb(replace(ascent, opening=() if step else OPENING, rounds=ANNEAL_ROUNDS), drops, start)
        last = drops.progress.last
        start = last.with_allocation(system, last.allocation(system).amplified(-backoff / ANNEAL_STAGES))
    return _climb(replace(ascent, opening=()), drops, start)
