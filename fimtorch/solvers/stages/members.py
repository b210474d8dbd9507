"""Stages that solve the members of a group one by one."""

from dataclasses import replace

import torch

from fimtorch.solvers.attempt import Attempt
from fimtorch.solvers.stages import starts
from fimtorch.solvers.stages.stage import Combined
from fimtorch.solvers.task import Task


def as_group(task: Task, found: Attempt) -> Attempt:
    """With the merit that counts: the group's mean."""
    return replace(found, merit=task.groups.common(found.merit))


class Apart(Combined):
    """A stage on each member, where the group has nothing to choose together."""

    def __call__(self, task: Task) -> Attempt:
        return as_group(task, self.stages[0](starts.ungrouped(task)))


class Refit(Combined):
    """A stage on each member, from the start, whose shared part stays."""

    def __call__(self, task: Task) -> Attempt:
        assert task.start is not None
        W, theta = task.problem.channel.absorb_phases(task.start.W, task.start.theta)
        return as_group(
            task,
            self.stages[0](starts.each_member(replace(task, start=replace(task.start, W=W, theta=theta)))),
        )


class FromLead(Combined):
    """The usual baseline. The first stage solves one member, and the second fits the rest to every member."""

    def __call__(self, task: Task) -> Attempt:
        with torch.no_grad():
            lead = self.stages[0](starts.leads(task))
        W, theta = task.problem.channel.absorb_phases(lead.W, lead.theta)
        lead = replace(lead, W=W, theta=theta).repeat(task.groups.size)
        each = starts.each_member(replace(task, start=lead))
        if not task.groups.share_theta and task.scheme.phases == "free":  # the lead's are the best guess
            each = replace(
                each,
                problem=each.problem.replace(theta0=lead.theta),
                allowed=replace(each.allowed, theta0=lead.theta),
            )
        found = self.stages[1](replace(each, start=None))
        stop, converged = torch.maximum(found.stop, lead.stop), found.converged & lead.converged
        return as_group(task, replace(found, stop=stop, converged=converged))
