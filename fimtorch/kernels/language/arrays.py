"""Teach Numba the structs and their arrays. Nothing is bounds-checked or reference-counted."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import from_dtype, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, models
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    register_model,
    type_callable,
)

from fimtorch.kernels.language.lanes import LanesType, llvm_type, real_type_of, unwrap, wrap
from fimtorch.kernels.language.structs import NARROW, SIZES, WIDE, Struct, Variants, variant_of
from fimtorch.kernels.language.values import Complex, Real

# For the annotations of kernels. These types exist only in compiled code. `Lanes` is one pack.
Array: TypeAlias = Any
Lanes: TypeAlias = Any
WORD = ir.IntType(64)


class StructType(types.Type):
    """Numba's type for the address of a struct, in a working precision and with a choice of variants."""

    def __init__(self, struct: type[Struct], real: str, variants: Variants) -> None:
        self.struct, self.real, self.variants = variant_of(struct, variants), real, variants
        names = (f"{x.__module__.partition('kernels.')[2]}.{x.__name__}" for x in (self.struct, *variants))
        super().__init__(".".join([*names, real]))


class ArrayType(types.Type):
    """Numba's type for an array, which is an address and the lengths of all axes but the first."""

    def __init__(self, scalar: types.Type, lanes: int, ndim: int, by_lane: bool = False) -> None:
        self.scalar, self.lanes, self.ndim, self.by_lane = scalar, lanes, ndim, by_lane
        self.entry = scalar if lanes == 1 or by_lane else LanesType(scalar, lanes)
        super().__init__(f"array.{scalar}x{lanes}.{ndim}d{'.at' * by_lane}")


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: StructType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@register_model(ArrayType)
class _ArrayModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: ArrayType) -> None:
        pointer = llvm_type(real_type_of(kind.scalar)).as_pointer()
        super().__init__(manager, kind, ir.LiteralStructType([pointer, *[WORD] * (kind.ndim - 1)]))


def _field_type(kind: StructType, name: str) -> types.Type | None:
    if (field := kind.struct.fields.get(name)) is None:
        return types.int64 if name == "address" else None
    if issubclass(field.kind, Struct):
        return StructType(field.kind, "float64" if field.double else kind.real, kind.variants)
    scalar = from_dtype(field.dtype(kind.real))
    return ArrayType(scalar, field.lanes, len(field.axes)) if field.axes else scalar


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> types.Type | None:
        if method := getattr(getattr(kind.struct, name, None), "as_method", None):
            return types.BoundFunction(method, kind)
        return _field_type(kind, name)


def _word(builder: ir.IRBuilder, kind: StructType, struct: ir.Value, name: str, held_as: ir.Type) -> ir.Value:
    place = builder.gep(struct, [WORD(list(kind.struct.fields).index(name))], inbounds=True)
    return builder.bitcast(place, held_as.as_pointer())


def _read(builder: ir.IRBuilder, kind: StructType, struct: ir.Value, name: str, held_as: ir.Type) -> ir.Value:
    value = builder.load(_word(builder, kind, struct, name, held_as))
    if name in SIZES:  # never 0, so that no loop needs a test before its first pass
        value.set_metadata("range", builder.module.add_metadata([WORD(1), WORD(2**40)]))
    if kind.struct.fields[name].fixed:
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _aggregate(builder: ir.IRBuilder, parts: list[ir.Value]) -> ir.Value:
    result = ir.Constant(ir.LiteralStructType([x.type for x in parts]), ir.Undefined)
    for i, x in enumerate(parts):
        result = builder.insert_value(result, x, i)
    return result


@lower_getattr_generic(StructType)
def _get_field(
    context: BaseContext, builder: ir.IRBuilder, kind: StructType, struct: ir.Value, name: str
) -> ir.Value:
    # Without this, LLVM unrolls every loop for trip counts that these loops never have.
    builder.function.attributes.add("optsize")
    if name == "address":
        return builder.ptrtoint(struct, WORD)
    result = _field_type(kind, name)
    if result == types.boolean:
        return builder.icmp_signed("!=", _read(builder, kind, struct, name, WORD), WORD(0))
    if not isinstance(result, ArrayType):
        return _read(builder, kind, struct, name, llvm_type(result))
    lengths = [
        WORD(int(axis)) if axis.isdigit() else _read(builder, kind, struct, axis, WORD)
        for axis in kind.struct.fields[name].axes[1:]
    ]
    return _aggregate(builder, [_read(builder, kind, struct, name, llvm_type(result).elements[0]), *lengths])


@lower_setattr_generic(StructType)
def _set_field(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    arguments: Sequence[ir.Value],
    name: str,
) -> None:
    kind, given = signature.args
    struct, value = arguments
    assert not kind.struct.fields[name].fixed, name
    held_as = types.float64 if kind.struct.fields[name].kind is float else types.int64
    builder.store(
        context.cast(builder, value, given, held_as), _word(builder, kind, struct, name, llvm_type(held_as))
    )


