defaults: [supervised, _self_]

_target_: fimtorch.learning.losses.Hybrid
switch: 0.1  # the fraction of the training that is supervised
