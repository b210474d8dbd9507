# An objective of the rates, when each base station adds a common stream. Needs solver=joint.
_target_: fimtorch.RateSplitting
utility: sum_rate  # or max_min, proportional_fair
