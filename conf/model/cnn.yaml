_target_: fimtorch.learning.models.generic.CNN
layers: 4
hidden: 48
