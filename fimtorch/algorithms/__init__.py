"""The definition of each method, in torch. `fimtorch.kernels` accelerates the common cases."""
