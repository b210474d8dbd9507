_target_: fimtorch.learning.losses.Supervised
user_rates: 1.0
received: 0.1
powers: 0.1
directions: 0.02
