"""Records of arrays that kernels pass by address, and their memory.

A kernel allocates nothing. Python lays out one tree of structs per thread, and the kernels get
the address of its root. Numba's own arrays would cost a dozen arguments each.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

WIDE, NARROW = 16, 4  # lanes across the elements, and across the users or antennas
ALIGNMENT = 64  # bytes
FLAGS = ("FED", "FEW")  # 0 or 1; they follow the sizes, which are never 0
Sizes = Mapping[str, int]


@dataclass(frozen=True)
class Field:
    """One word of a struct: a number, or the address of an array or of another struct."""

    kind: type  # float, complex, int or bool; or a subclass of `Struct`
    axes: tuple[str, ...] = ()  # names in `SIZES`, or numerals
    lanes: int = 1  # a complex entry holds its lanes' real parts, then their imaginary parts
    double: bool = True  # else in the working precision
    fixed: bool = True  # the word does not change during a call
    given: bool = False  # the array is the caller's, with a first axis of any length

    def dtype(self, real: str) -> np.dtype[np.generic]:
        """Return NumPy's type of one number."""
        single = real == "float32" and not self.double
        return np.dtype({float: "f4", complex: "c8"}[self.kind] if single else self.kind)


# These declare a struct's fields. They return `Any` because a kernel sees the field's value, not a `Field`.
def array(kind: type, axes: str, lanes: int = 1, double: bool = True) -> Any:
    """Declare working memory. With `lanes`, `x[i, j]` is a pack, and `x.at[i, j]` counts single lanes."""
    return Field(kind, tuple(axes.split()), lanes, double)


def wide(kind: type, axes: str) -> Any:
    """Declare an array of packs across the elements, in the working precision."""
    return array(kind, axes, WIDE, double=False)


def narrow(kind: type, axes: str) -> Any:
    """Declare an array of packs across the users or antennas, in double precision."""
    return array(kind, axes, NARROW)


def given(kind: type, axes: str = "") -> Any:
    """Declare an input or output array of the caller's, whose axes are the drops and then `axes`."""
    return Field(kind, ("0", *axes.split()), given=True)


def per_row(field: Field) -> Any:
    """Declare working memory with a first axis of any length, which `Struct.allocate` provides."""
    return replace(field, axes=("0", *field.axes), given=True)


def setting(kind: type) -> Any:
    """Declare a number that Python sets."""
    return Field(kind)


def variable(kind: type) -> Any:
    """Declare a number that kernels set."""
    return Field(kind, fixed=False)


def part(kind: type["Struct"], double: bool = False) -> Any:
    """Declare a nested struct. With `double`, its working precision is double."""
    return Field(kind, double=double)


