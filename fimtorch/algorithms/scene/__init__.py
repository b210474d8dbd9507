"""The method for scenes. docs/scenes.md explains it.

`plain` restates as much of a scene as the other solvers can take. For the rest, `chunk` sets up the search
of `algorithms.free`, which climbs a `model` in the coordinates of a `chart`.
"""
