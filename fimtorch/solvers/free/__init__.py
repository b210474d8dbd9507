"""The method with a free W: any objective of a `Reception`, under any constraints. docs/joint.md derives it.

`search` runs rounds. In each, `lagrangian` turns the problem into one merit, and `climb` ascends that in
the coordinates of a `chart`. Only `climb` and `chart` have kernels; the merit is always torch's.
"""