class Struct:
    """A record of numbers, arrays and nested structs, which kernels pass by address.

    A subclass declares its fields as class attributes. An instance is Python's handle on one record.

    A method that is a kernel can be called by other kernels, and a subclass can override it. An entry
    point is compiled for a choice of such subclasses, its *variants*, which stand in wherever a `part`
    names their base class. So it holds only the code that its kind of problem needs.
    """

    fields: ClassVar[dict[str, Field]]
    # Every struct begins with these sizes. A name that ends in B is a number of packs, rounded up.
    L: int
    K: int
    U: int  # L·K, all users
    M: int
    N: int
    P: int
    Q: int
    I: int  # L·Q, all incoming paths  # noqa: E741
    LB: int  # the narrow packs of the L base stations
    UB: int  # the narrow packs of the U users
    MB: int  # the narrow packs of the M antennas
    NB: int  # the wide packs of the N elements
    RX: int  # a user's antennas
    SB: int  # the narrow packs of the shares, and any receive combiners, in a vector of variables
    PB: int  # the wide packs of those and the levels
    S: int  # the members of a group, who each have PB packs in that vector; else 1
    SL: int  # S·L
    SI: int  # S·I
    DB: int  # the wide packs of that whole vector
    UP: int  # U, padded to whole packs
    MP: int  # M, padded to whole packs
    T: int  # the length of a history
    FED: int  # 1 in transmit form, where path i feeds element i from antenna i alone; else 0
    IW: int  # the incoming paths that reach one pack of elements
    AB: int  # the packs of antennas that one incoming path leaves
    FEW: int  # 1 if the users are far fewer than the antennas
    R: int  # the order of a `Hermitian` matrix: U if `FEW`, and else M
    RB: int  # the narrow packs of R
    RU: int  # U if `FEW`, and else 1
    GB: int  # the wide packs of the grid of displacements
    GP: int  # the points of that grid
    WB: int  # the wide packs of the directions of all paths
    address: int

    def __init_subclass__(cls) -> None:
        own = {name: x for name, x in vars(cls).items() if isinstance(x, Field)}
        cls.fields = getattr(cls, "fields", dict.fromkeys(SIZES + FLAGS, Field(int))) | own

    def __init__(self, sizes: Sizes, real: str, variants: "Variants" = ()) -> None:
        """Allocate the struct, zeroed, with its arrays and parts."""
        self._sizes, self._real = sizes, real
        self._places = {name: i for i, name in enumerate(self.fields)}
        self._row = {name: self._entries(x) for name, x in self.fields.items() if x.given}
        self._held: dict[str, np.ndarray] = {}  # so that no array is freed while its address is in use
        own = {name: x for name, x in self.fields.items() if x.axes and not x.given}
        lengths = [8 * len(self.fields), *(self._bytes(x) for x in own.values())]
        ends = np.cumsum([-(-n // ALIGNMENT) * ALIGNMENT for n in lengths]).tolist()
        self._memory = np.zeros(ends[-1] + ALIGNMENT, np.uint8)
        skip = -self._memory.ctypes.data % ALIGNMENT
        self.address = self._memory.ctypes.data + skip
        self._words = self._memory[skip : skip + lengths[0]].view(np.int64)
        self.set(**sizes)
        for name, start in zip(own, ends, strict=False):
            self._words[self._places[name]] = self.address + start
        self._parts: list[Struct] = []  # those with given arrays
        for name, field in self.fields.items():
            if issubclass(field.kind, Struct):
                inner = variant_of(field.kind, variants)(sizes, "float64" if field.double else real, variants)
                setattr(self, name, inner)
                self._words[self._places[name]] = inner.address
                if inner._parts or any(x.given for x in inner.fields.values()):
                    self._parts.append(inner)

    def _entries(self, field: Field) -> int:
        return math.prod(int(self._sizes.get(axis, axis)) for axis in field.axes[field.given :])

    def _bytes(self, field: Field) -> int:
        return self._entries(field) * field.lanes * field.dtype(self._real).itemsize

    def set(self, **numbers: float) -> None:
        """Write numbers into the fields of these names."""
        for name, number in numbers.items():
            words = self._words.view(np.float64) if self.fields[name].kind is float else self._words
            words[self._places[name]] = number

    def give(self, rows: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Point the `given` fields at arrays with `rows` drops. Kernels check no index, so this does."""
        for name, x in arrays.items():
            field = self.fields[name]
            if x.size != rows * self._row[name] or x.dtype != field.kind or not x.flags.c_contiguous:
                raise ValueError(f"{name}: an array of {x.dtype} {x.shape} does not fit its kernel")
            self._held[name] = x
            self._words[self._places[name]] = x.__array_interface__["data"][0]

    def give_flat(self, **arrays: np.ndarray) -> None:
        """Point `given` fields of one axis at arrays whose lengths the kernel learns in another way."""
        for name, x in arrays.items():
            self.give(x.size, {name: x})

    def allocate(self, rows: int) -> None:
        """Allocate `rows` rows of each array, which must all be `per_row`. Large enough memory is kept."""
        for name, field in self.fields.items():
            size = rows * self._bytes(field) + ALIGNMENT if field.given else 0
            if size > len(self._held.get(name, ())):
                self._held[name] = memory = np.zeros(size, np.uint8)
                self._words[self._places[name]] = memory.ctypes.data + -memory.ctypes.data % ALIGNMENT

    def release(self) -> None:
        """Let go of the given arrays, in the parts too."""
        self._held.clear()
        for own in self._parts:
            own.release()


SIZES = tuple(name for name in Struct.__annotations__ if name.isupper() and name not in FLAGS)
Variants = tuple[type[Struct], ...]


def variant_of(struct: type[Struct], variants: Variants) -> type[Struct]:
    """Return the subclass that stands in for this struct, or else the struct itself."""
    return next((x for x in variants if issubclass(x, struct)), struct)
