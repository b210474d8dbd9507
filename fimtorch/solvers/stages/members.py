"""Stages that solve the members of a group one by one."""

from dataclasses import replace

import torch

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.solvers.stages import restatements
from fimtorch.solvers.stages.stage import Composite, Restate, RetryCondition, Stage, under

CLEAR_GAIN = 0.003  # of a group's mean, by a `Refit`; new powers for the same users gain less

SERVES_OTHERS = RetryCondition(
    "for groups whose members now serve other users", lambda task, found: found.advantage > CLEAR_GAIN
)


def as_group(task: Task, found: RankedSolution) -> RankedSolution:
    """The members' answers, ranked by the group's mean and by its worst miss."""
    return replace(found, merit=task.groups.common(found.merit), miss=task.groups.largest(found.miss))


class Apart(Composite):
    """Runs a stage on each member, where the group has nothing to choose together."""

    heading = "for each member on its own"

    def __call__(self, task: Task) -> RankedSolution:
        return as_group(task, self.stages[0](restatements.ungrouped(task)))


class Refit(Composite):
    """Runs a stage on each member from the task's start, and keeps what the group shares as it is there."""

    def __call__(self, task: Task) -> RankedSolution:
        assert task.start is not None
        W, theta = task.problem.channel.absorb_phases(task.start.W, task.start.theta)
        each = restatements.each_member(replace(task, start=replace(task.start, W=W, theta=theta)))
        found = as_group(task, self.stages[0](each))
        before = getattr(task.start, "merit", None)
        return (
            found
            if before is None
            else replace(found, advantage=found.merit / task.groups.common(before) - 1)
        )


class FromReference(Composite):
    """The usual baseline. The first stage solves one member, and the second fits the rest to every member."""

    def outline(self) -> list[str]:
        first, second = self.stages
        return [
            *under("for one member of each group", first),
            *under("for each member, on that surface", second),
        ]

    def __call__(self, task: Task) -> RankedSolution:
        with torch.no_grad():
            reference = self.stages[0](restatements.references(task))
        W, theta = task.problem.channel.absorb_phases(reference.W, reference.theta)
        reference = replace(reference, W=W, theta=theta).repeat(task.groups.size)
        each = restatements.each_member(replace(task, start=reference))
        if not task.groups.share_theta and task.scheme.phases == "free":  # the reference's are the best guess
            each = replace(
                each,
                problem=each.problem.replace(theta0=reference.theta),
                allowed=replace(each.allowed, theta0=reference.theta),
            )
        return as_group(task, self.stages[1](replace(each, start=None)).after(reference))


class OnShapeOf(Composite):
    """The first stage chooses a shape on some members of each group. The second solves each band on it."""

    def __init__(self, heading: str, members: Restate, first: Stage, second: Stage) -> None:
        super().__init__(first, second)
        self.heading, self.members = heading, members

    def outline(self) -> list[str]:
        return [
            *under(self.heading, self.stages[0]),
            *under("for each moment, on that shape", self.stages[1]),
        ]

    def __call__(self, task: Task) -> RankedSolution:
        with torch.no_grad():
            some = self.members(task.unscored())
            chosen = self.stages[0](some)[:: some.groups.size].repeat(task.groups.size)
        return as_group(task, self.stages[1](restatements.each_band(task, chosen.d)).after(chosen))
