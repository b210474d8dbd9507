"""Run a function on one drop, and write down what torch does.

Beside each tensor goes an array of the same shape with the places of its entries' `Number`s. A complex
tensor has a complex array, so that its real and imaginary parts are views, as they are in torch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from fimtorch.algorithms.formula.operations import ENTRYWISE, MOVES, PICKS, REDUCTIONS
from fimtorch.algorithms.formula.program import CONSTANT, INPUT, NoFormulaError, Number, Program, Writer

AGREEMENT = 1e-9
READS = (
    "numpy",
    "tolist",
    "__array__",
    "__dlpack__",
    "data_ptr",
    "untyped_storage",
    "__deepcopy__",
    "tensor",
)
UNKNOWN = -1.0  # the place of an entry that no program can compute, such as the index of a minimum


def as_reals(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


class _Transcriber(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.writer = Writer()
        self._places: dict[int, tuple[Tensor, Tensor]] = {}

    def places(self, x: Tensor) -> Tensor:
        """Return the places of a tensor's `Number`s. A tensor that was not met before is constant."""
        if id(x) not in self._places:
            self.note(
                x,
                self._each(
                    lambda value: self.writer.number(CONSTANT, float(value)), as_reals(x).numpy(force=True)
                ),
            )
        return self._places[id(x)][1]

    def note(self, x: Tensor, numbers: Any) -> None:
        """Store a tensor's `Number`s. Their places lie in memory as its entries do, for the same views."""
        places = torch.empty_like(x, dtype=torch.complex128 if x.is_complex() else torch.float64)
        listed = torch.tensor([n.place for n in np.ravel(numbers)], dtype=torch.float64)
        as_reals(places).copy_(listed.view(as_reals(x).shape))
        self._places[id(x)] = x, places

    def numbers(self, x: Any) -> Any:
        """Return the `Number`s of a tensor or scalar. A complex tensor gets an axis for its two parts."""
        if not isinstance(x, Tensor):
            return None if x is None else self.writer.number(CONSTANT, float(x))
        if ((places := as_reals(self.places(x))) < 0).any():
            raise NoFormulaError("it uses the index of a minimum or maximum")
        return self._each(lambda place: self.writer.numbers[int(place)], places.numpy())

    @staticmethod
    def _each(function: Callable[..., Number], *arrays: Any) -> Any:
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)

    def is_constant(self, x: Tensor) -> bool:
        return id(x) not in self._places or all(n.operation == CONSTANT for n in np.ravel(self.numbers(x)))

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        in_place = name.endswith("_")
        constant = name.endswith("_like") or name.startswith("new_")
        if name in MOVES or (name in PICKS and all(map(self.is_constant, tensors[1:]))):
            moved = (
                tree_map_only(Tensor, self.places, args)
                if name in MOVES
                else (self.places(args[0]), *args[1:])
            )
            result = function(*args, **kwargs)
            for x, places in zip(*map(tree_leaves, (result, function(*moved, **kwargs))), strict=True):
                self._places[id(x)] = x, places
            return result
        if constant or (not in_place and all(map(self.is_constant, tensors))):
            return function(*args, **kwargs)
        before = self.places(args[0]) if in_place else None
        numbers = self._compute(name.removesuffix("_"), function, args, kwargs)
        result, *indices = leaves = tree_leaves(function(*args, **kwargs))
        self.note(result, numbers)
        if before is not None:
            self._places[id(result)] = result, before.copy_(self.places(result))
        self._places |= {id(x): (x, torch.full(x.shape, UNKNOWN, dtype=torch.float64)) for x in indices}
        return tuple(leaves) if indices else result

    def _compute(self, name: str, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        is_complex = [isinstance(x, Tensor) and x.is_complex() for x in args]
        if any(is_complex):
            return self._of_complex(name, args, is_complex)
        if name == "_to_copy" and kwargs.get("dtype", torch.float64) in (torch.float32, torch.float64):
            return self.numbers(args[0])
        if name in ENTRYWISE and kwargs.keys() <= {"alpha", "value"}:
            of_truths = all(
                isinstance(x, bool) or (isinstance(x, Tensor) and x.dtype == torch.bool) for x in args
            )
            meaning = ENTRYWISE["maximum" if name == "add" and of_truths else name]
            return self._each(lambda *x: meaning(*x, **kwargs), *map(self.numbers, args))
        if name in ("mm", "bmm", "mv", "dot"):
            return np.matmul(*map(self.numbers, args))
        if name in REDUCTIONS:
            numbers = self.numbers(args[0])
            named = dict(zip(("dim",), args[1:], strict=False)) | kwargs
            axes = np.ravel(range(numbers.ndim) if named.get("dim") in (None, []) else named["dim"]).tolist()
            numbers = np.moveaxis(numbers, axes, range(-len(axes), 0))
            empty = [self.numbers(name in ("all", "prod"))]
            rows = (numbers[i].ravel().tolist() for i in np.ndindex(numbers.shape[: -len(axes) or None]))
            return [REDUCTIONS[name](row or empty) for row in rows]
        raise NoFormulaError(
            "it branches on a value" if name == "_local_scalar_dense" else f"it calls {name}"
        )

    def _of_complex(self, name: str, args: Any, is_complex: list[bool]) -> Any:
        (a, b), (c, d), *_ = [
            np.moveaxis(self.numbers(x), -1, 0) if has_parts else (self.numbers(x), self.numbers(0))
            for x, has_parts in zip((*args, 0), (*is_complex, False), strict=True)
        ]
        if name == "mul":
            return np.stack([a * c - b * d, a * d + b * c], -1)
        if name == "abs":
            return self._each(Number.sqrt, a * a + b * b)
        if name == "ne":
            return self._each(
                lambda *x: ENTRYWISE["maximum"](*map(ENTRYWISE["ne"], x[:2], x[2:])), a, b, c, d
            )
        raise NoFormulaError(f"it calls {name} on complex numbers")


class _Watcher(TorchFunctionMode):
    """Refuses reads of a tensor by Python or NumPy, which the transcriber would take for constants."""

    def __init__(self, transcriber: _Transcriber) -> None:
        super().__init__()
        self.transcriber = transcriber

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(function, "__name__", "")) in READS:
            with _disable_current_modes():
                if not all(
                    self.transcriber.is_constant(x) for x in tree_leaves(args) if isinstance(x, Tensor)
                ):
                    raise NoFormulaError(f"it reads values with {name}")
        return function(*args, **(kwargs or {}))


