"""The kernels of `Combining` with `joint`. Here R is `RX`, and U counts the streams."""
