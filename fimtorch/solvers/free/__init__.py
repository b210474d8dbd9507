"""The method with a free W: any objective of a `Reception`, under any constraints. docs/joint.md derives it.

`chunk` sets up a `search`, which runs rounds.
In each, `lagrangian` turns the problem into one merit, and `climb` ascends that in a `chart`.
Only `climb` and `chart` have kernels; the merit is always torch's.
"""
