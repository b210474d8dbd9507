"""Easier problems whose designs are starts for a scene, and which drops need more of them."""

from dataclasses import replace

from jaxtyping import Bool
from torch import Tensor

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model.objectives import ProportionalFair
from fimtorch.model.tensors import abs2, eigh
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.stage import RetryCondition

QUIETER = 100.0  # the noise is divided by this, so that more streams pay
WEAK_STREAM = 0.01  # of the strongest stream's power


def strongest_stations(task: Task, count: int) -> Task:
    """Give power only to the `count` stations that the users hear best."""
    scene = task.problem.double()
    channel = scene.channel(*task.allowed.start())[:, 0, 0]
    gains = abs2(channel) / scene.per_antenna().noise[:, 0, :, None]
    heard = scene.power * scene.channel.layout.by_station(gains.sum(1))
    rank = task.groups.common(heard).argsort(dim=1, descending=True).argsort(1)
    return task.changed(power=scene.power * (rank < count))


def placed_as_before(task: Task) -> Task:
    """Keep of the start only where its elements are."""
    return task if task.start is None else replace(task, start=None, shape=task.start.d)


def fair(task: Task) -> Task:
    """Proportional fairness, whose surface suits all users at once."""
    return restatements.serving_users(task).changed(objective=ProportionalFair())


def quieter(task: Task) -> Task:
    """The sum rate under less noise."""
    return restatements.serving_users(task).changed(noise=task.problem.noise / QUIETER)


def streams_off(useful_rate: float) -> RetryCondition:
    """The drops in which a user has fewer streams than antennas, and the best user has this rate."""

    def test(task: Task, found: RankedSolution) -> Bool[Tensor, " B"]:
        problem = task.problem
        layout = problem.channel.layout
        by_user = found.W[:, 0].unflatten(1, (-1, layout.user_antennas))
        powers = eigh(by_user @ by_user.mH)[0]
        streams = (powers > WEAK_STREAM * powers.amax((1, 2), keepdim=True)).sum(2)
        antennas = streams.new_tensor([user.elements for user in layout.users])
        lacking = ((streams < antennas) & (problem.weights[:, 0] > 0)).any(1)
        useful = problem.rates(found.W, found.theta, found.d).amax((1, 2)) > useful_rate
        return task.groups.largest((lacking & useful).double()) > 0

    return RetryCondition("for drops that leave a stream off", test)
