"""The kernels of `solvers.robust`."""
