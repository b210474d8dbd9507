# It takes the error level as an input, so train it with data.csi_error and loss=rate.
_target_: fimtorch.learning.models.robust.RobustUnfolded
jumps: 2  # layers that set the whole surface
layers: 18  # and those that then step
hidden: 16
