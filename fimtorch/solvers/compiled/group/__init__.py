"""The kernels of `GroupAscent`."""
