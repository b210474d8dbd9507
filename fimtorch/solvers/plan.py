"""From a solver and a task to stages. This is the one place that refuses a combination."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model.ensemble import Blocks
from fimtorch.model.features import Feature, features_of
from fimtorch.model.problem import Problem
from fimtorch.model.solution import Solution, Stop
from fimtorch.scenarios.estimation import CsiError
from fimtorch.solvers.attempt import Attempt
from fimtorch.solvers.base import Solver
from fimtorch.solvers.beams.infeasible import proven_infeasible
from fimtorch.solvers.engines import Engine, pick_engine
from fimtorch.solvers.joint import Joint
from fimtorch.solvers.stages import starts
from fimtorch.solvers.stages.average import Average
from fimtorch.solvers.stages.continuation import Continuation, Rung, limited_by_interference
from fimtorch.solvers.stages.iterate import Iterate, Step
from fimtorch.solvers.stages.link_selection import SelectLinks, has_interference, is_dense
from fimtorch.solvers.stages.own import OwnDesign
from fimtorch.solvers.stages.rounding import round_and_refit, search_elements
from fimtorch.solvers.stages.sharing import ShareShape
from fimtorch.solvers.stages.stage import Best, Chain, Retry, Stage
from fimtorch.solvers.task import Task

THOROUGH_FROM = 100  # `max_iterations`; a lower limit asks for a run that is cut short, with no second try
_ONLY_THE_PAPER = "solver: {name} optimises only the sum rate on the built-in channels; for {%s} use joint"
REFUSALS = {
    Feature.CHANNEL: _ONLY_THE_PAPER % "channel",
    Feature.OBJECTIVE: _ONLY_THE_PAPER % "objective",
    Feature.TARGETS: "solver: {name} keeps to the budgets, and meets no targets; for {objective} use joint",
    Feature.START: "{name}: start, shape and starts have no effect on a solver that implements design",
    Feature.ROBUST: "robust: {name} takes its estimate as exact; use joint, or a network of model=robust",
    Feature.GAIN_ERROR: "robust: {name} does not allow for gain_error; use joint",
    Feature.TRANSMITTER: "robust: {name} knows no errors of a morphing transmitter; use joint",
}


@dataclass(frozen=True, repr=False)
class Plan:
    """Printed, it has a line per stage with its engine, and the reason if that is torch."""

    solver: Solver
    task: Task
    stages: Stage

    def run(self) -> Solution:
        problem = self.task.problem
        if any(weight.device != problem.device for weight in self.solver.parameters()):
            self.solver.to(problem.device)
        found = self.stages(self.task)
        W, theta = problem.channel.absorb_phases(found.W, found.theta)
        return found.solution(W=W, theta=theta, stop=self._stop(found))

    def _stop(self, found: Attempt) -> Tensor:
        """The stages say how the iterations ended. A missed target matters more."""
        problem, scheme = self.task.problem, self.task.scheme
        stop = found.stop if self.solver.has_stop_rule else torch.full_like(found.stop, Stop.NO_STOP_RULE)
        if problem.objective.budgeted or found.feasible.all():
            return stop
        drops = (~found.feasible).nonzero()[:, 0]
        with torch.no_grad():
            seen, part = problem[drops].double(), found[drops]
            fixed = not (scheme.phases == "free" or scheme.shape == "free") or not seen.channel.has_surface
            proven = proven_infeasible(seen, (part.theta, part.d) if fixed else None)
            met = seen.objective.is_met(seen.rates(part.W, part.theta, part.d), seen.weights)
        why = torch.where(met, Stop.MISSED_ON_TRUTH, torch.where(proven, Stop.INFEASIBLE, Stop.NOT_FOUND))
        return stop.index_put((drops,), why)

    def warm_up(self) -> None:
        for stage in self.stages.leaves():
            stage.warm_up(self.task)

    def __repr__(self) -> str:
        return "\n".join(f"{stage.name}: {stage.engine}" for stage in self.stages.leaves())


def plan(solver: Solver, task: Task) -> Plan:
    """What happens to a task, from the first stage to the last."""
    problem, scheme = task.problem, task.scheme
    solver = solver.for_csi_error() if task.error else solver
    _refuse_task(solver, task)
    engine, steep = engine_of(solver, problem, task.truth), task.allowed.slope is not None

    def iterate(title: str, pose: Any, shape_is_free: bool) -> Stage:
        return Iterate(title, engine, solver, solver, pose, _rounding(solver, task, shape_is_free))

    stages: list[Stage]
    if isinstance(task.ensemble, Blocks):
        stages = [ShareShape(solver)]
    elif solver.by_design:
        stages = [OwnDesign(engine, solver)]
    elif isinstance(solver, Joint):  # it searches within a slope limit, on the levels
        found, again = (iterate(title, starts.nominal, not steep) for title in ("optimise", "optimise again"))
        if task.start is None and solver.max_iterations >= THOROUGH_FROM:
            morphs = scheme.shape == "free" and not steep and task.allowed.d_max > 0
            if (scheme.phases == "free" or morphs) and problem.weights[0].numel() > 1:
                rung = Iterate("lower the noise in rungs", engine, solver, Rung(solver), starts.nominal)
                found = Retry(found, limited_by_interference, Continuation(rung, again))
            if problem.objective.is_sum_rate and is_dense(problem):
                found = Retry(found, has_interference, Chain(SelectLinks(), again))
        stages = [found]
        if task.posterior:
            average = Average(solver.robust_steps, solver.chunk)
            stages += [Iterate("average over the CSI error", engine, solver, average, starts.continued)]
    elif steep and scheme.shape == "free":  # any other solver's answer is flattened afterwards
        flatten = iterate("flatten", starts.flattened, False)
        found = Chain(iterate("optimise without the slope limit", starts.ignoring_slope, True), flatten)
        comparable = task.start is not None and not task.posterior
        stages = [Best(found, flatten) if comparable else found, iterate("refit", starts.flattened, False)]
    else:
        stages = [iterate("optimise", starts.within_limits, True)]
    return Plan(solver, task, Chain(*stages))


def _rounding(solver: Solver, task: Task, shape_is_free: bool) -> dict[str, Step]:
    """The steps that bring a continuous answer onto discrete hardware."""
    hardware, scheme = task.allowed.hardware, task.scheme
    levels = shape_is_free and scheme.shape == "free" and task.allowed.d_max > 0 and hardware.shape_levels
    if not (levels or (scheme.phases == "free" and hardware.phase_bits)):
        return {}
    if isinstance(solver, Joint) and solver.discrete_search:
        return {"round": round_and_refit, "search": search_elements}
    return {"round": round_and_refit}


def engine_of(solver: Solver, problem: Problem, truth: Problem | None) -> Engine:
    engine = pick_engine(solver, problem, truth)
    if solver.engine == "compiled" and engine.reason:
        raise InputError(f"engine: found compiled, but {engine.reason}; expected auto or torch")
    return engine


def _refuse_task(solver: Solver, task: Task) -> None:
    problem, blocks = task.problem, isinstance(task.ensemble, Blocks)
    if blocks and not problem.objective.is_sum_rate:
        raise InputError(
            f"fading.shared_shape: found the objective {problem.objective}, expected the sum rate"
        )
    if solver.by_design and (task.start is not None or task.shape is not None or solver.starts > 1 or blocks):
        refuse_lacking(type(solver).__name__, Feature.START, problem)
    solver.check(problem)  # both come back to `refuse`, unless a user's class has its own
    if task.error:
        solver.check_robust(problem, task.error)


def refuse(solver: Solver, problem: Problem, error: CsiError | None) -> None:
    """Raise `InputError` if the solver cannot solve the problem, or allow for the error."""
    if error and not problem.objective.budgeted:
        raise InputError(f"robust: no design meets the targets of {problem.objective} on every channel")
    lacks = Feature.ROBUST if solver.by_design else solver.lacks
    asked = features_of(problem) | (error.features if error else Feature.NONE)
    refuse_lacking(type(solver).__name__, lacks & asked, problem)


def refuse_lacking(name: str, lacking: Feature, problem: Problem | None) -> None:
    for feature, message in REFUSALS.items() if lacking else ():
        if feature in lacking:
            channel, objective = problem and type(problem.channel).__name__, problem and problem.objective
            raise InputError(message.format(name=name, channel=channel, objective=objective))
