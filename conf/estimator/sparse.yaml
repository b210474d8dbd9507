_target_: fimtorch.Sparse
max_paths: 24  # the most that it tries for one link
