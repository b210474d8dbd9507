"""The CPU engine: `bcd` and `joint` as Numba kernels that solve one whole drop at a time.

Each file mirrors the torch file of the same name in `fimtorch.algorithms`, which is the definition and
holds the constants and the reasons. `language` has the vector types that the kernels are written in.

Loops over elements take 16 at a time, and loops over users or antennas 4. So many numbers, side by side
in the lanes of a SIMD vector, are a *lane block*. The indices `n`, `v`, `a` and `block` count lane
blocks, and so do the sizes `NB`, `UB`, `MB` and `blocks`.
"""
