"""The kernels of `Combining` with `joint`. Here R is `antennas`, and U counts the streams."""
