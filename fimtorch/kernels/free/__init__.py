"""The kernels of the method with a free W. All groups take a step together, between two calls of torch."""