@infer_getattr
class _Views(AttributeTemplate):
    """The attributes of an array.

    `at` indexes single lanes, `narrow` and `wide` regroup a real row into packs of that width, and `zero` is
    an entry of zeros.
    """

    key = ArrayType

    def generic_resolve(self, kind: ArrayType, name: str) -> types.Type | None:
        views = {
            "at": ArrayType(kind.scalar, kind.lanes, kind.ndim, by_lane=True),
            "narrow": ArrayType(kind.scalar, NARROW, kind.ndim),
            "wide": ArrayType(kind.scalar, WIDE, kind.ndim),
            "zero": kind.entry,
        }
        return views.get(name)


@lower_getattr_generic(ArrayType)
def _get_view(
    context: BaseContext, builder: ir.IRBuilder, kind: ArrayType, value: ir.Value, name: str
) -> ir.Value:
    return ir.Constant(llvm_type(kind.entry), None) if name == "zero" else value


def _index_count(index: types.Type) -> int:
    return len(index) if isinstance(index, types.BaseTuple) else 1


@type_callable(operator.getitem)
def _type_get(context: Context) -> Callable[..., types.Type | None]:
    def result(kind: types.Type, index: types.Type) -> types.Type | None:
        if not isinstance(kind, ArrayType):
            return None
        left = kind.ndim - _index_count(index)
        return ArrayType(kind.scalar, kind.lanes, left, kind.by_lane) if left else kind.entry

    return result


@type_callable(operator.setitem)
def _type_set(context: Context) -> Callable[..., types.Type | None]:
    def result(kind: types.Type, index: types.Type, value: types.Type) -> types.Type | None:
        return types.none if isinstance(kind, ArrayType) and kind.ndim == _index_count(index) else None

    return result


def _locate(
    builder: ir.IRBuilder, kind: ArrayType, value: ir.Value, index: ir.Value
) -> tuple[ir.Value, list[ir.Value]]:
    """Return the address of an entry's real part or of a row, and the lengths of the row's later axes."""
    pointer, *lengths = (builder.extract_value(value, i) for i in range(kind.ndim))
    scalar = isinstance(index.type, ir.IntType)
    indices = [index] if scalar else [builder.extract_value(index, i) for i in range(len(index.type))]
    lane = WORD(0)
    if kind.by_lane and len(indices) == kind.ndim:
        lane, indices[-1] = (f(indices[-1], WORD(kind.lanes)) for f in (builder.urem, builder.udiv))
    offset = indices[0]
    for length, i in zip(lengths, [*indices[1:], *[WORD(0)] * kind.ndim], strict=False):
        offset = builder.add(builder.mul(offset, length), i)
    numbers = kind.lanes * (2 if isinstance(kind.scalar, types.Complex) else 1)
    offset = builder.add(builder.mul(offset, WORD(numbers)), lane)
    return builder.gep(pointer, [offset], inbounds=True), lengths[len(indices) :]


def _part_addresses(builder: ir.IRBuilder, kind: ArrayType, pointer: ir.Value) -> list[ir.Value]:
    """Return the addresses of an entry's real part and, if it has one, of its imaginary part."""
    held_as = llvm_type(kind.entry)
    parts = held_as.elements if isinstance(held_as, ir.LiteralStructType) else [held_as]
    return [
        builder.bitcast(builder.gep(pointer, [WORD(i * kind.lanes)], inbounds=True), part.as_pointer())
        for i, part in enumerate(parts)
    ]


def _alignment(kind: ArrayType) -> int:
    return getattr(real_type_of(kind.scalar), "bitwidth", 8) // 8


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _get(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    kind = signature.args[0]
    pointer, lengths = _locate(builder, kind, *arguments)
    if isinstance(signature.return_type, ArrayType):
        return _aggregate(builder, [pointer, *lengths])
    parts = [
        Real(builder, builder.load(x, align=_alignment(kind)))
        for x in _part_addresses(builder, kind, pointer)
    ]
    return unwrap(parts[0] if len(parts) == 1 else Complex(*parts))


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _set(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Store a value in an array, in the array's precision. A single number fills every lane."""
    kind = signature.args[0]
    value = wrap(builder, arguments[2])
    places = _part_addresses(builder, kind, _locate(builder, kind, *arguments[:2])[0])
    assert len(places) == 2 or isinstance(value, Real), "a complex value does not fit a real array"
    for place, x in zip(places, (value.real, value.imag), strict=False):
        builder.store(x.to(place.type.pointee).value, place, align=_alignment(kind))
    return context.get_dummy_value()


@intrinsic
def after(typing: Context, row: ArrayType, count: types.Integer) -> tuple[Signature, Callable[..., ir.Value]]:
    """Return a one-dimensional array without its first `count` entries."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return _aggregate(builder, [_locate(builder, row, *arguments)[0]])

    return row(row, types.int64), emit


def struct_at(struct: type[Struct], real: str, variants: Variants) -> Callable[[int], Struct]:
    """Return the function that turns an address into a struct of this class."""
    kind = StructType(struct, real, variants)

    def typed(typing: Context, address: types.Integer) -> tuple[Signature, Callable[..., ir.Value]]:
        return kind(types.int64), lambda _, builder, __, x: builder.inttoptr(x[0], WORD.as_pointer())

    return intrinsic(typed)
