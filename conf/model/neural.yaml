_target_: fimtorch.learning.models.neural.Neural
hidden: 48
rounds: 2  # of message passing in the first pass
stages: 3  # further passes, which correct it
