"""Torch's operations as instructions of a tape. Each function takes the arguments of its `aten` operation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from fimtorch.kernels.traced import linear_algebra
from fimtorch.kernels.traced import opcodes as op
from fimtorch.kernels.traced.tape import Operand, Tape, UntraceableError
from fimtorch.kernels.traced.views import Shape, View

Axes = int | Sequence[int] | None
Lowering = Callable[..., View | list[View]]
SomeLowering = TypeVar("SomeLowering", bound=Lowering)


class Result(NamedTuple):
    """The tape, and what torch has computed, which shows the result's shape and type."""

    tape: Tape
    sample: Tensor

    @property
    def shape(self) -> Shape:
        return tuple(self.sample.shape)

    def new(self, like: View, fill: float | None = None) -> View:
        is_float = self.sample.is_floating_point() or self.sample.is_complex()
        is_double = self.sample.dtype in (torch.float64, torch.complex128) if is_float else like.is_double
        out = View.new(self.shape, is_double, self.sample.is_complex())
        if fill is not None:
            self.tape.assign(out, float(fill))
        return out

    def views(self, *operands: Operand) -> list[View]:
        """Return the operands in the precision of the result, if that is no integer or truth value."""
        if not (self.sample.is_floating_point() or self.sample.is_complex()):
            return self.tape.views(*operands)
        is_double = self.sample.dtype in (torch.float64, torch.complex128)
        tape = self.tape
        return [
            tape.cast(x, is_double) if isinstance(x, View) else tape.number(x, is_double) for x in operands
        ]

    def numbers(self, count: int) -> View:
        """Return 0, 1, …, count − 1."""
        return self.tape.constant(torch.arange(count))


