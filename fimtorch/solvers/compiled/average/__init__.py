"""The kernels of `stages.average`."""
