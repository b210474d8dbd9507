# @package _global_
# At one known site, learn the pilots and the design together, and compare with estimating the channel.
defaults:
  - override /scenario: geometric
  - override /solver: joint
  - override /loss: rate
  - override /model: piloted
compare: {slots: [1, 3, 6, 12], seeds: 1}
patience: null
learning_rate: 1.0e-2
data: {train: 16384, val: 256, test: 512, batch_size: 128}
trainer: {max_epochs: 4, enable_progress_bar: false}
