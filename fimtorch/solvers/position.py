"""A released import path. The code is in `fimtorch.algorithms.joint.variables`."""

from fimtorch.algorithms.joint.variables import Variables as Position

__all__ = ["Position"]
