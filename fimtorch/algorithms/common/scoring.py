"""Converts what a solver found to physical units, and scores it."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.algorithms.beams import rule_of
from fimtorch.algorithms.common.design import Design, Outcome
from fimtorch.algorithms.common.ranked import RankedSolution, stop_codes
from fimtorch.algorithms.common.task import Task
from fimtorch.model.block import with_further_variables
from fimtorch.model.feasible import Beams, Phases, Shape, in_watts
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import cast


def score_outcome(outcome: Outcome, problem: Problem, power: Float[Tensor, "B L"]) -> RankedSolution:
    """Convert an outcome from units of `power` to watts, make it exactly feasible, and score it in double."""
    design = outcome.design
    d_max = problem.channel.d_max
    theta = cast(design.phases, torch.float64)
    d = design.shape.double().clamp(-d_max, d_max)
    theta = with_further_variables(torch.sgn(theta), problem.channel.blocks, theta)
    rule = rule_of(problem)
    # W scales with the budget, so the gradient in `power` is the constraint's multiplier.
    W = in_watts(rule.limit(design.beams.contiguous()), power)
    W, phases = problem.channel.absorb_phases(W, theta)  # what a user's function sees is what is returned
    return _scored(problem, W, phases, d, outcome, differentiable=not rule.sets_powers)


def _scored(
    problem: Problem, W: Beams, theta: Phases, d: Shape, outcome: Outcome, differentiable: bool
) -> RankedSolution:
    objective = problem.objective
    reception = problem.reception(W, theta, d)
    rates = reception.rates[:, :, : problem.sizes["K"]]
    feasible = problem.meets(reception)
    value = objective.of(reception)
    if objective.budgeted:
        value = value.masked_fill(~objective.is_defined(reception), -torch.inf)
    else:
        value = torch.where(feasible, value, torch.inf)
    value = value if differentiable else value.detach()
    wsr = value if objective.is_sum_rate else problem.weigh(rates).detach()
    effort = outcome.iterations, outcome.converged, outcome.history
    stop = stop_codes(outcome.converged, outcome.stalled)
    return RankedSolution(W.detach(), theta, d, wsr, rates.detach(), *effort, value, feasible, stop)


def score_design(
    task: Task,
    W: Beams,
    theta: Phases,
    d: Shape,
    iterations: Int[Tensor, " B"],
    converged: Bool[Tensor, " B"],
) -> RankedSolution:
    """Score a design in physical units that keeps the task's limits.

    The design need not be an optimum, so the result has no gradient.
    """
    with torch.no_grad():
        W, theta = task.problem.channel.absorb_phases(W, theta)
        outcome = Outcome(Design(W, theta, d), iterations, converged)
        return _scored(task.actual.double(), W, theta, d, outcome, differentiable=False)


@torch.no_grad()
def backed_off(task: Task, found: RankedSolution) -> RankedSolution:
    """Score the answer again once its amplifiers have backed off on the true channel; see `Task.realised`.

    This comes after the last stage, so that no stage sees the truth.
    """
    if not task.backs_off:
        return found
    new = score_design(task, *task.realised(found.W, found.theta, found.d), found.iterations, found.converged)
    history = found.history
    if history is not None:
        history = torch.where(history == history[:, -1:], new.value[:, None], history)
    scores = {name: getattr(new, name) for name in ("theta", "rates", "wsr", "value", "feasible")}
    return replace(found, history=history, **scores)
