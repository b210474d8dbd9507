"""Arrays of a tape: strided views of buffers, whose entries are packs of real numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

Shape = tuple[int, ...]


@dataclass(eq=False)
class Buffer:
    """A stretch of memory. A constant has its `values`, and `version` counts the writes so far."""

    size: int
    is_double: bool
    values: Tensor | None = None
    version: int = 0


class View(NamedTuple):
    """An array within a buffer. A complex entry's imaginary part follows its real part."""

    buffer: Buffer
    offset: int
    shape: Shape
    strides: Shape
    is_complex: bool = False
    is_conjugated: bool = False  # whether the array is the conjugate of what the buffer holds

    @classmethod
    def new(cls, shape: Sequence[int], is_double: bool, is_complex: bool = False) -> "View":
        """Return a contiguous array in a buffer of its own."""
        width = 1 + is_complex
        strides = tuple(width * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(Buffer(width * math.prod(shape), is_double), 0, tuple(shape), strides, is_complex)

    @property
    def is_double(self) -> bool:
        return self.buffer.is_double

    @property
    def real(self) -> "View":
        return View(*self[:4])

    @property
    def imag(self) -> "View":
        assert self.is_complex and not self.is_conjugated
        return View(self.buffer, self.offset + 1, self.shape, self.strides)

    @property
    def pairs(self) -> "View":
        """The real and imaginary parts along a new last axis. A real array has that axis with one entry."""
        assert not self.is_conjugated
        return View(self.buffer, self.offset, (*self.shape, 1 + self.is_complex), (*self.strides, 1))

    @property
    def as_complex(self) -> "View":
        """The inverse of `pairs`."""
        assert (self.shape[-1], self.strides[-1]) == (2, 1)
        return View(self.buffer, self.offset, self.shape[:-1], self.strides[:-1], True)

    @property
    def transposed(self) -> "View":
        return self.moved(-1, -2)

    def conj(self) -> "View":
        return self._replace(is_conjugated=self.is_complex and not self.is_conjugated)

    def _with(self, axes: Sequence[tuple[int, int]], offset: int = 0) -> "View":
        shape, strides = zip(*axes, strict=True) if axes else ((), ())
        return View(self.buffer, self.offset + offset, shape, strides, self.is_complex, self.is_conjugated)

    @property
    def _axes(self) -> list[tuple[int, int]]:
        return list(zip(self.shape, self.strides, strict=True))

    def narrow(self, axis: int, start: int, stop: int | None = None, step: int = 1) -> "View":
        axes = self._axes
        length, stride = axes[axis]
        places = range(length)[start:stop:step]
        axes[axis] = (len(places), step * stride)
        return self._with(axes, places.start * stride)

    def select(self, axis: int, index: int) -> "View":
        axes = self._axes
        length, stride = axes.pop(axis)
        return self._with(axes, index % length * stride)

    def unsqueeze(self, axis: int) -> "View":
        axes = self._axes
        axes.insert(axis % (len(axes) + 1), (1, 0))
        return self._with(axes)

    def moved(self, source: int, target: int) -> "View":
        axes = self._axes
        axes.insert(target % len(axes), axes.pop(source))
        return self._with(axes)

    def permuted(self, order: Sequence[int]) -> "View":
        axes = self._axes
        return self._with([axes[axis] for axis in order])

    def diagonal(self) -> "View":
        """Return the diagonal of the last two axes."""
        *axes, (rows, by_row), (columns, by_column) = self._axes
        return self._with([*axes, (min(rows, columns), by_row + by_column)])

    def expanded(self, shape: Shape) -> "View":
        if shape == self.shape:
            return self
        strides = [0] * (len(shape) - len(self.shape)) + [stride * (n > 1) for n, stride in self._axes]
        return self._replace(shape=shape, strides=tuple(strides))


def broadcast(views: Sequence[View]) -> Shape:
    """Return the shape that these arrays have together."""
    rank = max(len(x.shape) for x in views)
    padded = ((1,) * (rank - len(x.shape)) + x.shape for x in views)
    return tuple(max(lengths) if min(lengths) else 0 for lengths in zip(*padded, strict=True))
