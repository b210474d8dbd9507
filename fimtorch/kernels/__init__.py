"""The CPU engine: `bcd` and `joint` as Numba kernels that solve one whole drop at a time.

Each file mirrors the torch file of the same name in `fimtorch.algorithms`, which is the definition and
holds the constants and the reasons. `language` has the vector types that the kernels are written in.

Most loops run over *packs* of numbers, which `language` defines. As a rule, the index `n` counts packs of
elements, `v` packs of users and `a` packs of antennas, while `e`, `u` and `m` count single ones.
`language.structs.Struct` explains the sizes, such as `NB`.
"""
