"""Solvers. `plan` turns a call into stages, and `engines` runs each on torch or on the kernels."""