def transcribe(function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> Program:
    """Return a function's program for one drop. Its inputs and outputs are the tensors' reals, in a row.

    The program must reproduce the function on the whole batch of `examples`, which have the drops first.
    """
    transcriber = _Transcriber()
    count = 0
    with torch.inference_mode(False), torch.no_grad():
        first = [x[:1].clone(memory_format=torch.contiguous_format) for x in examples]
        for x in first:
            transcriber.note(
                x, [transcriber.writer.number(INPUT, count + i) for i in range(as_reals(x).numel())]
            )
            count += as_reals(x).numel()
        try:
            with transcriber, _Watcher(transcriber), np.errstate(all="ignore"):
                results = function(*first)
            program = transcriber.writer.program(
                [n for x in results for n in np.ravel(transcriber.numbers(x))]
            )
            given, expected = (
                torch.cat([as_reals(x).reshape(len(examples[0]), -1).double() for x in arrays], 1)
                .numpy(force=True)
                .T
                for arrays in (examples, function(*(x.clone() for x in examples)))
            )
        except NoFormulaError:
            raise
        except Exception as error:  # torch will meet it again, if it is the function's own
            raise NoFormulaError(f"one drop alone gives it a {type(error).__name__}") from None
    found = program(given)
    if found.shape != expected.shape or not agree(found, expected).all():
        raise NoFormulaError("it is no fixed formula of one drop's numbers")
    return program


def agree(
    found: NDArray[np.float64], expected: NDArray[np.float64], tolerance: float = AGREEMENT
) -> NDArray[np.bool_]:
    """Compare two NumPy arrays entry by entry. A NaN that torch gave agrees with anything."""
    return np.isclose(found, expected, tolerance, tolerance) | np.isnan(expected)
