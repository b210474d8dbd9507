"""Functions of single numbers and of packs, accurate to a few units in the last place."""

import functools
import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from fimtorch.kernels.language.lanes import elementary
from fimtorch.kernels.language.values import INDEX, Complex, Real, Value, promote

_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06  # the first times an exponent is exact
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


@elementary
def where(mask: Real, a: Value, b: Value) -> Value:
    """Return `a` in the lanes where `mask` holds, and `b` in the others."""
    if isinstance(a, Complex) or isinstance(b, Complex):
        return Complex(where(mask, a.real, b.real), where(mask, a.imag, b.imag))
    return mask.emit("select", *(x.to(mask.shaped(x.element)) if mask.width else x for x in promote(a, b)))


@elementary
def maximum(a: Real, b: Real) -> Real:
    return where(a.compare("<", b), b, a)


@elementary
def minimum(a: Real, b: Real) -> Real:
    return where(a.compare(">", b), b, a)


@elementary
def clamp(x: Real, low: Real, high: Real) -> Real:
    return minimum(maximum(x, low), high)


@elementary
def floor(x: Real) -> Real:
    """Raise a non-negative `x` just enough to divide by it or take its logarithm. This does not round."""
    return maximum(x, x.like(float(np.finfo(np.float64 if x.is_double else np.float32).tiny) ** 0.75))


@elementary
def in_type_of(x: Real, model: Real) -> Real:
    """Convert `x` to the precision of `model`."""
    return x.to(x.shaped(model.element))


@elementary
def sign(x: Real) -> Real:
    return where(x.compare(">", 0), x.like(1), where(x.compare("<", 0), x.like(-1), x.like(0)))


@elementary
def absolute(x: Real) -> Real:
    return x.call("fabs")


@elementary
def sqrt(x: Real) -> Real:
    return x.call("sqrt")


@elementary
def nearest(x: Real) -> Real:
    """Round to the nearest whole number, for |x| below 2²² in single precision and 2⁵¹ in double.

    Adding a large number does the rounding, because older processors have no vector instruction for it.
    """
    large = x.like(1.5 * 2.0 ** (_MANTISSA_BITS if x.is_double else 23))
    return x.emit("fadd", large).emit("fsub", large)


@elementary
def conj(z: Complex) -> Complex:
    return Complex(z.real, -z.imag)


