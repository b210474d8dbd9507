# One pass of a trained network.
_target_: fimtorch.Learned
name: learned
checkpoint: null  # a best.ckpt of train.py, or unfolded_bcd; null takes unfolded, and with robust the one for CSI error
network: null  # the class of its network, such as own.Net, if that is your own
chunk: null  # drops solved at once; null fits a memory budget
