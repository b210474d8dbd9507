"""Solvers: the blocks, the batched loop that they share, and the schemes."""
