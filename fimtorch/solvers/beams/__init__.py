"""Beam rules: how W is found for a given channel. An objective names its rule."""

from fimtorch.solvers.beams.balanced import Balanced
from fimtorch.solvers.beams.rule import BeamRule, Weighted
from fimtorch.solvers.beams.targeted import Targeted

RULES: dict[str, type[BeamRule]] = {
    "weighted": Weighted,
    "smooth": BeamRule,
    "free": BeamRule,  # only its budgets apply: see `solvers.free`
    "balanced": Balanced,
    "targeted": Targeted,
}
