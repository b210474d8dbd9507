"""The plan: which stages a call takes on which engine, or why it is refused. Read `recipes.plan` first."""

from fimtorch.solvers.plan.recipes import plan
from fimtorch.solvers.plan.refusals import engine_of, refuse, refuse_lacking
from fimtorch.solvers.plan.running import Plan

__all__ = ["Plan", "engine_of", "plan", "refuse", "refuse_lacking"]
