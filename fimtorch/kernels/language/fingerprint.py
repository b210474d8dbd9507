"""The key of an entry point's cache: a hash of only what its machine code depends on."""

import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

from numba.core.registry import cpu_target

from fimtorch.kernels.language.structs import Struct


def fingerprint(*roots: object) -> str:
    """Hash the processor, this folder, and every kernel, struct and constant that the roots reach."""
    state = hashlib.sha256(repr(cpu_target.target_context.codegen().magic_tuple()).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        state.update(path.read_bytes())
    state.update("\0".join(_parts(roots, {})).encode())
    return state.hexdigest()[:16]


def _parts(x: object, seen: dict[object, int]) -> Iterator[str]:
    if isinstance(x, tuple):
        yield from (str(len(x)), *(part for item in x for part in _parts(item, seen)))
    elif isinstance(x, CodeType):
        yield repr((x.co_code, x.co_names, x.co_argcount))
        yield from _parts(x.co_consts, seen)
    elif isinstance(x, ModuleType) or getattr(x, "__module__", "").startswith(str(__package__)):
        yield getattr(x, "__name__", "")
    elif not isinstance(x, FunctionType | type):
        yield repr(x)
    elif x in seen:
        yield f"#{seen[x]}"
    elif isinstance(x, FunctionType):
        seen[x] = len(seen)
        code = inspect.unwrap(x).__code__
        names = inspect.unwrap(x).__globals__
        code = code.replace(co_consts=tuple(None if c is x.__doc__ else c for c in code.co_consts))
        used = tuple(names[name] for name in code.co_names if name in names)
        ours = [m for m in used if isinstance(m, ModuleType) and m.__name__.startswith("fimtorch")]
        used += tuple(vars(m)[name] for m in ours for name in code.co_names if name in vars(m))
        yield from _parts((code, x.__defaults__, getattr(x, "always_inline", None), used), seen)
    elif issubclass(x, Struct):
        seen[x] = len(seen)
        yield from _parts(tuple((name, *vars(field).values()) for name, field in x.fields.items()), seen)
        yield from _parts(tuple(inspect.getmembers(x, lambda m: hasattr(m, "as_method"))), seen)
    else:
        yield x.__name__
