"""Runs encoded instructions on packs of 16 drops. `opcodes` says what each does."""

import math

import numpy as np

from fimtorch.kernels.formula import logarithm
from fimtorch.kernels.language.arrays import Array, Lanes, after
from fimtorch.kernels.language.functions import (
    abs2,
    angle_of,
    clamp,
    conj,
    exp,
    largest,
    log,
    log1p,
    maximum,
    minimum,
    phasor,
    sqrt,
    where,
)
from fimtorch.kernels.language.jit import inline, kernel
from fimtorch.kernels.language.lanes import elementary
from fimtorch.kernels.language.structs import (
    ALIGNMENT,
    WIDE,
    Struct,
    array,
    given,
    part,
    per_row,
    setting,
    variable,
)
from fimtorch.kernels.language.values import Complex, Real
from fimtorch.kernels.traced.opcodes import (
    ABS2,
    ADD,
    AFTER,
    ANGLE,
    BEFORE,
    BEFORE_JUMPS,
    CAST,
    COMPLEX_DOT,
    CONJUGATE_DOT,
    COPY,
    DIVIDE,
    DOT,
    EQUAL,
    EXP,
    FIRST_LOOP,
    FORGET,
    GUARD,
    IS_DOUBLE,
    JUMP,
    LARGEST,
    LENGTHS,
    LESS,
    LESS_EQUAL,
    LOG,
    LOG1P,
    MAXIMUM,
    MINIMUM,
    MINUS_PRODUCT,
    MULTIPLY,
    MULTIPLY_ADD,
    OPCODE,
    OUT,
    PHASOR,
    REMEMBER,
    SELECT,
    SQRT,
    STEP,
    SUBTRACT,
    SUM,
    TIMES,
    TIMES_CONJUGATE,
    WORDS,
    A,
    B,
    C,
)

# The words that describe an input or an output, which is a matrix of the caller's with a row for each drop.
IS_OUTPUT, IN_DOUBLE, ADDRESS, ENTRIES, IS_BY_DROP = range(5)


class Memory(Struct):
    x = per_row(array(float, "", WIDE, double=False))
    anchor = array(float, "1", double=False)  # from which `Job.matrices` count

    def allocate_packs(self, count: int, kind: type[np.floating]) -> np.ndarray:
        """Allocate `x`, and return it as an array [count, lanes]."""
        self.allocate(count)
        memory = self._held["x"]
        skip = -memory.ctypes.data % ALIGNMENT
        return memory[skip : skip + count * WIDE * np.dtype(kind).itemsize].view(kind).reshape(count, WIDE)

    @property
    def anchor_address(self) -> int:
        return int(self._words[self._places["anchor"]])


class Job(Struct):
    """A program, its memory, and the matrices of one call."""

    single = part(Memory)
    double = part(Memory, double=True)
    code = given(int, f"{WORDS}")
    sections = given(int)  # where each begins, and where the last ends
    thresholds = given(float)  # of the loop's steps; 0 unless a step is a jump
    steps = setting(int)
    has_jumps = setting(bool)
    threshold_address = setting(int)

    ports = given(int, "5")
    port_count = setting(int)
    matrices = given(int)  # where each port's matrix begins, in numbers from its memory's `anchor`
    rows = given(int, "2")  # for each drop, its row of the usual matrices, and of those `IS_BY_DROP`
    failed = given(float)  # 1 for a drop that a guard has stopped
    guards = array(float, "1", WIDE)
    pairs = variable(int)  # that L-BFGS has seen


@elementary
def _from_parts(real: Real, imag: Real) -> Complex:
    return Complex(real, imag)


@inline
def _complex(x: Array, address: int) -> Lanes:
    return _from_parts(x[address], x[address + 1])


@inline
def _store(x: Array, address: int, z: Lanes) -> None:
    x[address], x[address + 1] = z.real, z.imag


@inline
def _apply(opcode: int, x: Array, other: Array, out: int, a: int, b: int, c: int) -> None:
    if opcode == COPY:
        x[out] = x[a]
    elif opcode == CAST:
        x[out] = other[a]
    elif opcode == ADD:
        x[out] = x[a] + x[b]
    elif opcode == SUBTRACT:
        x[out] = x[a] - x[b]
    elif opcode == MULTIPLY:
        x[out] = x[a] * x[b]
    elif opcode == MULTIPLY_ADD:
        x[out] = x[a] * x[b] + x[c]
    elif opcode == SELECT:
        x[out] = where(x[a] > 0, x[b], x[c])
    elif opcode == TIMES:
        _store(x, out, _complex(x, a) * _complex(x, b))
    elif opcode == TIMES_CONJUGATE:
        _store(x, out, _complex(x, a) * conj(_complex(x, b)))
    elif opcode == MINUS_PRODUCT:
        _store(x, out, _complex(x, c) - _complex(x, a) * _complex(x, b))
    elif opcode == PHASOR:
        _store(x, out, phasor(x[a]))
    elif opcode == DIVIDE:
        x[out] = x[a] / x[b]
    elif opcode == MAXIMUM:
        x[out] = maximum(x[a], x[b])
    elif opcode == MINIMUM:
        x[out] = minimum(x[a], x[b])
    elif opcode == LESS:
        x[out] = where(x[a] < x[b], 1.0, x.zero)
    elif opcode == LESS_EQUAL:
        x[out] = where(x[a] <= x[b], 1.0, x.zero)
    elif opcode == EQUAL:
        x[out] = where(x[a] == x[b], 1.0, x.zero)
    elif opcode == SQRT:
        x[out] = sqrt(x[a])
    elif opcode == ABS2:
        x[out] = abs2(_complex(x, a))
    elif opcode == ANGLE:
        x[out] = angle_of(_complex(x, a))


