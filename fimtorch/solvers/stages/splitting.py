"""The stages of rate splitting."""

from dataclasses import dataclass, replace

import torch

from fimtorch.model.objectives import SumRate
from fimtorch.model.rates import served
from fimtorch.model.splitting import with_silent_receivers
from fimtorch.model.tensors import abs2, floor, unit
from fimtorch.solvers.engines import Engine
from fimtorch.solvers.ranked import RankedSolution
from fimtorch.solvers.stages.stage import Composite, Stage
from fimtorch.solvers.task import Task

MULTICAST_STEPS = 12


def with_common_receivers(task: Task) -> Task:
    problem, posterior = task.problem, task.posterior
    if posterior is not None:
        spreads, centres = (
            tuple(
                with_silent_receivers(
                    dict(zip(posterior.names, x, strict=False)), problem.user_antennas
                ).values()
            )
            for x in (posterior.spreads, posterior.centres)
        )
        posterior = replace(
            posterior, mean=posterior.mean.with_common_receivers(), spreads=spreads, centres=centres
        )
    truth = task.truth and task.truth.with_common_receivers()
    start = task.start and replace(task.start, W=problem.by_stream(task.start.W))
    return replace(
        task, problem=problem.with_common_receivers(), truth=truth, posterior=posterior, start=start
    )


def without_splitting(task: Task) -> Task:
    """The sum rate under the same constraints."""
    task = task.changed(objective=SumRate())
    if task.posterior is None:
        return task
    mean = task.posterior.mean.replace(objective=SumRate())
    return replace(task, posterior=replace(task.posterior, mean=mean))


class WithCommonReceivers(Composite):
    """Runs a stage on the problem in which each common stream has a receiver."""

    def warm_up(self, task: Task) -> None:
        super().warm_up(with_common_receivers(task))

    def __call__(self, task: Task) -> RankedSolution:
        found = self.stages[0](with_common_receivers(task))
        return replace(found, rates=found.rates[:, :, :-1])


@dataclass(frozen=True)
class SplitOff(Stage):
    """Gives the common streams that share of the start's power. No gradient wakes a silent stream."""

    engine, has_stop_rule = Engine("torch", "there are no kernels for this choice"), False
    share: float

    def __post_init__(self) -> None:
        vars(self)["name"] = f"give the common streams {self.share:.0%} of the power"

    def __call__(self, task: Task) -> RankedSolution:
        problem, found, antennas = task.problem.double().per_antenna(), task.start, task.problem.user_antennas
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
