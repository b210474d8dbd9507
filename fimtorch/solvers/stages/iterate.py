"""The stage that runs an iterative method on either engine."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fimtorch.algorithms.beams.balancing import POWER_CAP
from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.algorithms.beams.textbook import regularised
from fimtorch.algorithms.common.iteration import Iteration
from fimtorch.algorithms.common.memory import how_many_fit
from fimtorch.algorithms.common.method import PRECISIONS
from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.scoring import score_outcome
from fimtorch.algorithms.common.system import Design, Outcome, System
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.formula.objectives import formula_holds, is_built_in, needs_program
from fimtorch.model.chunks import map_chunks, split, worker_count
from fimtorch.model.feasible import unit_beams
from fimtorch.model.objectives import MaxMin
from fimtorch.model.rates import amplitudes, rate, signal_and_disturbance
from fimtorch.model.tensors import abs2
from fimtorch.solvers.engines import Engine, note
from fimtorch.solvers.stages.stage import Restate, Stage

OTHER_FORMULA = Engine("torch", "the compiled objective differs from torch's on them")
OUT_OF_REACH = Engine("torch", "their start cannot meet the targets")


@dataclass(frozen=True)
class Iterate(Stage):
    """Runs an iteration, and the steps that follow it. A kernel does them all in one call.

    Args:
        title: What the plan prints.
        restate: Makes this stage's task of the plan's.
    """

    title: str
    engine: Engine
    iteration: Iteration[Any]
    restate: Restate

    def __post_init__(self) -> None:
        name = ", ".join([self.title, *self.iteration.steps])
        vars(self).update(name=name, has_stop_rule=self.iteration.has_stop_rule)

    def warm_up(self, task: Task) -> None:
        if self.engine.name == "compiled":
            from fimtorch.kernels.catalogue import load  # importing Numba takes time
            from fimtorch.kernels.engine import kernel_of

            load(*kernel_of(self.iteration, task))

    def __call__(self, task: Task) -> RankedSolution:
        task = self.restate(task)
        if self.engine.name == "torch":
            return self._on_torch(task, self.engine)
        objective = task.problem.objective
        if not objective.budgeted:
            return self._targets_on_kernels(task)
        found = self._on_kernels(task)
        if is_built_in(objective) or not needs_program(objective):
            return found
        wrong = (~_formula_held(task, found)).nonzero()[:, 0]
        return found.updated(wrong, self._on_torch(task[wrong], OTHER_FORMULA)) if len(wrong) else found

    def _on_torch(self, task: Task, engine: Engine) -> RankedSolution:
        problem = task.problem
        track_gradients = torch.is_grad_enabled() and task.posterior is None
        note(self.name, engine, len(problem))

        def solve(drops: slice) -> RankedSolution:
            part = task[drops]
            actual = part.actual.double()
            outcome, system = self._solve_chunk(part)
            seen = _as_seen(system, outcome)
            outcome = outcome.map(torch.clone)  # clones may enter autograd
            with torch.set_grad_enabled(track_gradients):  # the setting is per thread
                power = actual.power if problem.objective.budgeted else system.goal.power
                return replace(score_outcome(outcome, actual, power), **seen)

        chunks = split(len(problem), self.iteration.chunk_size(problem), task.groups.size)
        fit = how_many_fit(chunks[0].stop * self.iteration.entries(problem), "torch")
        return RankedSolution.join(map_chunks(solve, chunks, max(1, min(worker_count(problem.device), fit))))

    def _solve_chunk(self, task: Task) -> tuple[Outcome, System]:
        seen = task.problem
        solver = self.iteration.solver
        # Only these derivatives are in closed form. The others need autograd, which inference mode forbids.
        closed_form = seen.channel.is_path_sum and seen.objective.is_sum_rate and task.posterior is None
        with torch.inference_mode(closed_form), torch.no_grad():
            real = PRECISIONS[solver.precision_for(seen)]
            seen = seen.map(torch.detach)
            system = System.build(
                seen, task.allowed, real, task.start, task.truth if task.history else None, task.shape
            )
            system = solver.prepare(replace(system, posterior=task.posterior), seen)
            outcome = self.iteration.optimise(system, task.history)
            design = outcome.design
            for step in self.iteration.steps.values():
                design = step(solver, system, design, outcome.design)
            if system.beams is not None and task.stands_alone:  # no drop ends below its warm start
                design = system.better(design, system.rounded_start())
        return replace(outcome, design=design), system

    def _on_kernels(self, task: Task) -> RankedSolution:
        from fimtorch.kernels.engine import solve

        note(self.name, self.engine, len(task.problem))
        found = solve(self.iteration, task)
        actual = task.actual
        if not (objective := actual.objective).is_sum_rate:
            rates = actual.roles.only_users(found.rates)
            spent = abs2(found.W).sum((2, 3))
            weights = actual.weights.detach().double()
            with torch.set_grad_enabled(torch.is_grad_enabled() and not task.posterior):
                value = objective.value(rates, spent, weights)  # it may have parameters
            found = replace(found, value=value, feasible=objective.is_met(rates, weights))
        # A robust design is no optimum of this channel, so it has no gradient.
        if task.posterior or not torch.is_grad_enabled():
            return found
        if not any(x.requires_grad for x in (found.value, *actual.arrays().values())):
            return found
        actual = actual.double()
        design = Design(unit_beams(found.W, actual.power.detach()), found.theta, found.d)
        value = score_outcome(Outcome(design, found.iterations, found.converged), actual, actual.power).value
        value = found.value.detach() + (value - value.detach())  # the kernel's value, to the bit
        return replace(found, wsr=value if objective.is_sum_rate else found.wsr, value=value)

    @torch.no_grad()
    def _targets_on_kernels(self, task: Task) -> RankedSolution:
        """The kernels ascend only from a start that meets the targets, and else return a silent design.

        Such a drop starts again from its fairest surface. If that fails too, torch fits W to it.
        """
        found = _least_power(self.iteration, task)
        left = (found.merit == 0).nonzero()[:, 0]
        rest = task[left] if len(left) else task
        if len(left) and (task.scheme.phases == "free" or task.allowed.morphs):
            fairest = _fairest(self.iteration, rest)
            again = _least_power(self.iteration, replace(rest, start=fairest))
            found = found.updated(left, again)
            silent = (again.merit == 0).nonzero()[:, 0]
            left = left[silent]
            if len(left):
                rest = replace(rest, start=None).with_fixed_surface(fairest.theta, fairest.d)[silent]
        note(self.name, self.engine, len(found) - len(left))
        return found.updated(left, self._on_torch(rest, OUT_OF_REACH)) if len(left) else found


def _least_power(iteration: Iteration[Any], task: Task) -> RankedSolution:
    """Run the kernels on a task with targets, in units of the power that they need without interference."""
    from fimtorch.kernels.engine import solve

    problem = Targeted.in_units(task.problem.double(), *task.allowed.start())
    truth = task.truth and task.truth.replace(power=problem.power)
    found = solve(iteration, replace(task, problem=problem, truth=truth))
    spent = abs2(found.W).sum((1, 2, 3))
    met = task.actual.objective.is_met(found.rates, task.actual.weights)
    history = None if found.history is None else problem.power.sum(1, keepdim=True) / found.history
    return replace(
        found, value=torch.where(met, spent, torch.inf), feasible=met, history=history, merit=-spent
    )


def _fairest(iteration: Iteration[Any], task: Task) -> RankedSolution:
    """Return the design with the best least SINR at a high power, as `JointMethod._balanced` finds it."""
    from fimtorch.kernels.engine import solve

    problem = Targeted.in_units(task.problem.double(), *task.allowed.start())
    problem = problem.replace(objective=MaxMin(), power=problem.power * POWER_CAP / 100)
    solver = copy.copy(iteration.solver)
    solver.precision = Targeted.precision
    return solve(replace(iteration, solver=solver), replace(task.unscored(), problem=problem))


@torch.no_grad()
def _as_seen(system: System, outcome: Outcome) -> dict[str, Any]:
    """Return the fields that a `RankedSolution` adds, on the channel that the solver sees."""
    design = outcome.design
    channel = system.at(design.shape).effective(design.phases)
    signal, disturbance = signal_and_disturbance(abs2(amplitudes(channel, design.beams)))
    merit = system.goal.merit(channel, design)
    return {
        "merit": merit if outcome.merit is None else outcome.merit.clone(),
        "signal": signal,
        "disturbance": disturbance,
    }


@torch.no_grad()
def _formula_held(task: Task, found: RankedSolution) -> Tensor:
    """Whether the kernels' formula agrees with the user's objective, at the start and at the answer."""
    problem = task.problem.double()
    start = task.start
    theta, d = task.allowed.start() if start is None else (start.theta, start.d)
    W = regularised(problem, theta, d, problem.weights) if start is None else start.W
    at_start = formula_holds(problem, problem.rates(W, theta, d), abs2(W).sum((2, 3)))
    return at_start & formula_holds(problem, rate(found.signal, found.disturbance), abs2(found.W).sum((2, 3)))