@inline
def _address(code: Array, operand: int, i: int, j: int) -> int:
    return code[operand] + i * code[operand + 1] + j * code[operand + 2]


@inline
def _map(opcode: int, code: Array, x: Array, other: Array) -> None:
    """Run an instruction place by place. Once this is inlined, only one opcode's branch is left."""
    count, by_out, by_a, by_b, by_c = code[LENGTHS + 3], code[OUT + 4], code[A + 4], code[B + 4], code[C + 4]
    for i in range(code[LENGTHS]):
        for j in range(code[LENGTHS + 1]):
            for k in range(code[LENGTHS + 2]):
                out, a = (
                    _address(code, OUT, i, j) + k * code[OUT + 3],
                    _address(code, A, i, j) + k * code[A + 3],
                )
                b, c = _address(code, B, i, j) + k * code[B + 3], _address(code, C, i, j) + k * code[C + 3]
                for n in range(count):
                    _apply(opcode, x, other, out + n * by_out, a + n * by_a, b + n * by_b, c + n * by_c)


@inline
def _reduce(opcode: int, code: Array, x: Array) -> None:
    count, by_a, by_b = code[LENGTHS + 3], code[A + 4], code[B + 4]
    for i in range(code[LENGTHS]):
        for j in range(code[LENGTHS + 1]):
            out, a, b = _address(code, OUT, i, j), _address(code, A, i, j), _address(code, B, i, j)
            for _ in range(code[LENGTHS + 2]):
                if opcode >= COMPLEX_DOT:
                    z = _from_parts(x.zero, x.zero)
                    for n in range(count):
                        factor = _complex(x, b + n * by_b)
                        z += _complex(x, a + n * by_a) * (conj(factor) if opcode == CONJUGATE_DOT else factor)
                    _store(x, out, z)
                else:
                    found = x[a] * x[b] if opcode == DOT else x[a]
                    for n in range(1, count):
                        term = x[a + n * by_a] * x[b + n * by_b] if opcode == DOT else x[a + n * by_a]
                        found = maximum(found, term) if opcode == LARGEST else found + term
                    x[out] = found
                out, a, b = out + code[OUT + 3], a + code[A + 3], b + code[B + 3]


@kernel
def _execute(code: Array, x: Array, other: Array) -> None:
    opcode = code[OPCODE]
    if opcode == MULTIPLY:
        _map(MULTIPLY, code, x, other)
    elif opcode == ADD:
        _map(ADD, code, x, other)
    elif opcode == COPY:
        _map(COPY, code, x, other)
    elif opcode == SELECT:
        _map(SELECT, code, x, other)
    elif opcode == TIMES:
        _map(TIMES, code, x, other)
    elif opcode == TIMES_CONJUGATE:
        _map(TIMES_CONJUGATE, code, x, other)
    elif opcode == SUBTRACT:
        _map(SUBTRACT, code, x, other)
    elif opcode == MULTIPLY_ADD:
        _map(MULTIPLY_ADD, code, x, other)
    elif opcode == CAST:
        _map(CAST, code, x, other)
    elif opcode == MINUS_PRODUCT:
        _map(MINUS_PRODUCT, code, x, other)
    elif opcode == PHASOR:
        _map(PHASOR, code, x, other)
    elif opcode == DIVIDE:
        _map(DIVIDE, code, x, other)
    elif opcode == MAXIMUM:
        _map(MAXIMUM, code, x, other)
    elif opcode == MINIMUM:
        _map(MINIMUM, code, x, other)
    elif opcode == LESS:
        _map(LESS, code, x, other)
    elif opcode == LESS_EQUAL:
        _map(LESS_EQUAL, code, x, other)
    elif opcode == EQUAL:
        _map(EQUAL, code, x, other)
    elif opcode == SQRT:
        _map(SQRT, code, x, other)
    elif opcode == ABS2:
        _map(ABS2, code, x, other)
    elif opcode == ANGLE:
        _map(ANGLE, code, x, other)
    elif opcode == SUM:
        _reduce(SUM, code, x)
    elif opcode == LARGEST:
        _reduce(LARGEST, code, x)
    elif opcode == DOT:
        _reduce(DOT, code, x)
    elif opcode == COMPLEX_DOT:
        _reduce(COMPLEX_DOT, code, x)
    elif opcode == CONJUGATE_DOT:
        _reduce(CONJUGATE_DOT, code, x)


