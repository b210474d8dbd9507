_target_: fimtorch.learning.models.generic.MLP
layers: 2  # hidden ones
hidden: 256
