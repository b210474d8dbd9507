"""torch's operations in terms of a `Number`'s. They go by their names in `torch.ops.aten`."""

import functools
import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

from fimtorch.algorithms.formula.program import CONSTANT, Number

# These only move entries about, so they work as well on an array of the numbers' places.
MOVES = {
    *("alias", "view", "_unsafe_view", "_reshape_alias", "expand", "squeeze", "unsqueeze", "clone", "copy_"),
    *("t", "transpose", "permute", "diagonal", "select", "slice", "unbind", "split", "split_with_sizes"),
    *("cat", "stack", "repeat", "flip", "roll", "view_as_real", "view_as_complex", "lift_fresh"),
}
PICKS = {"index", "index_select", "gather"}  # likewise, if their indices are known beforehand


def _largest(a: Number, b: Number) -> Number:
    return (a < b).select(b, a)


def _smallest(a: Number, b: Number) -> Number:
    return (a > b).select(b, a)


def _clamp(x: Number, low: Any = None, high: Any = None) -> Number:
    x = x if low is None else _largest(x, low)
    return x if high is None else _smallest(x, high)


def _differ(a: Number, b: Any) -> Number:
    return (a < b) + (a > b)


def _power(x: Number, exponent: Number) -> Number:
    known = exponent.taken[0] if exponent.operation == CONSTANT else math.nan
    if known.is_integer() and abs(known) <= 16:
        product: Any = functools.reduce(operator.mul, [x] * int(abs(known))) if known else exponent + 1
        return product if known >= 0 else 1 / product
    if known == 0.5:
        return x.sqrt()
    if exponent.operation == CONSTANT and not known.is_integer():
        return (exponent * x.log()).exp()
    sign = _is_fraction(exponent).select(math.nan, 1 - 2 * _is_fraction(exponent / 2))  # of a negative x
    return _differ(exponent, 0).select(
        (_finite(exponent, math.nan) * _largest(x, 0 - x).log()).exp() * (x < 0).select(sign, 1), 1
    )


def _is_fraction(x: Number) -> Number:
    """Return 1 where x is no whole number, else 0. Adding 1.5·2⁵² rounds a double to a whole number."""
    return _differ((x + 1.5 * 2**52) - 1.5 * 2**52, x)


def _finite(x: Number, nan: Any = None, high: Any = None, low: Any = None) -> Number:
    most = sys.float_info.max
    bounded = (x > most).select(
        most if high is None else high, (x < -most).select(-most if low is None else low, x)
    )
    return _differ(x, math.inf).select(bounded, (x > 0).select(bounded, 0 if nan is None else nan))


def _softplus(x: Number, beta: Any = 1, threshold: Any = 20) -> Number:
    return (beta * x > threshold).select(x, _clamp(beta * x, None, threshold).exp().log1p() / beta)


ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": lambda x: -1 * x,  # 0 − x would lose the sign of a zero
    "reciprocal": lambda x: 1 / x,
    "abs": lambda x: _largest(x, 0 - x),
    "pow": _power,
    "sqrt": Number.sqrt,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "exp": Number.exp,
    "exp2": lambda x: (math.log(2) * x).exp(),
    "log": Number.log,
    "log1p": Number.log1p,
    "log2": lambda x: x.log() * (1 / math.log(2)),
    "log10": lambda x: x.log() * (1 / math.log(10)),
    "sigmoid": lambda x: 1 / (1 + (0 - x).exp()),
    "tanh": lambda x: 2 / (1 + (-2 * x).exp()) - 1,
    "softplus": _softplus,
    "relu": lambda x: _clamp(x, 0),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "maximum": _largest,
    "minimum": _smallest,
    "nan_to_num": _finite,
    "where": Number.select,
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "lt": operator.lt,
    "gt": operator.gt,
    "le": lambda a, b: 1 - (a > b),
    "ge": lambda a, b: 1 - (a < b),
    "ne": _differ,
    "eq": lambda a, b: 1 - _differ(a, b),
    "bitwise_and": operator.mul,
    "bitwise_or": _largest,
    "bitwise_not": lambda x: 1 - x,
    "detach": Number.held,
}


def _total(numbers: Sequence[Number]) -> Number:
    return functools.reduce(operator.add, numbers)


def _log_sum_exp(numbers: Sequence[Number]) -> Number:
    peak = functools.reduce(_largest, numbers).held()
    return _total([(x - peak).exp() for x in numbers]).log() + peak


REDUCTIONS: dict[str, Callable[[Sequence[Number]], Number]] = {
    "sum": _total,
    "mean": lambda numbers: _total(numbers) / len(numbers),
    "prod": functools.partial(functools.reduce, operator.mul),
    "all": functools.partial(functools.reduce, _smallest),
    "amin": functools.partial(functools.reduce, _smallest),
    "min": functools.partial(functools.reduce, _smallest),
    "any": functools.partial(functools.reduce, _largest),
    "amax": functools.partial(functools.reduce, _largest),
    "max": functools.partial(functools.reduce, _largest),
    "logsumexp": _log_sum_exp,
}
