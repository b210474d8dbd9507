"""A released import path. The code is in `fimtorch.algorithms.common.loop`."""

from fimtorch.algorithms.common.batching import State, iterate
from fimtorch.algorithms.common.loop import History, SolverState, run

__all__ = ["History", "SolverState", "State", "iterate", "run"]
