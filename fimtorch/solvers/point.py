"""A released import path. The code is in `fimtorch.algorithms.joint.evaluation`."""

from fimtorch.algorithms.joint.evaluation import evaluate, precondition

__all__ = ["evaluate", "precondition"]
