"""Watches torch's operations, and writes those that depend on a drop's numbers to a tape."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from fimtorch.kernels.traced import opcodes as op
from fimtorch.kernels.traced.lowering import LOWERINGS, SHAPE_ONLY, Result
from fimtorch.kernels.traced.opcodes import AFTER, BEFORE
from fimtorch.kernels.traced.tape import Tape, UntraceableError
from fimtorch.kernels.traced.views import Buffer, View

DOUBLE = (torch.float64, torch.complex128)


def _key(x: Tensor) -> int:
    return x.untyped_storage()._cdata


class _Storage(NamedTuple):
    buffer: Buffer
    is_conjugated: bool = False  # whether the storage's numbers are the conjugates of the buffer's


def _flat(arguments: Iterable[object]) -> Iterator[object]:
    for x in arguments:
        yield from _flat(x) if type(x) in (tuple, list) else [x]  # type: ignore[arg-type]


class Tracer(TorchDispatchMode):
    """Within this mode, torch computes as usual, and `tape` gets the instructions that do the same.

    Each tensor's storage stands for a buffer, so views need no instruction. Where Python branches on a
    drop's numbers, the tape takes the same branch, and gets a guard that stops the drops that would not.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tape = Tape()
        self.carried: list[Buffer] = []  # what the loop changes from step to step
        self.threshold: Buffer | None = None  # which the loop sets before a jump
        self._storages: dict[int, _Storage] = {}
        self._results: dict[
            object, tuple[int | None, list[tuple[View, int]]]
        ] = {}  # with section and versions
        self._alive: list[Tensor] = []  # so that no storage's address is used twice

    def declare(self, x: Tensor, is_double: bool = True) -> View:
        """Give a tensor's storage a buffer. A tensor of integers or truth values takes this precision."""
        is_float = x.is_floating_point() or x.is_complex()
        numbers = x.untyped_storage().nbytes() // x.element_size() * (1 + x.is_complex())
        self._storages[_key(x)] = _Storage(Buffer(numbers, x.dtype in DOUBLE if is_float else is_double))
        self._alive.append(x)
        return self.view(x)

    def is_traced(self, x: Tensor) -> bool:
        return x.numel() > 0 and _key(x) in self._storages

    def view(self, x: Tensor) -> View:
        if not self.is_traced(x):
            return self.tape.constant(x)
        width = 1 + x.is_complex()
        strides = tuple(width * stride for stride in x.stride())
        offset = width * int(x.storage_offset())
        buffer, is_conjugated = self._storages[_key(x)]
        if is_conjugated and not x.is_complex():  # its real and imaginary parts must be as torch has them
            whole = View(buffer, 0, (buffer.size // 2,), (2,), is_complex=True, is_conjugated=True)
            buffer = self.tape.copy(whole).buffer
            self._storages[_key(x)] = _Storage(buffer)
            is_conjugated = False
        view = View(buffer, offset, tuple(x.shape), strides, x.is_complex(), x.is_conj() != is_conjugated)
        return self.tape.linear(op.SUBTRACT, 0.0, view) if x.is_neg() else view

    @contextmanager
    def aside(self) -> Iterator[Tape]:
        """Pause the watching, so that the caller can write to the tape itself."""
        with _disable_current_modes():
            yield self.tape

    def carry(self, x: Tensor) -> Tensor:
        """Return a copy of x that the loop may overwrite."""
        with self.aside() as tape:
            copy = x.clone(memory_format=torch.contiguous_format)
            if x.numel():
                source = self.view(x)
                tape.assign(target := self.declare(copy, source.is_double), source)
                self.carried.append(target.buffer)
        return copy

    @contextmanager
    def section(self, number: int) -> Iterator[None]:
        """Write the operations within the block to one section of the loop."""
        for section in (number, AFTER):
            self.tape.section = section
            for buffer in self.carried:  # what was known of their values no longer holds
                buffer.version += 1
            if section != AFTER:
                yield

    def __torch_dispatch__(
        self, func: Any, types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        tensors = [x for x in _flat((*args, *kwargs.values())) if isinstance(x, Tensor)]
        if func.is_view or name in SHAPE_ONLY or not any(map(self.is_traced, tensors)):
            return func(*args, **kwargs)
        in_place = func._schema.is_mutable
        if in_place and args[0].numel():
            self._make_writable(args[0])
        views = tuple(map(self._operand, args))
        named = {key: self._operand(x) for key, x in kwargs.items()}
        found = func(*args, **kwargs)
        if isinstance(found, bool | int | float):
            return self._guard(name, views[0], found)
        results = [x for x in (found if isinstance(found, tuple | list) else [found]) if x.numel()]
        if not results:
            return found
        if (lower := LOWERINGS.get(name.removesuffix("_") if in_place else name)) is None or "out" in kwargs:
            raise UntraceableError(f"the operation {func}")
        result = Result(self.tape, results[0])
        if in_place:
            lowered = lower(result, *views, **named)
            assert isinstance(lowered, View)
            self.tape.assign(self.view(found), lowered)
            return found

        # An operation that has been seen on the same numbers is not repeated.
        read = [x for x in _flat((*views, *named.values())) if isinstance(x, View)]
        key = (func, views, *named.items(), *(x.buffer.version for x in read), *(x.stride() for x in results))
        section, known = self._results.get(key, (None, []))
        if section in (BEFORE, self.tape.section) and all(
            x.buffer.version == version for x, version in known
        ):
            for x, (view, _) in zip(results, known, strict=False):
                if not self._bind(x, view):
                    self.tape.assign(self.declare(x, view.is_double), view)
            return found
        lowered = lower(result, *views, **named)
        pairs = list(zip(results, lowered if isinstance(lowered, list) else [lowered], strict=False))
        for x, view in pairs:
            if not self._bind(x, view):
                is_new = len(pairs) == 1 and all(view.buffer is not a.buffer for a in read)
                self.tape.assign(self.declare(x, view.is_double), view, may_redirect=is_new)
        self._results[key] = self.tape.section, [(v := self.view(x), v.buffer.version) for x, _ in pairs]
        return found

    def _operand(self, x: object) -> Any:
        if isinstance(x, list | tuple):
            return tuple(map(self._operand, x))
        return self.view(x) if isinstance(x, Tensor) else x

    def _bind(self, x: Tensor, view: View) -> bool:
        """Let a new tensor stand for an array that exists, without a copy, if they are laid out alike."""
        is_float = x.is_floating_point() or x.is_complex()
        width = 1 + x.is_complex()
        fits = (
            (view.shape, view.is_complex) == (x.shape, x.is_complex())
            and all(
                n == 1 or a == width * b for n, a, b in zip(x.shape, view.strides, x.stride(), strict=True)
            )
            and not (is_float and view.is_double != (x.dtype in DOUBLE))
            and not (x.storage_offset() or view.offset or view.buffer in self.carried or x.is_conj())
        )
        if fits:
            self._storages[_key(x)] = _Storage(view.buffer, view.is_conjugated)
            self._alive.append(x)
        return fits

    def _make_writable(self, x: Tensor) -> None:
        """Give a tensor's storage a buffer of its own, since others may share the present one."""
        if self.is_traced(x) and self._storages[_key(x)].buffer in self.carried:
            return
        whole = x.as_strided([x.untyped_storage().nbytes() // x.element_size()], [1], 0)
        values = self.view(whole)
        self.tape.assign(self.declare(whole, values.is_double), values)

    def _guard(self, name: str, x: View, found: float) -> float:
        if name not in ("_local_scalar_dense", "is_nonzero") or not isinstance(found, bool):
            raise UntraceableError(f"a number that Python reads, in {name}")
        differs = self.tape.map(op.LESS, *((x, 0.5) if found else (0.5, x)))
        self.tape.emit(op.GUARD, View.new((1, 2), True), self.tape.cast(differs, True))
        return found
