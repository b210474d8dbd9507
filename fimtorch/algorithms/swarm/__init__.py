"""The particle swarm of `solver=pso`.

`flight` moves particles within a box, `encoding` and `beams` turn a particle into a design, and `search`
joins them for a problem.
"""
