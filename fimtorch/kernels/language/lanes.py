"""Teach Numba the type of a pack, and its operators."""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, default_manager, models
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, register_model, type_callable

from fimtorch.kernels.language.values import Complex, Real, Value

_SCALARS = {"float": types.float32, "double": types.float64, "i64": types.int64, "i1": types.boolean}


class LanesType(types.Type):
    """Numba's type for a pack of `width` numbers of one scalar type."""

    def __init__(self, scalar: types.Type, width: int) -> None:
        self.scalar, self.width = scalar, width
        super().__init__(f"{scalar}x{width}")


def real_type_of(scalar: types.Type) -> types.Type:
    """Return the type of a number's real part."""
    return getattr(scalar, "underlying_float", scalar)


def llvm_type(kind: types.Type) -> ir.Type:
    """Return the LLVM type in which registers hold a value of this Numba type."""
    return default_manager[kind].get_value_type()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        vector = ir.VectorType(llvm_type(real_type_of(kind.scalar)), kind.width)
        is_complex = isinstance(kind.scalar, types.Complex)
        super().__init__(manager, kind, ir.LiteralStructType([vector, vector]) if is_complex else vector)


def wrap(builder: ir.IRBuilder, value: ir.Value) -> Value:
    """Wrap an LLVM value as a `Real` or a `Complex`."""
    if isinstance(value.type, ir.LiteralStructType):
        return Complex(*(Real(builder, builder.extract_value(value, i)) for i in range(2)))
    return Real(builder, value)


def unwrap(x: Value) -> ir.Value:
    """Return the LLVM value of a `Real` or a `Complex`."""
    if isinstance(x, Real):
        return x.value
    builder = x.real.builder
    pair = ir.Constant(ir.LiteralStructType([x.real.value.type] * 2), ir.Undefined)
    return builder.insert_value(builder.insert_value(pair, x.real.value, 0), x.imag.value, 1)


def _numba_type(x: Value) -> types.Type:
    scalar = _SCALARS[str(x.real.element)]
    if isinstance(x, Complex):
        scalar = types.complex128 if x.real.is_double else types.complex64
    return LanesType(scalar, x.real.width) if x.real.width else scalar


def define(name: Callable[..., object], formula: Callable[..., Value], count: int, scalars_too: bool) -> None:
    """Let kernels call `name` with `count` numbers or packs. Each call emits `formula` in place."""

    @functools.cache
    def result(*kinds: types.Type) -> types.Type | None:
        vectors = sum(isinstance(kind, LanesType) for kind in kinds)
        numbers = sum(isinstance(kind, types.Number | types.Boolean) for kind in kinds)
        if vectors + numbers < count or not (vectors or scalars_too):
            return None
        signature = ir.FunctionType(ir.VoidType(), [llvm_type(types.unliteral(kind)) for kind in kinds])
        trial = ir.Function(ir.Module(), signature, "trial")
        builder = ir.IRBuilder(trial.append_basic_block())
        return _numba_type(formula(*(wrap(builder, x) for x in trial.args)))

    parameters = [inspect.Parameter(f"x{i}", inspect.Parameter.POSITIONAL_OR_KEYWORD) for i in range(count)]
    result.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    type_callable(name)(lambda _: result)

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return unwrap(formula(*(wrap(builder, x) for x in arguments)))

    patterns = [[types.Any] * count] if scalars_too else [[LanesType] * count]
    if count == 2 and not scalars_too:
        patterns += [[LanesType, types.Number], [types.Number, LanesType]]
    for pattern in patterns:
        lower_builtin(name, *pattern)(lower)


def elementary(formula: Callable[..., Value]) -> Any:
    """Let kernels call a formula of `Real` and `Complex` values, with single numbers or with packs."""
    formula = inspect.unwrap(formula)
    define(formula, formula, len(inspect.signature(formula).parameters), scalars_too=True)
    return formula


for _name in ("add", "sub", "mul", "truediv"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        define(_operator, getattr(operator, _name), 2, scalars_too=False)
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    define(getattr(operator, _name), lambda a, b, r=_relation: a.compare(r, b), 2, scalars_too=False)
for _name in ("and_", "or_"):
    define(getattr(operator, _name), lambda a, b, name=_name: a.emit(name, b), 2, scalars_too=False)
define(operator.neg, operator.neg, 1, scalars_too=False)


@infer_getattr
class _Parts(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, kind: LanesType, name: str) -> types.Type | None:
        return LanesType(real_type_of(kind.scalar), kind.width) if name in ("real", "imag") else None


@lower_getattr_generic(LanesType)
def _lower_part(
    context: BaseContext, builder: ir.IRBuilder, kind: LanesType, value: ir.Value, name: str
) -> ir.Value:
    return getattr(wrap(builder, value), name).value
