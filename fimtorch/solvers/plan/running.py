"""A plan, and the `Solution` that it gives."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fimtorch.algorithms.beams.infeasible import proven_infeasible
from fimtorch.algorithms.common.memory import explaining_memory
from fimtorch.algorithms.common.method import Method
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.task import Task
from fimtorch.model.solution import Solution, Stop
from fimtorch.solvers.envelope import first_order
from fimtorch.solvers.stages.stage import Stage


@dataclass(frozen=True, repr=False)
class Plan:
    """The stages of one call. Printed, each has a line with its engine, below the condition for it to run."""

    solver: Method
    task: Task
    stages: Stage

    def run(self) -> Solution:
        problem = self.task.problem
        if any(weight.device != problem.device for weight in self.solver.parameters()):
            self.solver.to(problem.device)
        with explaining_memory():
            found = self.stages(self.task)
        W, theta = problem.channel.absorb_phases(found.W, found.theta)
        problem.check_answer(theta, found.d)
        if self.task.error and problem.has_constraints and found.merit is not None:
            # They must hold with the stated probability too
            found = replace(found, feasible=found.feasible & (found.merit > -math.inf))
        value = (
            found.value if problem.objective.budgeted else found.value.masked_fill(~found.feasible, math.inf)
        )
        groups = self.task.groups
        self.task.allowed.check_shared("", theta, found.d)
        theta = groups.of_phases.of_reference(theta)  # equal to the last bit
        variables = problem.variables.at(found.shares) if problem.variables else {}
        rates = problem.roles.only_users(found.rates)
        return found.solution(
            W=problem.by_user(W),
            theta=theta,
            rates=rates,
            wsr=first_order(found.wsr),
            value=first_order(value),
            stop=self._stop(found),
        ).described(groups.size, problem.layout_of_parts, variables)

    def _stop(self, found: RankedSolution) -> Tensor:
        """The stages say how the iterations ended. A missed target matters more."""
        problem = self.task.problem
        scheme = self.task.scheme
        stop = found.stop if self.solver.has_stop_rule else torch.full_like(found.stop, Stop.NO_STOP_RULE)
        if not problem.has_constraints:
            return stop.masked_fill(~found.feasible, int(Stop.NOT_FOUND))
        if found.feasible.all():
            return stop
        drops = (~found.feasible).nonzero()[:, 0]
        with torch.no_grad():
            seen, part = problem[drops].double(), found[drops]
            met = (
                seen.is_feasible(part.W, part.theta, part.d) if part.merit is None else part.merit > -math.inf
            )
            fixed = not (scheme.phases == "free" or scheme.shape == "free") or not seen.channel.has_surface
            proven = torch.zeros_like(met)
            layout = self.task.allowed.layout
            provable = problem.user_antennas == 1 and layout.one_station_per_cell and not layout.amplifiers
            if provable and not (problem.objective.budgeted or problem.variables):
                proven = proven_infeasible(seen, (part.theta, part.d) if fixed else None)
        why = torch.where(met, Stop.MISSED_ON_TRUTH, torch.where(proven, Stop.INFEASIBLE, Stop.NOT_FOUND))
        return stop.index_put((drops,), why)

    def warm_up(self) -> None:
        self.stages.warm_up(self.task)

    def __repr__(self) -> str:
        return "\n".join(self.stages.outline())
