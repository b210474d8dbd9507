"""A hash of everything that a user's objects depend on, as it is in memory now.

A file's text does not tell that: a notebook has no file, and a program may set an attribute after the import.
"""

import functools
import hashlib
import inspect
import io
import logging
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_LIBRARIES = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
_PLAIN = (
    type(None),
    type(...),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    Path,
    torch.dtype,
    torch.device,
)
_OUTPUTS = (logging.Logger, io.TextIOBase)  # what code only writes to
_BOOKKEEPING = (
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__firstlineno__", "__slotnames__"),
    *("__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__parameters__", "_abc_impl"),
)


class UnknownStateError(Exception):
    """Something is used whose state cannot be read. The message names it."""


def state_of(objects: object) -> bytes:
    """Hash the objects, following attributes, bases, defaults, closures, and globals that code names."""
    try:
        return _digest(objects, {})
    except RecursionError:
        raise UnknownStateError("the state of deeply nested objects") from None


def _digest(x: object, seen: dict[int, tuple[int, object]]) -> bytes:
    """Hash one object. `seen` holds each one met, in order, so that a circle ends and no id is used twice."""
    if isinstance(x, _PLAIN):
        return repr(x).encode()
    if not isinstance(x, tuple | frozenset):  # whether equal ones of these are one object is chance
        if id(x) in seen:
            return b"#%d" % seen[id(x)][0]
        seen[id(x)] = len(seen), x
    parts = [_digest(part, seen) for part in _parts(x)]
    return hashlib.sha256(repr((type(x).__name__, parts)).encode()).digest()


@functools.cache
def _own_file(module: ModuleType | None) -> Path | None:
    """Return the file of a module that is neither a library nor part of fimtorch."""
    name = getattr(module, "__file__", None)
    path = Path(name).resolve() if isinstance(name, str) and Path(name).is_file() else None
    installed = path is not None and any(map(path.is_relative_to, _LIBRARIES))
    return None if installed or getattr(module, "__name__", "").partition(".")[0] == "fimtorch" else path


def _is_library(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    top = (name or "").partition(".")[0]
    if top in sys.stdlib_module_names or top == "fimtorch":
        return True
    return top != "__main__" and hasattr(module, "__file__") and _own_file(module) is None


def _text(name: str | None) -> bytes:
    path = _own_file(sys.modules.get(name or ""))
    return path.read_bytes().replace(b"\r\n", b"\n") if path else b""


def _parts(x: Any) -> Iterator[object]:
    if isinstance(x, torch.Tensor | np.ndarray | np.generic) and getattr(x, "dtype", None) != np.dtype(
        object
    ):
        array = x.numpy(force=True) if isinstance(x, torch.Tensor) else x
        yield from (str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).digest())
    elif type(x) in (tuple, list):
        yield from x
    elif isinstance(x, set | frozenset):
        yield from sorted(_digest(item, {}) for item in x)
    elif type(x) is dict or type(x).__name__ == "mappingproxy":
        yield from x.items()
    elif isinstance(x, ModuleType):
        yield from (x.__name__, _text(x.__name__))
    elif isinstance(x, type):
        yield from _of_class(x)
    elif isinstance(x, FunctionType):
        yield from _of_function(x)
    elif isinstance(x, CodeType):
        yield from (x.co_code, x.co_names, x.co_consts)
    elif isinstance(x, MethodType):
        yield from (x.__func__, x.__self__)
    elif isinstance(x, property):
        yield x.fget
    elif isinstance(x, functools.cached_property):
        yield x.func
    elif hasattr(x, "__wrapped__"):  # a static or class method, or a cached function
        yield x.__wrapped__
    elif inspect.isroutine(x) or inspect.isdatadescriptor(x) or isinstance(x, _OUTPUTS):
        yield getattr(x, "__qualname__", "")
    else:
        yield from _of_instance(x)


def _of_class(cls: type) -> Iterator[object]:
    yield cls.__module__, cls.__qualname__
    if not _is_library(cls.__module__):
        yield from (_text(cls.__module__), cls.__bases__)
        yield from (item for item in vars(cls).items() if item[0] not in _BOOKKEEPING)


def _of_function(function: FunctionType) -> Iterator[object]:
    """Yield a function's state. A library's wrapper counts by its name, and the user's function it wraps."""
    home = function.__globals__.get("__name__")
    if _is_library(home):
        yield from (home, function.__qualname__, getattr(function, "__wrapped__", None))
        return
    yield from (
        _text(home),
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        vars(function),
    )
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not set yet
            yield None
    names = sorted(set(_names(function.__code__)))
    if "globals" in function.__code__.co_names:
        raise UnknownStateError(f"what {function.__qualname__} looks up by name")
    imported = {name: sys.modules[name] for name in names if name in sys.modules and not _is_library(name)}
    yield from _named(imported | function.__globals__, names, set())


def _names(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that code names. A string counts too, since `getattr` may take it."""
    yield from code.co_names
    for constant in code.co_consts:
        yield from (
            _names(constant) if isinstance(constant, CodeType) else [constant] * isinstance(constant, str)
        )


def _named(namespace: Mapping[str, object], names: list[str], entered: set[str]) -> Iterator[object]:
    """Yield the values of these names, and of the same names in the user's modules among those values."""
    for name in (name for name in names if name in namespace and not name.startswith("__")):
        yield name, (x := namespace[name])
        if isinstance(x, ModuleType) and not _is_library(x.__name__) and x.__name__ not in entered:
            entered.add(x.__name__)
            yield from _named(vars(x), names, entered)


def _of_instance(x: object) -> Iterator[object]:
    """Yield what pickle would store of an instance."""
    try:
        reduced = x.__reduce_ex__(4)
    except Exception:  # any class may refuse in its own way
        raise UnknownStateError(f"the state of a {type(x).__name__}") from None
    yield type(x)
    yield from (
        [reduced] if isinstance(reduced, str) else (*reduced[1:3], *(list(y or ()) for y in reduced[3:5]))
    )