@elementary
def times_j(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


@elementary
def inner(a: Complex, b: Complex) -> Real:
    """Return Re(a·conj(b))."""
    return a.real * b.real + a.imag * b.imag


@elementary
def abs2(z: Complex) -> Real:
    return inner(z, z)


@elementary
def unit(z: Complex) -> Complex:
    """Return z / |z|, and 1 where z is 0."""
    size = abs2(z)
    return where(size.compare(">", 0), z / sqrt(size), size.like(1))


@elementary
def is_lane(x: Value, lane: Real) -> Real:
    """Return a mask as wide as `x` that is true only in `lane`, or nowhere if there is no such lane."""
    lanes = Real(lane.builder, ir.Constant(x.real.shaped(lane.element), list(range(x.real.width))))
    return lanes.compare("==", lane)


@elementary
def lane_numbers(x: Value) -> Real:
    """Return 0, 1, 2, … in a pack like `x`."""
    return x.real.like(list(range(x.real.width)))


def _fold(x: Real, combine: Callable[[Real, Real], Real]) -> Real:
    while (half := x.width // 2) > 0:
        x = combine(x.shuffled(range(half)), x.shuffled(range(half, 2 * half)))
    return x.emit("extract_element", INDEX(0))


@elementary
def total(x: Value) -> Value:
    """Return the sum of the lanes."""
    return Complex(total(x.real), total(x.imag)) if isinstance(x, Complex) else _fold(x, Real.__add__)


@elementary
def largest(x: Real) -> Real:
    """Return the maximum of the lanes."""
    return _fold(x, maximum)


@elementary
def totals(a: Complex, b: Complex, c: Complex, d: Complex) -> Complex:
    """Return the sums of four packs as one narrow pack, in a third of the instructions of four `total`s."""

    def halves(x: Real, y: Real, run: int) -> Real:
        """Add neighbouring runs of lanes, and return x's sums followed by y's."""
        low = [lane for lane in range(2 * x.width) if lane // run % 2 == 0]
        return x.shuffled(low, y) + x.shuffled([lane + run for lane in low], y)

    width = a.real.width
    parts = [getattr(z, part) for part in ("real", "imag") for z in (a, b, c, d)]
    for run in (width // 2, width // 4, width // 8):
        parts = [halves(x, y, run) for x, y in zip(parts[::2], parts[1::2], strict=True)]
    sums = parts[0].shuffled(range(0, width, 2)) + parts[0].shuffled(range(1, width, 2))
    return Complex(sums.shuffled(range(4)), sums.shuffled(range(4, 8)))


def _series(
    x: Real, term: Callable[[int], float], span: tuple[float, float], lengths: tuple[int, int]
) -> Real:
    """Return Σ term(k)·x^k for x in `span`, economised to `lengths` terms in single and double precision."""
    taylor = Polynomial([term(k) for k in range(30)])
    short = taylor.convert(kind=Chebyshev, domain=span).truncate(lengths[x.is_double])
    terms: list[float] = np.asarray(short.convert(kind=Polynomial).coef, float).tolist()
    square = x * x
    # Two interleaved Horner schemes halve the chain of dependent instructions.
    even, odd = (
        functools.reduce(lambda sum_, c: sum_ * square + c, part[-2::-1], x.like(part[-1]))
        for part in (terms[::2], terms[1::2])
    )
    return even + odd * x


@elementary
def phasor(angle: Real) -> Complex:
    """Return exp(j·angle), from the sine and cosine of the half angle, which need no branches."""
    turns = angle * (1 / math.tau)
    turns = turns - nearest(turns)
    square = turns * turns
    span = (0.0, 0.25)

    def term(power: int) -> float:
        return math.sqrt(2) * (-1) ** (power // 2) * math.pi**power / math.factorial(power)

    sine = turns * _series(square, lambda k: term(2 * k + 1), span, (5, 9))
    cosine = _series(square, lambda k: term(2 * k), span, (5, 10))
    return Complex(1 - sine * sine, sine * cosine)


@elementary
def angle_of(z: Complex) -> Real:
    """Return the argument of z in (−π, π], and 0 at 0."""
    x, y = absolute(z.real), absolute(z.imag)
    small, large = minimum(x, y), maximum(x, y)
    tangent = small / floor(large + sqrt(abs2(z)))  # of half the angle from the nearest axis
    angle = tangent * _series(tangent * tangent, lambda k: 2 * (-1) ** k / (2 * k + 1), (0, 0.172), (5, 12))
    angle = where(y.compare(">", x), math.pi / 2 - angle, angle)
    angle = where(z.real.compare("<", 0), math.pi - angle, angle)
    return where(z.imag.compare("<", 0), -angle, angle)


@elementary
def exp(x: Real) -> Real:
    """Return the exponential of a double of magnitude below 700."""
    exponent = nearest(x * (1 / math.log(2)))
    rest = x - exponent * _LOG2_HIGH - exponent * _LOG2_LOW
    bits = (exponent + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)).emit("bitcast", x.shaped(ir.IntType(64)))
    power = bits.emit("shl", bits.like(_MANTISSA_BITS)).emit("bitcast", x.value.type)
    return power * (1 + rest * _series(rest, lambda k: 1 / math.factorial(k + 1), (-0.35, 0.35), (0, 11)))


@elementary
def log(x: Real) -> Real:
    """Return the natural logarithm of a positive, normal double."""
    bits = (x * math.sqrt(2)).emit("bitcast", x.shaped(ir.IntType(64)))
    exponent = bits.emit("lshr", bits.like(_MANTISSA_BITS)) - _EXPONENT_BIAS
    own = x.emit("bitcast", bits.value.type) - exponent.emit("shl", bits.like(_MANTISSA_BITS))
    mantissa = own.emit("bitcast", x.value.type)  # between √½ and √2
    s = (mantissa - 1) / (mantissa + 1)
    return x.like(exponent) * math.log(2) + s * _series(s * s, lambda k: 2 / (2 * k + 1), (0, 0.03), (0, 8))


@elementary
def log1p(x: Real) -> Real:
    """Return log(1 + x), corrected for the rounding error of 1 + x."""
    rounded = x.emit("fadd", x.like(1))
    return log(rounded) + (x - (rounded - 1)) / rounded
