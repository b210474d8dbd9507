"""A list of instructions on views, with the arithmetic that appends to it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fimtorch.kernels.traced import opcodes as op
from fimtorch.kernels.traced.views import Buffer, Shape, View, broadcast

Operand = View | float | complex
COMPLEX_RESULTS = (
    op.PHASOR,
    op.TIMES,
    op.TIMES_CONJUGATE,
    op.MINUS_PRODUCT,
    op.COMPLEX_DOT,
    op.CONJUGATE_DOT,
)
CONTIGUOUS = (op.CAST, op.EXP, op.LOG, op.LOG1P)  # their results stay where they are
DOTS = {op.MULTIPLY: op.DOT, op.TIMES: op.COMPLEX_DOT, op.TIMES_CONJUGATE: op.CONJUGATE_DOT}


class UntraceableError(Exception):
    """A function has an operation that no tape can hold."""


class Instruction(NamedTuple):
    """One loop. The inputs have the shape of `out`; those of a reduction have one more axis."""

    opcode: int
    out: View
    inputs: tuple[View, ...]
    section: int
    versions: tuple[int, ...]  # of the inputs' buffers


class Tape:
    """Instructions in order. Each method appends some, and returns the array that will hold their result."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.section = op.BEFORE
        self.factors: dict[object, View] = {}  # of the matrices that have been factorised
        self._last_writes: dict[Buffer, tuple[Instruction, int]] = {}
        self._casts: dict[tuple[Buffer, int, int], Buffer] = {}
        self._constants: dict[object, View] = {}

    def constant(self, x: Tensor) -> View:
        """Return an array with the values of x, which are the same in all drops."""
        x = x.conj().resolve_conj().conj_physical() if x.is_conj() else x
        first = x[(0,) * x.ndim] if x.numel() else x.new_zeros(())
        is_double = x.dtype in (torch.float64, torch.complex128)
        if bool((x == first).all()):
            return self.number(first.item(), is_double).expanded(tuple(x.shape))
        values = (torch.view_as_real(x.contiguous()) if x.is_complex() else x).flatten().double().clone()
        key = (x.shape, x.dtype, values.numpy(force=True).tobytes())
        if key not in self._constants:
            self._constants[key] = View.new(x.shape, is_double, x.is_complex())
            self._constants[key].buffer.values = values.detach()
        return self._constants[key]

    def number(self, x: float | complex, is_double: bool = False) -> View:
        if (key := (repr(x), is_double)) not in self._constants:
            view = self._constants[key] = View.new((), is_double, isinstance(x, complex))
            view.buffer.values = torch.tensor([x.real, x.imag][: view.buffer.size], dtype=torch.float64)
        return self._constants[key]

    def views(self, *operands: Operand) -> list[View]:
        """Return the operands as arrays of one precision: the highest among those that are no numbers."""
        is_double = any(x.is_double for x in operands if isinstance(x, View))
        return [
            self.cast(x, is_double) if isinstance(x, View) else self.number(x, is_double) for x in operands
        ]

    def cast(self, x: View, is_double: bool) -> View:
        old = x.buffer
        if old.is_double == is_double:
            return x
        if (key := (old, old.version, self.section)) not in self._casts:
            new = self._casts[key] = Buffer(old.size, is_double, old.values)
            if old.values is None:
                self.emit(op.CAST, View(new, 0, (old.size,), (1,)), View(old, 0, (old.size,), (1,)))
        return x._replace(buffer=self._casts[key])

    def emit(self, opcode: int, out: View, *inputs: View) -> None:
        if 0 not in out.shape:
            instruction = Instruction(
                opcode, out, inputs, self.section, tuple(x.buffer.version for x in inputs)
            )
            self.instructions.append(instruction)
            out.buffer.version += 1
            self._last_writes[out.buffer] = instruction, out.buffer.version

    def origin(self, x: View) -> Instruction | None:
        """Return the instruction that wrote just this array, if neither it nor its inputs changed since."""
        found, version = self._last_writes.get(x.buffer, (None, 0))
        if found is None or version != x.buffer.version or _places(found.out) != _places(x):
            return None
        return found if found.versions == tuple(a.buffer.version for a in found.inputs) else None

    def map(self, opcode: int, *operands: Operand, out: View | None = None) -> View:
        """Apply an opcode place by place. `out`, if given, sets the precision."""
        inputs = self.views(*operands)
        if out is None:
            out = View.new(broadcast(inputs), inputs[0].is_double, opcode in COMPLEX_RESULTS)
        self.emit(opcode, out, *(self.cast(x, out.is_double).expanded(out.shape) for x in inputs))
        return out

    def assign(self, out: View, x: Operand, may_redirect: bool = False) -> None:
        """Write x to `out`. With `may_redirect`, nothing else reads x, so its instruction can write there."""
        x = x if isinstance(x, View) else self.number(x, out.is_double)
        last = self.instructions[-1] if self.instructions else None
        alike = (x.shape, x.is_complex, x.is_double) == (out.shape, out.is_complex, out.is_double)
        is_only_write = may_redirect and alike and x.buffer.version == 1 and not x.is_conjugated
        if is_only_write and last and last.out in (x, x.pairs) and last.opcode not in CONTIGUOUS:
            self.instructions.pop()
            self.emit(last.opcode, out if last.out == x else out.pairs, *last.inputs)
            return
        if not out.is_complex:
            self._copy(out, x.real)
        elif x.is_conjugated:
            self._copy(out.real, x.real)
            self.map(op.SUBTRACT, 0.0, x.conj().imag, out=out.imag)
        elif x.is_complex:
            self._copy(out.pairs, x.pairs)
        else:
            self._copy(out.real, x)
            self._copy(out.imag, self.number(0.0, out.is_double))

    def _copy(self, out: View, x: View) -> None:
        self.emit(op.COPY if x.is_double == out.is_double else op.CAST, out, x.expanded(out.shape))

    def copy(self, x: View, is_complex: bool = False, is_double: bool | None = None) -> View:
        """Return x as a contiguous array of its own."""
        out = View.new(x.shape, x.is_double if is_double is None else is_double, is_complex or x.is_complex)
        self.assign(out, x)
        return out

    def resolved(self, x: View, is_complex: bool = False) -> View:
        """Return x without a pending conjugation, and as a complex array if that is asked for."""
        return self.copy(x, is_complex) if x.is_conjugated or (is_complex and not x.is_complex) else x

    def linear(self, opcode: int, *operands: Operand) -> View:
        """Apply an opcode that treats real and imaginary parts alike, such as `ADD`."""
        views = self.views(*operands)
        if not any(x.is_complex for x in views):
            return self.map(opcode, *views)
        scales = {op.MULTIPLY: (0, 1), op.DIVIDE: (1,), op.SELECT: (0,)}.get(opcode, ())
        pairs = (self.resolved(x, place not in scales).pairs for place, x in enumerate(views))
        return self.map(opcode, *pairs).as_complex

    def _product(self, a: View, b: View) -> tuple[int, View, View]:
        """Return the opcode that multiplies two complex arrays, and its operands."""
        if a.is_conjugated:
            a, b = self.resolved(b), a
        return (op.TIMES_CONJUGATE, a, b.conj()) if b.is_conjugated else (op.TIMES, a, b)

    def multiply(self, first: Operand, second: Operand) -> View:
        a, b = self.views(first, second)
        return (
            self.map(*self._product(a, b))
            if a.is_complex and b.is_complex
            else self.linear(op.MULTIPLY, a, b)
        )

    def divide(self, first: Operand, second: Operand) -> View:
        a, b = self.views(first, second)
        if not b.is_complex:
            return self.linear(op.DIVIDE, a, b)
        return self.multiply(a, self.linear(op.DIVIDE, b.conj(), self.abs2(b)))

    def abs2(self, x: View) -> View:
        return (
            self.map(op.ABS2, x._replace(is_conjugated=False))
            if x.is_complex
            else self.map(op.MULTIPLY, x, x)
        )

    def dot(self, first: View, second: View, axes: Iterable[int] = (-1,)) -> View:
        """Return the sum of a product over these axes."""
        a, b = self.views(first, second)
        if a.is_complex and b.is_complex:
            opcode, a, b = self._product(a, b)
            return self._reduce(DOTS[opcode], axes, a, b)
        if not (a.is_complex or b.is_complex):
            return self._reduce(op.DOT, axes, a, b)
        rank = len(broadcast((a, b)))
        return self._reduce(
            op.DOT, [x % rank for x in axes], *(self.resolved(x).pairs for x in (a, b))
        ).as_complex

    def sum(self, x: View, axes: Iterable[int] = (-1,)) -> View:
        """Return the sum over these axes. That of a product does not need the product."""
        axes = [axis % len(x.shape) for axis in axes]
        x = self.resolved(x)
        product = self.origin(x)
        if product and product.opcode in DOTS and product.out.is_complex == x.is_complex:
            return self._reduce(DOTS[product.opcode], axes, *product.inputs)
        return self.sum(x.pairs, axes).as_complex if x.is_complex else self._reduce(op.SUM, axes, x)

    def largest(self, x: View, axes: Iterable[int] = (-1,)) -> View:
        return self._reduce(op.LARGEST, axes, x)

    def _reduce(self, opcode: int, axes: Iterable[int], *inputs: View) -> View:
        shape = broadcast(inputs)
        views = [x.expanded(shape) for x in inputs]
        reduced = sorted(axis % len(shape) for axis in axes)
        kept = [axis for axis in range(len(shape)) if axis not in reduced]
        lengths, strides = merged_axes(
            *zip(*((shape[i], [x.strides[i] for x in views]) for i in reduced), strict=True)
        )
        longest = max(range(len(lengths)), key=lengths.__getitem__)
        order = [*(i for i in range(len(lengths)) if i != longest), longest]
        loop = (*(shape[i] for i in kept), *(lengths[i] for i in order))
        out = View.new(loop[:-1], views[0].is_double, opcode in COMPLEX_RESULTS)
        if 0 in lengths:
            return self.copy(self.number(0.0, out.is_double).expanded(loop[: len(kept)]), out.is_complex)
        looped = [
            x._replace(shape=loop, strides=(*(x.strides[i] for i in kept), *(strides[i][n] for i in order)))
            for n, x in enumerate(views)
        ]
        if loop[-1] == 1:
            single = {dot: product for product, dot in DOTS.items()}.get(opcode, op.COPY)
            self.emit(single, out, *(x.select(-1, 0) for x in looped))
        else:
            self.emit(opcode, out, *looped)
        if left := range(len(kept), len(loop) - 1):
            return self.largest(out, left) if opcode == op.LARGEST else self.sum(out, left)
        return out


def merged_axes(lengths: Sequence[int], strides: Sequence[Sequence[int]]) -> tuple[list[int], list[Shape]]:
    """Join the axes that every operand steps through as one. `strides` has each operand's, by axis."""
    axes = sorted(zip(lengths, map(tuple, strides), strict=True), key=lambda x: x[1])
    found: list[tuple[int, Shape]] = []
    for length, steps in (x for x in axes if x[0] != 1):
        for place, (inner, inner_steps) in enumerate(found):
            if steps == tuple(inner * step for step in inner_steps):
                found[place] = (inner * length, inner_steps)
                break
        else:
            found.append((length, steps))
    found = found[::-1] or [(1, (0,) * len(strides[0]))]
    return [length for length, _ in found], [steps for _, steps in found]


def _places(x: View) -> tuple[object, ...]:
    """Return what tells where an array's entries lie. The stride of an axis with one entry does not."""
    return (
        x.offset,
        x.shape,
        x.is_complex,
        tuple(stride * (n > 1) for n, stride in zip(x.shape, x.strides, strict=True)),
    )
