_target_: fimtorch.learning.losses.Rate
