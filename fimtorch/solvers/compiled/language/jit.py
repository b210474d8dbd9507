"""Declaring kernels, and compiling each entry point once per machine."""

import inspect
import pickle
import sys
import threading
import types
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

import numba
from numba.core import compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from fimtorch.solvers.compiled.language.arrays import struct_at
from fimtorch.solvers.compiled.language.fingerprint import fingerprint
from fimtorch.solvers.compiled.language.structs import Struct

Function = TypeVar("Function", bound=Callable[..., Any])
Entry = Callable[[int, int, int], None]
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "nogil": True}
_LOCK = threading.Lock()
_ENTRIES: dict[tuple[Any, str, bool], Entry] = {}


class _OneLibrary(compiler.Compiler):
    """Compiles an entry point and all its kernels into one LLVM module.

    Left alone, Numba optimises a function again for each of its callers, and for each of theirs.
    """

    library: Any = None
    general = False  # whether it has the kernels that are `general_only`
    kernels: ClassVar[dict[tuple[Any, ...], Any]] = {}

    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        _OneLibrary.library, _OneLibrary.kernels = target.codegen().create_library("fimtorch"), {}
        _OneLibrary.library.enable_object_caching()
        super().__init__(typing, target, _OneLibrary.library, *rest)

    @classmethod
    def add(cls, function: Any, kinds: tuple[Any, ...], always_inline: bool) -> Any:
        """The kernel compiled for these types of arguments."""
        kinds = tuple(map(numba.types.unliteral, kinds))
        if (function, kinds) not in cls.kernels:
            flags = compiler.Flags()
            flags.error_model, flags.forceinline, flags.no_rewrites = "numpy", always_inline, True
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            contexts = cpu_target.typing_context, cpu_target.target_context
            cls.kernels[function, kinds] = compiler.compile_extra(
                *contexts, function, kinds, None, flags, {}, cls.library
            )
        return cls.kernels[function, kinds]


def _declare(function: Any, always_inline: bool, optional: bool = False) -> Any:
    function = inspect.unwrap(function)
    function.always_inline = always_inline, optional  # for the fingerprint

    class Call(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            if optional and not _OneLibrary.general:
                return numba.float64(*kinds)
            return _OneLibrary.add(function, kinds, always_inline).signature

    infer_global(function, numba.types.Function(Call))

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if optional and not _OneLibrary.general:
            return context.get_constant(numba.float64, 0)
        callee = _OneLibrary.add(function, signature.args, always_inline)
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    return function


def kernel(function: Function) -> Function:
    """A function that other kernels may call."""
    return _declare(function, always_inline=False)


def inline(function: Function) -> Function:
    """A kernel so small that a call would cost more than it does."""
    return _declare(function, always_inline=True)


def general_only(function: Function) -> Function:
    """Only a `general` entry point compiles this kernel: the sum rate on ideal hardware needs none."""
    return _declare(function, always_inline=False, optional=True)


def entry(
    solve: Callable[..., None], struct: type[Struct], real: str, title: str, general: bool = False
) -> Entry:
    """`solve(struct, first, last)` as a function of the struct's address that releases Python's lock."""
    with _LOCK:
        if (solve, real, general) not in _ENTRIES:
            _OneLibrary.general = general
            _ENTRIES[solve, real, general] = _compile(solve, struct, real, "general_" * general + title)
        return _ENTRIES[solve, real, general]


_solve: Any = None
_at: Any = None


def _call(address: int, first: int, last: int) -> None:
    """The template of an entry point. Each copy has its own `_solve` and `_at`."""
    _solve(_at(address), first, last)


def _compile(solve: Callable[..., None], struct: type[Struct], real: str, title: str) -> Entry:
    # Numba's cache notices a change in the entry's own file only, and two processes that add
    # variants of one function can mix up their files. A name per variant avoids both.
    name = f"{title}_{real}_{fingerprint(solve, struct)}"
    namespace = {"__name__": __name__, "_solve": solve, "_at": struct_at(struct, real)}
    call = types.FunctionType(inspect.unwrap(_call).__code__, namespace, name)
    call.__qualname__ = name
    signature = numba.void(numba.int64, numba.int64, numba.int64)

    def compiled(cache: bool, advice: str, afresh: bool = False) -> Entry:
        dispatcher = numba.njit(cache=cache, pipeline_class=_OneLibrary, **_OPTIONS)(call)
        if afresh:
            dispatcher._cache.flush()
        with numba.core.event.install_listener("numba:compile", _Notice(title, advice)):
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    for afresh in (False, True):  # a damaged cache is written anew
        with suppress(RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            return compiled(True, "Later runs reuse it", afresh)
    return compiled(False, "Its cache cannot be used; set NUMBA_CACHE_DIR to a new, writable folder")


class _Notice(numba.core.event.Listener):
    """Says once that the wait is for the compiler."""

    def __init__(self, title: str, advice: str) -> None:
        self.message = (
            f"Compiling {title} for this processor, which takes under a minute. {advice}.\n".replace(
                "general_", "general "
            )
        )

    def on_start(self, event: Any) -> None:
        sys.stderr.write(self.message)
        self.message = ""

    def on_end(self, event: Any) -> None:
        pass
