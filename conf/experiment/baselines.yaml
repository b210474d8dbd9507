# @package _global_
# Every shipped architecture with the same data and the same number of steps, beside bcd and joint.
compare: {models: [unfolded, unfolded_bcd, neural, cnn, mlp], seeds: 3}
patience: null
data: {train: 12288, val: 256, test: 1024, batch_size: 64}
trainer: {max_epochs: 2, enable_progress_bar: false}
