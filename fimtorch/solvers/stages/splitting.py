"""The stages of rate splitting, and of other streams that have no receiver."""

from dataclasses import dataclass, replace

import torch

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.formula.objectives import is_built_in
from fimtorch.model import draws
from fimtorch.model.objectives import RateSplitting, SumRate
from fimtorch.model.rates import served
from fimtorch.model.shares import to_heaviest
from fimtorch.model.splitting import warn_of_poor_shares, with_silent_receivers
from fimtorch.model.tensors import abs2, floor, unit
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.stages.stage import Composite, Stage

MULTICAST_STEPS = 12


def widened(task: Task) -> Task:
    """The task in which every stream has a receiver."""
    problem = task.problem
    posterior = task.posterior
    if posterior is not None:
        count = problem.extra_streams * problem.user_antennas
        spreads, centres = (
            tuple(with_silent_receivers(dict(zip(posterior.names, x, strict=False)), count).values())
            for x in (posterior.spreads, posterior.centres)
        )
        posterior = replace(
            posterior, mean=posterior.mean.with_silent_receivers(), spreads=spreads, centres=centres
        )
    truth = task.truth and task.truth.with_silent_receivers()
    start = task.start and replace(task.start, W=problem.by_stream(task.start.W))
    return replace(
        task, problem=problem.with_silent_receivers(), truth=truth, posterior=posterior, start=start
    )


def without_splitting(task: Task) -> Task:
    """The task without common streams, under the same constraints. One's own value becomes the sum rate."""
    split = task.problem.objective
    objective = split.unsplit if isinstance(split, RateSplitting) else SumRate()
    task = task.changed(objective=objective)
    if task.posterior is None:
        return task
    mean = task.posterior.mean.replace(objective=objective)
    return replace(task, posterior=replace(task.posterior, mean=mean))


def for_utility(utility: str, task: Task) -> Task:
    """A `widened` task with neither common streams nor constraints, for a utility of `RateSplitting`."""
    objective = RateSplitting(utility).unsplit
    task = task.changed(objective=objective, constraints=(), role=task.problem.roles.codes)
    return replace(task, start=None)


def fairest(task: Task) -> Task:
    """Max-min fairness with common streams. Its design keeps any floor that it reaches."""
    return replace(task.changed(objective=RateSplitting("max_min"), constraints=()), start=None)


def minds_every_user(task: Task) -> bool:
    """Whether weak users may not be switched off, in a drop that is cheap enough for further starts."""
    problem = task.problem
    sum_rate = problem.objective.sharings == (to_heaviest,) and not problem.constraints
    return not sum_rate and task.stands_alone and problem.user_antennas == 1


class CheckedShares(Composite):
    """Runs a stage, and warns if the common rate of its answer is not shared as one's own classes ask."""

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](task)
        if not is_built_in(*task.problem.criteria):
            with torch.no_grad():
                warn_of_poor_shares(task.problem.double().receive(found.W, found.theta, found.d))
        return found


class WithSilentReceivers(Composite):
    """Runs a stage on the problem in which every stream has a receiver."""

    def warm_up(self, task: Task) -> None:
        super().warm_up(widened(task))

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](widened(task))
        return replace(found, rates=found.rates[:, :, : task.problem.sizes["K"]])


@dataclass(frozen=True)
class SplitOff(Stage):
    """Gives the common streams that share of the start's power. No gradient wakes a silent stream."""

    engine = Engine("torch", "there are no kernels for this choice")
    has_stop_rule = False
    share: float

    def __post_init__(self) -> None:
        vars(self)["name"] = f"give the common streams {self.share:.0%} of the power"

    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem.double().per_antenna()
        antennas = task.problem.user_antennas
        found = task.start
        assert found is not None
        rows = served(problem.channel(found.theta, found.d).flatten(2, 3))
        rows = rows * (floor(abs2(rows).sum(3)).rsqrt() * (problem.weights > 0))[..., None]

        # A multicast beam: it turns towards the users who hear least of it.
        beam = rows.conj().sum(2, keepdim=True)
        for _ in range(MULTICAST_STEPS):
            heard = rows @ beam.mT
            pull = (
                rows.conj() * unit(heard) * floor(abs2(heard) + abs2(heard).mean(2, True) / 10).rsqrt()
            ).sum(2, True)
            beam, pull = (x * floor(abs2(x).sum(3, keepdim=True)).rsqrt() for x in (beam, pull))
            beam = (beam + pull) / 2

        size = (self.share * problem.power[..., None, None] / floor(abs2(beam).sum(3, keepdim=True))).sqrt()
        private = found.W[:, :, :-antennas] * (1 - self.share) ** 0.5
        W = torch.cat([private, size * beam, 0 * private[:, :, : antennas - 1]], 2)
        return RankedSolution(
            W, found.theta, found.d, found.wsr, found.rates, 0 * found.iterations, found.converged
        )


@dataclass(frozen=True)
class WakeProbes(Stage):
    """Gives the last `count` streams of each base station random beams, with that share of its power."""

    engine = SplitOff.engine
    has_stop_rule = False
    share: float
    count: int

    def __post_init__(self) -> None:
        vars(self)["name"] = f"give the probing streams {self.share:.0%} of the power"

    def __call__(self, task: Task) -> RankedSolution:
        count = self.count * task.problem.user_antennas
        found = task.start
        assert found is not None
        _, cells, _, antennas = found.W.shape
        probes = draws.complex_normal(task.problem.keys, self.name, cells, count, antennas).to(found.W)
        size = (self.share * abs2(found.W).sum((2, 3), True) / abs2(probes).sum((2, 3), True)).sqrt()
        W = torch.cat([found.W[:, :, :-count] * (1 - self.share) ** 0.5, size * probes], 2)
        return RankedSolution(
            W, found.theta, found.d, found.wsr, found.rates, 0 * found.iterations, found.converged
        )
