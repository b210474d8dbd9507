# One pass of a trained network.
name: learned
checkpoint: null  # a best.ckpt of train.py; null takes the shipped network
chunk: null