# These give new tensors that hold nothing of a drop, or views that torch does not declare as such.
SHAPE_ONLY = {
    *(f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")),
    *(f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")),
    *("_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "transpose_", "_linalg_check_errors"),
}
LOWERINGS: dict[str, Lowering] = {}


def lowers(*names: str) -> Callable[[SomeLowering], SomeLowering]:
    """Register a function for these operations, or else for the one whose name it has."""

    def register(function: SomeLowering) -> SomeLowering:
        LOWERINGS.update(dict.fromkeys(names or [function.__name__.strip("_")], function))
        return function

    return register


# Copies


@lowers("clone", "_to_copy", "lift_fresh_copy")
def _converted(r: Result, x: View, **options: object) -> View:
    if r.sample.dtype == torch.bool:
        return _ne(r, x, 0.0)
    return x


LOWERINGS |= {
    "copy": lambda r, _, x, *__: x,
    "fill": lambda r, _, x: r.views(x)[0],
    "zero": lambda r, _: r.views(0.0)[0],
    "_conj_physical": lambda r, x: x.conj(),
    "conj_physical": lambda r, x: x.conj(),
}


@lowers()
def _complex(r: Result, real: View, imag: View) -> View:
    cosine, sine = r.tape.origin(real), r.tape.origin(imag)
    if cosine and sine and cosine.opcode == sine.opcode == op.COPY:
        first, second = (
            r.tape.origin(x.inputs[0]._replace(offset=0, is_complex=True)) for x in (cosine, sine)
        )
        parts = (cosine.inputs[0].offset, sine.inputs[0].offset)
        if (
            first
            and second
            and first.opcode == second.opcode == op.PHASOR
            and first.inputs == second.inputs
            and parts == (0, 1)
        ):
            return r.tape.map(op.PHASOR, *first.inputs)
    out = r.new(real)
    r.tape.assign(out.real, real)
    r.tape.assign(out.imag, imag)
    return out


@lowers()
def _cat(r: Result, parts: Sequence[View], dim: int = 0) -> View:
    out = r.new(parts[0])
    start = 0
    for x in (x for x in parts if 0 not in x.shape):
        r.tape.assign(out.narrow(dim, start, start := start + x.shape[dim]), x)
    return out


LOWERINGS["stack"] = lambda r, parts, dim=0: _cat(r, [x.unsqueeze(dim) for x in parts], dim)


@lowers()
def _constant_pad_nd(r: Result, x: View, pad: Sequence[int], value: float = 0) -> View:
    out = inner = r.new(x, value)
    for axis, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True), 1):
        x = x.narrow(-axis, max(0, -before), x.shape[-axis] - max(0, -after))
        inner = inner.narrow(-axis, max(0, before), max(0, before) + x.shape[-axis])
    r.tape.assign(inner, x)
    return out


@lowers()
def _slice_backward(r: Result, x: View, sizes: Shape, dim: int, start: int, end: int, step: int) -> View:
    out = r.new(x, 0)
    r.tape.assign(out.narrow(dim, start, end, step), x)
    return out


@lowers()
def _select_backward(r: Result, x: View, sizes: Shape, dim: int, index: int) -> View:
    out = r.new(x, 0)
    r.tape.assign(out.select(dim, index), x)
    return out


@lowers()
def _unfold_backward(r: Result, x: View, sizes: Shape, dim: int, size: int, step: int) -> View:
    out = r.new(x, 0)
    for place in range(size):
        part = out.narrow(dim, place, place + step * x.shape[dim], step)
        r.tape.map(op.ADD, part.pairs, r.tape.resolved(x.select(-1, place)).pairs, out=part.pairs)
    return out


@lowers()
def _diagonal_backward(r: Result, x: View, sizes: Shape, offset: int, first: int, second: int) -> View:
    if offset:
        raise UntraceableError("a diagonal with an offset")
    out = r.new(x, 0)
    pair = (first % len(sizes), second % len(sizes))
    r.tape.assign(out.permuted([*(i for i in range(len(sizes)) if i not in pair), *pair]).diagonal(), x)
    return out


LOWERINGS["diag_embed"] = lambda r, x, offset=0, dim1=-2, dim2=-1: _diagonal_backward(
    r, x, r.shape, offset, dim1, dim2
)


@lowers()
def _repeat(r: Result, x: View, times: Sequence[int]) -> View:
    x = x.expanded((1,) * (len(times) - len(x.shape)) + x.shape)
    for axis in reversed(range(len(times))):
        x = x.unsqueeze(axis)
    copies = r.tape.copy(
        x.expanded(tuple(n for pair in zip(times, x.shape[1::2], strict=True) for n in pair))
    )
    return View.new(r.shape, x.is_double, x.is_complex)._replace(buffer=copies.buffer)


@lowers("tril", "triu")
def _triangle(r: Result, x: View, diagonal: int = 0, *, upper: bool = False) -> View:
    ones = torch.ones(x.shape[-2:])
    return _where(r, r.tape.constant(ones.triu(diagonal) if upper else ones.tril(diagonal)), x, 0.0)


LOWERINGS["triu"] = functools.partial(_triangle, upper=True)


# Arithmetic


def _is_zero(x: Operand) -> bool:
    if not isinstance(x, View):
        return x == 0
    return x.buffer.values is not None and not x.buffer.values.any()


def _scaled(r: Result, x: Operand, factor: float) -> Operand:
    return x if factor == 1 else r.tape.multiply(*r.views(x, factor))


@lowers()
def _add(r: Result, a: Operand, b: Operand, alpha: float = 1) -> View:
    if _is_zero(b) or (_is_zero(a) and alpha == 1):
        return r.views(a if _is_zero(b) else b)[0].expanded(r.shape)
    opcode = op.MAXIMUM if r.sample.dtype == torch.bool else op.ADD
    return r.tape.linear(opcode, *r.views(a, _scaled(r, b, alpha)))


@lowers()
def _sub(r: Result, a: Operand, b: Operand, alpha: float = 1) -> View:
    if _is_zero(b):
        return _add(r, a, b)
    return r.tape.linear(op.SUBTRACT, *r.views(a, _scaled(r, b, alpha)))


@lowers("mul", "bitwise_and", "logical_and")
def _mul(r: Result, a: Operand, b: Operand) -> View:
    return r.tape.multiply(*r.views(a, b))


@lowers()
def _div(r: Result, a: Operand, b: Operand) -> View:
    return _mul(r, a, 1 / b) if isinstance(b, int | float) and b else r.tape.divide(*r.views(a, b))


@lowers()
def _addcmul(r: Result, x: View, a: View, b: View, value: float = 1) -> View:
    if r.sample.is_complex() or value != 1:
        return _add(r, x, _mul(r, a, b), value)
    return r.tape.map(op.MULTIPLY_ADD, *r.views(a, b, x))


@lowers()
def _sqrt(r: Result, x: View) -> View:
    return r.tape.map(op.SQRT, _real(x))


def _transcendental(opcode: int, r: Result, x: View) -> View:
    return r.tape.map(opcode, r.tape.copy(_real(x), is_double=True))


def _real(x: View) -> View:
    if x.is_complex:
        raise UntraceableError("this function of a complex number")
    return x


@lowers()
def _pow(r: Result, x: Operand, exponent: Operand) -> View:
    if not isinstance(x, View):
        return _transcendental(op.EXP, r, _mul(r, exponent, math.log(x.real)))
    if isinstance(exponent, View) or exponent.real * 2 % 1:
        return _transcendental(op.EXP, r, r.tape.multiply(_transcendental(op.LOG, r, x), exponent))
    whole, half = divmod(abs(exponent.real), 1)
    factors = [x] * int(whole) + ([_sqrt(r, x)] if half else [])
    power = functools.reduce(r.tape.multiply, factors or r.views(1.0))
    return _div(r, 1.0, power) if exponent.real < 0 else power


@lowers()
def _abs(r: Result, x: View) -> View:
    if not x.is_complex:
        return r.tape.map(op.MAXIMUM, x, r.tape.map(op.SUBTRACT, 0.0, x))
    return _sqrt(r, r.tape.abs2(r.tape.cast(x, True)))  # the square may leave the range of single precision


@lowers("sgn", "sign")
def _sgn(r: Result, x: View) -> View:
    if x.is_complex:
        return _div(r, x, r.tape.map(op.MAXIMUM, _abs(r, x), torch.finfo(r.sample.dtype).tiny))
    return r.tape.map(op.SUBTRACT, r.tape.map(op.LESS, 0.0, x), r.tape.map(op.LESS, x, 0.0))


@lowers()
def _clamp(r: Result, x: View, min: Operand | None = None, max: Operand | None = None) -> View:
    x = x if min is None else r.tape.map(op.MAXIMUM, *r.views(x, min))
    return x if max is None else r.tape.map(op.MINIMUM, *r.views(x, max))


@lowers()
def _where(r: Result, mask: View, a: Operand, b: Operand) -> View:
    first, second = r.views(a, b)
    return r.tape.linear(op.SELECT, r.tape.cast(mask, first.is_double), first, second)


@lowers()
def _nan_to_num(
    r: Result, x: View, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> View:
    if x.is_complex:
        return _nan_to_num(r, r.tape.resolved(x).pairs, nan, posinf, neginf).as_complex
    tape = r.tape
    most = torch.finfo(r.sample.dtype).max
    stand_ins = (nan or 0.0, most if posinf is None else posinf, -most if neginf is None else neginf)
    if len(set(stand_ins)) == 1:
        return _where(r, tape.map(op.EQUAL, tape.map(op.SUBTRACT, x, x), 0.0), x, stand_ins[0])
    x = _where(r, tape.map(op.EQUAL, x, math.inf), stand_ins[1], x)
    x = _where(r, tape.map(op.EQUAL, x, -math.inf), stand_ins[2], x)
    return _where(r, tape.map(op.EQUAL, x, x), x, stand_ins[0])


@lowers()
def _eq(r: Result, a: Operand, b: Operand) -> View:
    first, second = r.tape.views(a, b)
    if not (first.is_complex or second.is_complex):
        return r.tape.map(op.EQUAL, first, second)
    equal = r.tape.map(op.EQUAL, *(r.tape.resolved(x, True).pairs for x in (first, second)))
    return r.tape.map(op.MULTIPLY, equal.select(-1, 0), equal.select(-1, 1))


@lowers("bitwise_not", "logical_not")
def _not(r: Result, x: View) -> View:
    return r.tape.map(op.SUBTRACT, 1.0, x)


@lowers()
def _ne(r: Result, a: Operand, b: Operand) -> View:
    return _not(r, _eq(r, a, b))


@lowers()
def _atan2(r: Result, y: View, x: View) -> View:
    z = View.new(r.shape, x.is_double, True)
    r.tape.assign(z.real, x)
    r.tape.assign(z.imag, y)
    return r.tape.map(op.ANGLE, z)


LOWERINGS |= {
    "rsub": lambda r, a, b, alpha=1: _sub(r, b, a, alpha),
    "neg": lambda r, x: _sub(r, 0.0, x),
    "reciprocal": lambda r, x: _div(r, 1.0, x),
    "rsqrt": lambda r, x: _div(r, 1.0, _sqrt(r, x)),
    "exp": functools.partial(_transcendental, op.EXP),
    "log": functools.partial(_transcendental, op.LOG),
    "log1p": functools.partial(_transcendental, op.LOG1P),
    "log2": lambda r, x: _mul(r, _transcendental(op.LOG, r, x), 1 / math.log(2)),
    "log10": lambda r, x: _mul(r, _transcendental(op.LOG, r, x), 1 / math.log(10)),
    "cos": lambda r, x: r.tape.map(op.PHASOR, _real(x)).real,
    "sin": lambda r, x: r.tape.map(op.PHASOR, _real(x)).imag,
    "angle": lambda r, x: r.tape.map(op.ANGLE, r.tape.resolved(x, True)),
    "masked_fill": lambda r, x, mask, value: _where(r, mask, value, x),
    "isnan": lambda r, x: _ne(r, x, x),
    "isinf": lambda r, x: _eq(r, _abs(r, x), math.inf),
    "lt": lambda r, a, b: r.tape.map(op.LESS, a, b),
    "gt": lambda r, a, b: r.tape.map(op.LESS, b, a),
    "le": lambda r, a, b: r.tape.map(op.LESS_EQUAL, a, b),
    "ge": lambda r, a, b: r.tape.map(op.LESS_EQUAL, b, a),
    **dict.fromkeys(("clamp_min", "maximum", "bitwise_or", "logical_or"), _clamp),
    **dict.fromkeys(("clamp_max", "minimum"), lambda r, x, most: _clamp(r, x, None, most)),
}


# Reductions


def _over(reduce: Callable[[Result, View, list[int]], View]) -> Callable[..., View]:
    """Return the lowering of a reduction that takes `dim` and `keepdim`."""

    def lower(r: Result, x: View, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> View:
        x = x if x.shape else x.unsqueeze(0)
        given = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
        axes = sorted(axis % len(x.shape) for axis in given)
        found = reduce(r, x, axes)
        for axis in axes if keepdim and r.shape else ():
            found = found.unsqueeze(axis)
        return found

    return lower


_sum = _over(lambda r, x, axes: r.tape.sum(x, axes))


def _smallest(r: Result, x: View, axes: list[int]) -> View:
    return r.tape.map(op.SUBTRACT, 0.0, r.tape.largest(r.tape.map(op.SUBTRACT, 0.0, x), axes))


def _mean(r: Result, x: View, axes: list[int]) -> View:
    return _div(r, r.tape.sum(x, axes), math.prod(x.shape[axis] for axis in axes))


def _logsumexp(r: Result, x: View, axes: list[int]) -> View:
    spread = most = _nan_to_num(r, r.tape.largest(x, axes), 0, 0, 0)
    for axis in axes:
        spread = spread.unsqueeze(axis)
    terms = _transcendental(op.EXP, r, _sub(r, x, spread))
    return _add(r, most, _transcendental(op.LOG, r, r.tape.sum(terms, axes)))


@lowers()
def _linalg_vector_norm(
    r: Result, x: View, order: float = 2, dim: Axes = None, keepdim: bool = False
) -> View:
    if order != 2:
        raise UntraceableError(f"the norm of order {order}")
    return _sqrt(r, _sum(r, r.tape.abs2(x), dim, keepdim))


def _extreme(
    r: Result, x: View, dim: int | None = None, keepdim: bool = False, *, least: bool
) -> View | list[View]:
    """Return the largest or the least entry along an axis, and the first place that has it."""
    if dim is None:
        return LOWERINGS["amin" if least else "amax"](r, x)
    tape = r.tape
    x = x.moved(dim, -1)
    value = _smallest(r, x, [-1]) if least else tape.largest(x)
    count = x.shape[-1]
    from_end = tape.map(
        op.MULTIPLY, tape.map(op.EQUAL, x, value.unsqueeze(-1)), tape.constant(torch.arange(count).flip(0))
    )
    place = tape.map(op.SUBTRACT, count - 1.0, tape.largest(from_end))
    return [a.unsqueeze(dim) if keepdim else a for a in (value, place)]


LOWERINGS |= {
    "sum": _sum,
    "mean": _over(_mean),
    "amax": _over(lambda r, x, axes: r.tape.largest(x, axes)),
    "amin": _over(_smallest),
    "any": _over(lambda r, x, axes: r.tape.largest(_ne(r, x, 0.0), axes)),
    "all": _over(lambda r, x, axes: _not(r, r.tape.largest(_eq(r, x, 0.0), axes))),
    "logsumexp": _over(_logsumexp),
    "max": functools.partial(_extreme, least=False),
    "min": functools.partial(_extreme, least=True),
}


# Indexing. Each lane has an index of its own, so a choice is a sum over all the options.


@lowers()
def _gather(r: Result, x: View, dim: int, index: View, sparse_grad: bool = False) -> View:
    tape = r.tape
    dim %= len(x.shape)
    for axis, length in enumerate(index.shape):
        x = x if axis == dim else x.narrow(axis, 0, length)
        index = index.narrow(axis, 0, 1) if index.strides[axis] == 0 and axis != dim else index
    chosen = tape.map(op.EQUAL, index.unsqueeze(-1), r.numbers(x.shape[dim]))
    options = x.moved(dim, -1).unsqueeze(dim)
    return tape.sum(_where(r, chosen, options, 0.0))


@lowers()
def _index(r: Result, x: View, indices: Sequence[View | None]) -> View:
    """Index one axis by an array."""
    (dim, index), *others = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    if others:
        raise UntraceableError("several arrays as an index")
    return _index_select(r, x, dim, index)


@lowers()
def _index_select(r: Result, x: View, dim: int, index: View) -> View:
    dim %= len(x.shape)
    chosen = r.tape.map(op.EQUAL, index.unsqueeze(-1), r.numbers(x.shape[dim]))
    for _ in x.shape[dim + 1 :]:
        chosen = chosen.unsqueeze(-2)
    options = x.moved(dim, -1)
    for _ in index.shape:
        options = options.unsqueeze(dim)
    return r.tape.sum(_where(r, chosen, options, 0.0))


# Matrices


@lowers("mm", "bmm")
def _product(r: Result, a: View, b: View) -> View:
    return r.tape.dot(a.unsqueeze(-2), b.transposed.unsqueeze(-3))


@lowers()
def _linalg_solve_triangular(
    r: Result, a: View, b: View, upper: bool, left: bool = True, unitriangular: bool = False
) -> View:
    if left:
        return linear_algebra.substituted(r.tape, a, b, upper, unitriangular)
    return linear_algebra.substituted(r.tape, a.transposed, b.transposed, not upper, unitriangular).transposed


@lowers("_linalg_solve_ex")
def _solve(r: Result, a: View, b: View, left: bool = True, check_errors: bool = False) -> list[View]:
    if not left or len(b.shape) < len(a.shape):
        raise UntraceableError("a solve from the right, or for a vector")
    factors = linear_algebra.factorised(r.tape, a)
    return [linear_algebra.solved(r.tape, factors, b), factors]


@lowers()
def _linalg_lu_solve(
    r: Result, factors: View, pivots: View, b: View, left: bool = True, adjoint: bool = False
) -> View:
    if not left:
        raise UntraceableError("a solve from the right")
    return linear_algebra.solved(r.tape, factors, b, adjoint)


@lowers()
def _linalg_inv_ex(r: Result, a: View, check_errors: bool = False) -> View:
    eye = r.tape.constant(torch.eye(a.shape[-1])).expanded(a.shape)
    return linear_algebra.solved(r.tape, linear_algebra.factorised(r.tape, a), eye)


@lowers()
def _linalg_cholesky_ex(r: Result, a: View, upper: bool = False, check_errors: bool = False) -> View:
    factors = linear_algebra.factorised(r.tape, a)
    scaled = r.tape.divide(factors, r.tape.map(op.SQRT, factors.diagonal().real).unsqueeze(-1))
    root = _where(r, r.tape.constant(torch.ones(a.shape[-2:]).triu()), scaled, 0.0)
    return root if upper else root.transposed.conj()
