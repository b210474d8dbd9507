# Hops and quasi-Newton steps over all variables at once.
name: joint
starts: 1
tolerance: 5.0e-3  # stop after two rounds that each gain less than this fraction (times 32 / N if N > 32)
max_iterations: 500
discrete_search: true  # on discrete hardware; false only rounds
chunk: null
