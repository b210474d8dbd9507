"""The method with a free W: any objective of a `Reception`, under any constraints. docs/joint.md derives it.

`chunk` sets up a `search`, which runs rounds.
In each, `lagrangian` turns the problem into one score, and `climb` hands that to the ascent, as a
`model` in the coordinates of a `chart`. `fitting` sets these two up about a design.
"""
