"""The kernels of `average`."""
