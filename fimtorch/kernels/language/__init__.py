"""This package adds what Numba lacks for the kernels: explicit vectors, their functions, and cheap records.

A *pack* is the numbers that lie side by side in one SIMD vector, each in a *lane*. A wide pack has 16 lanes
and runs across the elements. A narrow pack has 4, and runs across the users or antennas. An axis is padded
with zeros to a whole number of packs.

Numba vectorises short loops poorly and has no vector sine. LLVM splits a pack to fit any
processor, so nothing here needs a particular instruction set.
"""
