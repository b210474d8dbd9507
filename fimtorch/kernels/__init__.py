"""The CPU engine: `bcd` and `joint` as Numba kernels that solve one whole drop at a time.

Each file mirrors the torch file of the same name, which is the definition and holds the constants
and the reasons. `language` has the vector types that the kernels are written in. Loops over
elements take 16 at a time, and loops over users or antennas 4, so `n`, `v` and `a` count blocks.
"""
