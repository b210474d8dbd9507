"""A released import path. The code is in `fimtorch.algorithms.common`."""

from fimtorch.algorithms.common.design import Design, Outcome
from fimtorch.algorithms.common.system import System

__all__ = ["Design", "Outcome", "System"]
