# @package _global_
# A few seconds, to see that everything runs.
scenario: {ny: 4, noise_dbm: -60}
solver: {max_iterations: 30}
learning_rate: 1.0e-2
data: {train: 64, val: 16, test: 16, batch_size: 16}
trainer: {max_epochs: 2, log_every_n_steps: 1}
