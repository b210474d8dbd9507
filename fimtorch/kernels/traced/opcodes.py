"""The instructions of a tape. Importing this file does not import Numba.

An instruction loops over up to four axes. At each place it writes `out`, and reads `a`, `b` and `c`.
A complex operand has its imaginary part in the pack after its real part. A truth value is 0 or 1.
"""

# Of real numbers, place by place. `CAST` reads the memory of the other precision.
COPY, CAST, ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, MAXIMUM, MINIMUM = range(9)
LESS, LESS_EQUAL, EQUAL, SELECT, SQRT, EXP, LOG, LOG1P = range(9, 17)
# With complex numbers, place by place: exp(j·a), angle(a), |a|², a·b, a·conj(b) and c − a·b.
PHASOR, ANGLE, ABS2, TIMES, TIMES_CONJUGATE, MINUS_PRODUCT = range(17, 23)
# Over the last axis: Σ a, max a, and Σ a·b of real numbers, of complex ones, and with conj(b).
SUM, LARGEST, DOT, COMPLEX_DOT, CONJUGATE_DOT = range(23, 28)
# `GUARD` marks the drops in which a is not 0. The others keep and apply the memory of L-BFGS.
GUARD, FORGET, REMEMBER, FIRST_LOOP, SECOND_LOOP = range(28, 33)

# The sections of a program. Its loop takes a `STEP` or a `JUMP` each time, and may have no jumps.
BEFORE, BEFORE_JUMPS, STEP, JUMP, AFTER = range(5)

AXES = 4
# An encoded instruction has its opcode, whether it is in double precision, and the axes' lengths. Then each
# operand has its address and its strides, in packs.
OPCODE, IS_DOUBLE, LENGTHS = 0, 1, 2
OUT, A, B, C = (LENGTHS + AXES + operand * (1 + AXES) for operand in range(4))
WORDS = C + 1 + AXES
