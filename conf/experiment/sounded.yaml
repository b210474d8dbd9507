# @package _global_
# From 16 slots of pilots to a design: the comparison in docs/pilots.md.
defaults:
  - override /model: sounded

pilots: {slots: 16}
learning_rate: 3.0e-3
data: {train: 8192, val: 256, test: 512, batch_size: 48}
trainer: {max_epochs: 2}
