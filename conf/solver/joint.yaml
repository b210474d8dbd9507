# Jumps and quasi-Newton steps over all variables at once, and moves over who is served.
_target_: fimtorch.Joint
name: joint
starts: 1  # the usual one, then random ones; the best wins
tolerance: 5.0e-3  # stop once rounds gain less than this fraction, times √(32 / N) if N > 32
max_iterations: 500  # per start
discrete_search: true  # on discrete hardware; false only rounds
robust_steps: 300  # in each of the two rounds of robust; time grows in proportion
outage: 0.1  # with robust: the probability that the CSI error breaks any constraint or target
chunk: null  # drops solved at once; null fits a memory budget
