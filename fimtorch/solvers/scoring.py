"""From what a solver found to physical units."""

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.model.feasible import in_watts
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import abs2, cast
from fimtorch.solvers.attempt import Attempt, stop_codes
from fimtorch.solvers.beams import RULES
from fimtorch.solvers.design import Outcome


def score_outcome(outcome: Outcome, problem: Problem, power: Float[Tensor, "B L"]) -> Attempt:
    """From units of `power` to physical ones: make the design exactly feasible, and evaluate it in double."""
    design, d_max, objective = outcome.design, problem.channel.d_max, problem.objective
    theta, d = torch.sgn(cast(design.phases, torch.float64)), design.shape.double().clamp(-d_max, d_max)
    rule = RULES[objective.rule]
    # W scales with the budget, so the gradient in `power` is the constraint's multiplier.
    W = in_watts(rule.limit(design.beams.contiguous()), power)
    rates = problem.rates(W, theta, d)
    feasible = objective.is_met(rates, problem.weights)
    value = objective.value(rates, abs2(W).sum((2, 3)), problem.weights)
    value = value if objective.budgeted else torch.where(feasible, value, torch.inf)
    value = value.detach() if rule.sets_powers else value
    wsr = value if objective.is_sum_rate else problem.weigh(rates).detach()
    effort = outcome.iterations, outcome.converged, outcome.history
    stop = stop_codes(outcome.converged, outcome.stalled)
    return Attempt(W.detach(), theta, d, wsr, rates.detach(), *effort, value, feasible, stop)
