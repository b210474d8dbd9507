"""Declare kernels, and compile each entry point once per machine."""

import inspect
import pickle
import sys
import threading
import types
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

import numba
from llvmlite import ir
from numba.core import compiler
from numba.core.base import BaseContext
from numba.core.codegen import CodeLibrary
from numba.core.event import Event
from numba.core.registry import cpu_target
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin
from tqdm import tqdm

from fimtorch import collector
from fimtorch.kernels.language.arrays import struct_at
from fimtorch.kernels.language.fingerprint import fingerprint
from fimtorch.kernels.language.structs import Struct, Variants

Function = TypeVar("Function", bound=Callable[..., Any])
Entry = Callable[[int, int, int], None]
ArgumentTypes = tuple[numba.types.Type, ...]
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "nogil": True}
_LOCK = threading.Lock()
_ENTRIES: dict[tuple[Callable[..., None], str, Variants], Entry] = {}


class _OneLibrary(compiler.Compiler):
    """A pipeline that compiles an entry point and all its kernels into one LLVM module.

    Left alone, Numba optimises a function again for each of its callers, and for each of theirs.
    """

    library: CodeLibrary = None
    kernels: ClassVar[dict[tuple[Callable[..., object], ArgumentTypes], compiler.CompileResult]] = {}

    def __init__(self, typing: Context, target: BaseContext, _: CodeLibrary | None, *rest: object) -> None:
        _OneLibrary.library = target.codegen().create_library("fimtorch")
        _OneLibrary.kernels = {}
        _OneLibrary.library.enable_object_caching()
        super().__init__(typing, target, _OneLibrary.library, *rest)

    @classmethod
    def add(
        cls, function: Callable[..., object], kinds: ArgumentTypes, always_inline: bool
    ) -> compiler.CompileResult:
        """Return the kernel compiled for these types of arguments."""
        kinds = tuple(map(numba.types.unliteral, kinds))
        if (function, kinds) not in cls.kernels:
            flags = compiler.Flags()
            flags.error_model = "numpy"
            flags.forceinline = always_inline
            flags.no_rewrites = True
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            contexts = cpu_target.typing_context, cpu_target.target_context
            cls.kernels[function, kinds] = compiler.compile_extra(
                *contexts, function, kinds, None, flags, {}, cls.library
            )
        return cls.kernels[function, kinds]


def _declare(function: Any, always_inline: bool) -> Any:
    function = inspect.unwrap(function)

    class Call(AbstractTemplate):
        key = function

        def generic(self, kinds: ArgumentTypes, _: object) -> Signature:
            return _OneLibrary.add(function, kinds, always_inline).signature

    class MethodCall(AbstractTemplate):
        key = function

        def generic(self, kinds: ArgumentTypes, _: object) -> Signature:
            signature = _OneLibrary.add(function, (self.this, *kinds), always_inline).signature
            return signature.replace(args=signature.args[1:], recvr=signature.args[0])

    infer_global(function, numba.types.Function(Call))
    function.always_inline = always_inline
    function.as_method = MethodCall

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        callee = _OneLibrary.add(function, signature.args, always_inline)
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    return function


def kernel(function: Function) -> Function:
    """Declare a function that other kernels may call."""
    return _declare(function, always_inline=False)


def inline(function: Function) -> Function:
    """Declare a kernel that is always inlined, because a call would cost more than its work."""
    return _declare(function, always_inline=True)


def entry(
    solve: Callable[..., None], struct: type[Struct], real: str, title: str, variants: Variants = ()
) -> Entry:
    """Compile `solve(struct, first, last)` into a function of the struct's address that releases the GIL."""
    with _LOCK:
        if (solve, real, variants) not in _ENTRIES:
            with collector.paused():
                _ENTRIES[solve, real, variants] = _compile(solve, struct, real, title, variants)
        return _ENTRIES[solve, real, variants]


_solve: Any = None
_at: Any = None


def _call(address: int, first: int, last: int) -> None:
    """Serve as the template of an entry point. Each copy has its own `_solve` and `_at`."""
    _solve(_at(address), first, last)


def _compile(
    solve: Callable[..., None], struct: type[Struct], real: str, title: str, variants: Variants
) -> Entry:
    # Numba's cache notices a change in the entry's own file only, and two processes that add
    # variants of one function can mix up their files. A name per variant avoids both.
    name = f"{title.replace(' ', '_')}_{real}_{fingerprint(solve, struct, variants)}"
    namespace = {"__name__": __name__, "_solve": solve, "_at": struct_at(struct, real, variants)}
    call = types.FunctionType(inspect.unwrap(_call).__code__, namespace, name)
    call.__qualname__ = name
    signature = numba.void(numba.int64, numba.int64, numba.int64)

    def compiled(cache: bool, advice: str, afresh: bool = False) -> Entry:
        dispatcher = numba.njit(cache=cache, pipeline_class=_OneLibrary, **_OPTIONS)(call)
        if afresh:
            dispatcher._cache.flush()
        # Numba's own way first imports all that it can compile, which takes longer than a short solve.
        if cache and (stored := dispatcher._cache._load_overload(signature, dispatcher.targetctx)):
            return stored.entry_point
        with numba.core.event.install_listener("numba:compile", _Notice(title, advice)):
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    for afresh in (False, True):  # a cache that is damaged, or names a module that is gone, is written anew
        with suppress(RuntimeError, OSError, EOFError, ImportError, pickle.UnpicklingError):
            return compiled(
                True, "Later runs reuse it, and fimtorch-compile builds all kernels ahead", afresh
            )
    return compiled(False, "Its cache cannot be used; set NUMBA_CACHE_DIR to a new, writable folder")


class _Notice(numba.core.event.Listener):
    """A listener that tells the user, once, that a kernel is being compiled."""

    def __init__(self, title: str, advice: str) -> None:
        self.message = f"Compiling {title} for this processor, which takes under a minute. {advice}."

    def on_start(self, event: Event) -> None:
        if self.message:
            tqdm.write(self.message, sys.stderr)  # above any progress bar
        self.message = ""

    def on_end(self, event: Event) -> None:
        pass
