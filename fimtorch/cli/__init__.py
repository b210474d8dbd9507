"""The commands, which solve, train, compile the kernels and check a GPU."""
