# It takes the error level as an input, so train it with data.csi_error and loss=rate.
_target_: fimtorch.learning.models.robust.RobustUnfolded
jumps: 4  # layers that set the whole surface
layers: 26  # and those that then step
hidden: 16
