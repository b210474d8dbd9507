"""LLVM values with Python's arithmetic, so that a formula can emit its own instructions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

INDEX = ir.IntType(32)


def _element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


@dataclass(frozen=True, eq=False)
class Real:
    """A scalar or a pack of floats, integers or truth values."""

    builder: ir.IRBuilder
    value: ir.Value

    @property
    def width(self) -> int:
        """Return the number of lanes, or 0 for a scalar."""
        return getattr(self.value.type, "count", 0)

    @property
    def element(self) -> ir.Type:
        return _element(self.value.type)

    @property
    def is_integer(self) -> bool:
        return isinstance(self.element, ir.IntType)

    @property
    def is_double(self) -> bool:
        return isinstance(self.element, ir.DoubleType)

    @property
    def real(self) -> "Real":
        return self

    @property
    def imag(self) -> "Real":
        return self.like(0)

    def emit(self, instruction: str, *arguments: "Real | ir.Value | ir.Type", **options: object) -> "Real":
        """Emit one instruction, with this value as its first operand."""
        operands = (x.value if isinstance(x, Real) else x for x in arguments)
        return Real(self.builder, getattr(self.builder, instruction)(self.value, *operands, **options))

    def call(self, name: str) -> "Real":
        """Apply one of LLVM's own functions of a float, such as `sqrt`."""
        kind = self.value.type
        suffix = f"v{self.width}" * bool(self.width) + self.element.intrinsic_name
        signature = ir.FunctionType(kind, [kind])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return Real(self.builder, self.builder.call(function, [self.value]))

    def shaped(self, element: ir.Type) -> ir.Type:
        """Return the type that has as many lanes of `element` as this value has lanes."""
        return ir.VectorType(element, self.width) if self.width else element

    def to(self, kind: ir.Type) -> "Real":
        """Convert to another type. A scalar fills every lane."""
        x = self
        element = _element(kind)
        if x.element != element:
            if x.is_integer:
                sign = "u" if x.element.width == 1 else "s"
                widen = "zext" if sign == "u" else "sext"
                instruction = widen if isinstance(element, ir.IntType) else f"{sign}itofp"
            else:
                instruction = "fptrunc" if x.is_double else "fpext"
            x = x.emit(instruction, x.shaped(element))
        if x.value.type == kind:
            return x
        assert not x.width, f"{x.value.type} does not fit {kind}"
        first = self.builder.insert_element(ir.Constant(kind, ir.Undefined), x.value, INDEX(0))
        return Real(self.builder, first).shuffled([0] * kind.count)

    def like(self, x: "Real | float | Sequence[float]") -> "Real":
        """Convert `x` to this value's type."""
        if isinstance(x, Real):
            return x.to(self.value.type)
        return Real(self.builder, ir.Constant(self.value.type, x))

    def shuffled(self, lanes: Sequence[int], other: "Real | None" = None) -> "Real":
        """Return the chosen lanes, which are numbered through this pack and then through `other`."""
        mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
        return self.emit("shuffle_vector", self if other is None else other, mask)

    def _arithmetic(self, name: str, first: "Value | float", second: "Value | float") -> Any:
        if isinstance(first, Complex) or isinstance(second, Complex):
            return NotImplemented
        a, b = promote(first, second)
        return a.emit(name, b) if a.is_integer else a.emit(f"f{name}", b, flags=["contract"])

    def compare(self, relation: str, other: "Real | float") -> "Real":
        """Return a mask that is true in the lanes where the relation holds."""
        a, b = promote(self, other)
        compare = self.builder.icmp_signed if a.is_integer else self.builder.fcmp_ordered
        return Real(self.builder, compare(relation, a.value, b.value))

    def __add__(self, other: Any) -> Any:
        return self._arithmetic("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._arithmetic("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._arithmetic("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._arithmetic("mul", self, other)

    def __truediv__(self, other: Any) -> Any:
        return self._arithmetic("div", self, other)

    def __neg__(self) -> "Real":
        return self.emit("fneg")

    __radd__, __rmul__ = __add__, __mul__


@dataclass(frozen=True, eq=False)
class Complex:
    """A complex scalar or pack, with its real and imaginary parts in separate registers."""

    real: Real
    imag: Real

    def __add__(self, other: "Value") -> "Complex":
        imag = self.imag + other.imag if isinstance(other, Complex) else self.imag
        return Complex(*promote(self.real + other.real, imag))

    def __sub__(self, other: "Value") -> "Complex":
        return self + -other

    def __rsub__(self, other: "Value") -> "Complex":
        return -self + other

    def __mul__(self, other: "Value") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        (a, b), (c, d) = (self.real, self.imag), (other.real, other.imag)
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Real) -> "Complex":
        return self * (other.like(1.0) / other)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    __radd__, __rmul__ = __add__, __mul__


Value = Real | Complex


def promote(*values: Real | float) -> list[Real]:
    """Convert the values to one type: a pack's if there is one, and else the widest scalar's."""
    leader = max(
        (x for x in values if isinstance(x, Real)), key=lambda x: (x.width, not x.is_integer, x.is_double)
    )
    return [leader.like(x) for x in values]
