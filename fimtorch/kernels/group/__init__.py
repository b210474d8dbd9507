"""The kernels of `GroupMean`."""
