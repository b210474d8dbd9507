# @package _global_
# About a minute: the budget of the comparison in docs/learning.md.
learning_rate: 1.0e-2
data: {train: 3072, val: 256, test: 512, batch_size: 64}
trainer: {max_epochs: 5}
