"""What Numba lacks for these kernels: explicit vectors, their functions, and cheap records.

Numba vectorises short loops poorly and has no vector sine. LLVM splits these vectors to fit any
processor, so nothing here needs a particular instruction set.
"""
