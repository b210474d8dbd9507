_target_: fimtorch.learning.models.neural.Neural
hidden: 48
rounds: 3
