"""Frozen dataclasses whose tensors all have the drops as their first axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from fimtorch.model.tensors import cast, choose


def map_tensors(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply `function` to each tensor within `first`, along with its counterparts in `others`."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, Record):
        names: tuple[str, ...] = first.__match_args__
        columns = ([getattr(x, name) for x in (first, *others)] for name in names)
        return type(first)(*(map_tensors(function, *column) for column in columns))
    if hasattr(first, "arrays"):  # a channel or a problem
        return first.map(function, *others)
    if isinstance(first, dict):
        return {name: map_tensors(function, *(x[name] for x in (first, *others))) for name in first}
    if isinstance(first, tuple):
        return tuple(map_tensors(function, *items) for items in zip(first, *others, strict=True))
    return first


@dataclass(frozen=True, eq=False)
class Record:
    """Fields are tensors, records, channels, problems, tuples or dicts of those, or shared settings."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, along with its counterparts in `others`."""
        result: Self = map_tensors(function, self, *others)
        return result

    def __getitem__(self, drops: slice | Int[Tensor, " B"]) -> Self:
        if isinstance(drops, slice):
            return self.map(lambda x: x[drops])
        return self.map(lambda x: _take(x, drops))

    def where(self, mask: Bool[Tensor, " B"], other: Self) -> Self:
        """Return this record in the drops where `mask` holds, and `other` in the rest."""
        return self.map(lambda a, b: a if a is b else choose(mask, a, b), other)

    def cast(self, real: torch.dtype) -> Self:
        """Return this record in another precision."""
        return self.map(lambda x: cast(x, real))

    def repeat(self, times: int) -> Self:
        """Each drop `times` times in a row."""
        return self if times == 1 else self.map(lambda x: x.repeat_interleave(times, 0))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The drops of `parts`, one after another."""
        return parts[0] if len(parts) == 1 else parts[0].map(lambda *x: torch.cat(x), *parts[1:])


def _take(x: Tensor, drops: Tensor) -> Tensor:
    """Select drops from x, keeping its memory order."""
    if x.ndim > 1 and x.stride(0) == 1:  # keep the order of `drops_innermost`
        rows = x.movedim(0, -1).reshape(-1, len(x))
        return rows.index_select(1, drops).view(*x.shape[1:], len(drops)).movedim(-1, 0)
    return x.index_select(0, drops)
