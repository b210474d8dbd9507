"""The plan: which stages a call takes on which engine, or why it is refused. Read `recipes.plan` first."""

from fimtorch.solvers.plan.recipes import main_engine, plan
from fimtorch.solvers.plan.refusals import refuse, refuse_lacking
from fimtorch.solvers.plan.running import Plan

__all__ = ["Plan", "main_engine", "plan", "refuse", "refuse_lacking"]
