# For a rigid surface.
_target_: fimtorch.LeastSquares
