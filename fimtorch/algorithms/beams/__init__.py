"""Beam rules: how W is found for a given channel. An objective names its rule."""

from fimtorch.algorithms.beams.balanced import Balanced
from fimtorch.algorithms.beams.free import Free
from fimtorch.algorithms.beams.rule import BeamRule, Weighted
from fimtorch.algorithms.beams.targeted import Targeted
from fimtorch.model.problem import Problem

RULES: dict[str, type[BeamRule]] = {
    "weighted": Weighted,
    "smooth": BeamRule,
    "free": Free,
    "balanced": Balanced,
    "targeted": Targeted,
}


def rule_of(problem: Problem) -> type[BeamRule]:
    """Return the rule that the objective names, or `Free` if constraints come on top of the budgets."""
    return Free if problem.constraints and problem.objective.budgeted else RULES[problem.objective.rule]
