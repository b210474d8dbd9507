# The weighted sum rate, when each base station adds a common stream. Needs solver=joint.
_target_: fimtorch.RateSplitting