@kernel
def _transcendental(code: Array, x: Array) -> None:
    """Run `EXP`, `LOG` or `LOG1P`, whose operands are contiguous and in double precision."""
    for n in range(code[LENGTHS + 3]):
        a = x[code[A] + n]
        if code[OPCODE] == EXP:
            a = where(a < -700, 0.0, where(a > 700, math.inf, exp(clamp(a, -700.0, 700.0))))
        else:
            a = logarithm(a, log(a)) if code[OPCODE] == LOG else logarithm(1 + a, log1p(a))
        x[code[OUT] + n] = a


@inline
def _dot(a: Array, b: Array, count: int) -> Lanes:
    even = odd = a.zero
    for n in range(count // 2):
        even += a[2 * n] * b[2 * n]
        odd += a[2 * n + 1] * b[2 * n + 1]
    return even + odd + a[count - 1] * b[count - 1] if count % 2 else even + odd


@kernel
def _quasi_newton(job: Job, code: Array, x: Array) -> None:
    """Keep or apply the memory of L-BFGS. A pair has a step, a fall, 1 / (step·fall) and a spare factor."""
    opcode, capacity, size = code[OPCODE], code[LENGTHS], code[LENGTHS + 3]
    if opcode == FORGET:
        job.pairs = 0
    elif opcode == REMEMBER:
        pair = after(x, code[OUT] + job.pairs % capacity * (2 * size + 2))
        for n in range(size):
            pair[n], pair[size + n] = x[code[A] + n], x[code[B] + n]
        pair[2 * size] = x[code[C]]
        job.pairs += 1
    else:
        vector, known = after(x, code[OUT]), minimum(job.pairs, capacity)
        for age in range(known):
            number = job.pairs - 1 - age if opcode == FIRST_LOOP else job.pairs - known + age
            pair = after(x, code[A] + number % capacity * (2 * size + 2))
            step, fall = pair, after(pair, size)
            if opcode == FIRST_LOOP:
                pair[2 * size + 1] = factor = pair[2 * size] * _dot(step, vector, size)
                for n in range(size):
                    vector[n] -= fall[n] * factor
            else:
                factor = pair[2 * size + 1] - pair[2 * size] * _dot(fall, vector, size)
                for n in range(size):
                    vector[n] += step[n] * factor


@kernel
def _run(job: Job, section: int) -> None:
    single, double = job.single.x, job.double.x
    for number in range(job.sections[section], job.sections[section + 1]):
        code = job.code[number]
        if code[OPCODE] == GUARD:
            job.guards[0] = maximum(job.guards[0], double[code[A]])
        elif code[OPCODE] > GUARD:
            _quasi_newton(job, code, single)
        elif EXP <= code[OPCODE] <= LOG1P:
            _transcendental(code, double)
        elif code[IS_DOUBLE]:
            _execute(code, double, single)
        else:
            _execute(code, single, double)


@inline
def _exchange(job: Job, port: Array, x: Array, matrix: Array, first: int, count: int) -> None:
    """Copy a port between the caller's matrix and the lanes. Spare lanes repeat the last drop."""
    lanes, entries = after(x, port[ADDRESS]).at, port[ENTRIES]
    for lane in range(count if port[IS_OUTPUT] else WIDE):
        row = after(matrix, job.rows[first + minimum(lane, count - 1), port[IS_BY_DROP]] * entries)
        if port[IS_OUTPUT]:
            for n in range(entries):
                row[n] = lanes[WIDE * n + lane]
        else:
            for n in range(entries):
                lanes[WIDE * n + lane] = row[n]


@kernel
def _exchange_all(job: Job, outputs: int, first: int, count: int) -> None:
    for number in range(job.port_count):
        port = job.ports[number]
        if port[IS_OUTPUT] == outputs and port[IN_DOUBLE]:
            _exchange(job, port, job.double.x, after(job.double.anchor, job.matrices[number]), first, count)
        elif port[IS_OUTPUT] == outputs:
            _exchange(job, port, job.single.x, after(job.single.anchor, job.matrices[number]), first, count)


@kernel
def run(job: Job, first: int, last: int) -> None:
    """Run the program on the drops `first` to `last` − 1 of `job.rows`."""
    for drop in range(first, last, WIDE):
        count = minimum(WIDE, last - drop)
        job.guards[0] = 0.0
        _exchange_all(job, 0, drop, count)
        _run(job, BEFORE)
        if job.has_jumps:
            _run(job, BEFORE_JUMPS)
        for step in range(job.steps if largest(1 - job.guards[0]) > 0 else 0):
            job.double.x[job.threshold_address] = job.thresholds[step]
            _run(job, JUMP if job.thresholds[step] > 0 else STEP)
        _run(job, AFTER)
        _exchange_all(job, 1, drop, count)
        for lane in range(count):
            job.failed[drop + lane] = job.guards.at[lane]
