"""Named numeric arrays in `.npz` and `.mat` files. Shapes are read and limited before any data."""

import math
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, NDArray

from fimtorch.errors import InputError, check_choice
from fimtorch.files import atomic
from fimtorch.io.mat5 import list_variables, load_variables

Array = NDArray[Any]
Shapes = dict[str, tuple[int, ...]]

SUFFIXES = (".npz", ".mat")
MAX_ENTRIES = 2**28  # in one file: 4 GiB of complex doubles, or two million `paper` drops
MAX_TEXT = 2**20  # characters
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
)


@dataclass(frozen=True)
class ArrayFile:
    """The wanted arrays of a file, by their declared shapes."""

    path: Path
    kind: str  # npz, mat or hdf5
    shapes: Shapes

    @property
    def from_matlab(self) -> bool:
        return self.kind != "npz"

    def load(self) -> dict[str, Array]:
        with _reading():
            return _LOADERS[self.kind](self.path, list(self.shapes))


def existing_file(path: Path) -> Path:
    """Refuse a path that is not a file."""
    if not path.is_file():
        raise InputError("is a folder, expected a file" if path.is_dir() else "no such file")
    return path


def inspect_arrays(path: Path, names: Collection[str]) -> ArrayFile:
    """Find which of `names` a file holds. The content tells the format, not the suffix."""
    with existing_file(path).open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        kind = "npz"
    elif _HDF5 in (head[:8], head[512:]):
        kind = "hdf5"
    elif head[126:128] in (b"IM", b"MI"):
        kind = "mat"
    elif head.startswith(b"# Created by Octave"):
        raise InputError("found Octave's text format, expected a MAT-file: write it with save -v7")
    else:
        if not head:
            found = "an empty file"
        elif head.startswith(b"\x93NUMPY"):
            found = "one array (.npy)"
        else:
            found = "another format"
        raise InputError(f"found {found}, expected a NumPy .npz or a MATLAB .mat of version 5, 7 or 7.3")
    with _reading():
        shapes = _INSPECTORS[kind](path, names)
    if sum(map(math.prod, shapes.values())) > MAX_ENTRIES:
        name = max(shapes, key=lambda name: math.prod(shapes[name]))
        raise InputError(
            f"{name}: declares shape {list(shapes[name])}; the limit is {MAX_ENTRIES:,} entries per file"
        )
    return ArrayFile(path, kind, shapes)


def names_in(file: ArrayFile) -> list[str]:
    """Return the names of all the file's variables, wanted or not."""
    with _reading():
        if file.kind == "mat":
            return [variable.name for variable in list_variables(file.path)]
        if file.kind == "npz":
            with zipfile.ZipFile(file.path) as archive:
                return [name.removesuffix(".npy") for name in archive.namelist()]
        import h5py

        with h5py.File(file.path, "r") as content:
            return list(content)


def read_string(path: Path, name: str) -> str:
    """Read a variable that holds one text."""
    kind = inspect_arrays(path, ()).kind
    with _reading():
        text = _TEXT_READERS[kind](path, name)
    if text is None:
        hint = "; in MATLAB, save char(x) and no string or struct" * (kind != "npz")
        raise InputError(f"{name}: is not one text of at most {MAX_TEXT:,} characters{hint}")
    return text.strip().removeprefix("\ufeff")


def _npz_text(path: Path, name: str) -> str | None:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
        shape, _, dtype = _header(member)
    if dtype.kind not in "US" or math.prod(shape) != 1 or dtype.itemsize > 4 * MAX_TEXT:
        return None
    text = _load_npz(path, [name])[name].item()
    return text.decode() if isinstance(text, bytes) else text


def _mat_text(path: Path, name: str) -> str | None:
    variable = next(x for x in list_variables(path) if x.name == name)
    fits = variable.kind == "char" and math.prod(variable.shape) <= MAX_TEXT
    return "".join(load_variables(path, [name])[name].flat) if fits else None


def _hdf5_text(path: Path, name: str) -> str | None:
    import h5py

    with h5py.File(path, "r") as file:
        data = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
        if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual or data.size > MAX_TEXT:
            return None
        is_char = np.bytes_(data.attrs.get("MATLAB_class", "")) == b"char"
        return np.asarray(data[()], "<u2").T.tobytes().decode("utf-16-le") if is_char else None


def _header(member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    read = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
    return read(member)


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write atomically, in the format that the suffix names."""
    check_choice(f"{path}: suffix", path.suffix.lower(), SUFFIXES)
    with atomic(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **arrays)
        else:
            import scipy.io

            if wrong := [name for name in arrays if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII)]:
                raise InputError(f"{path}: {wrong[0]} cannot be a name in MATLAB; rename it, or write a .npz")
            # MATLAB's arithmetic rounds to an integer operand's type, so counts go as doubles.
            # A double cannot hold a key.
            values = {name: np.asarray(x) for name, x in arrays.items()}
            doubles = {
                name: x.astype(float) if x.dtype.kind in "iu" and name != "keys" else x
                for name, x in values.items()
            }
            scipy.io.savemat(file, doubles, oned_as="column")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # damage surfaces as whichever error the parser meets first
        raise InputError(f"is cut short or damaged ({str(error)[:100] or type(error).__name__})") from None


def _not_numbers(name: str, found: object) -> InputError:
    return InputError(f"{name}: found {found}, expected a plain array of numbers")


def _inspect_npz(path: Path, names: Collection[str]) -> Shapes:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in names if f"{name}.npy" in archive.namelist()):
            with archive.open(f"{name}.npy") as member:
                shapes[name], _, dtype = _header(member)
            if dtype.kind not in "biufc":
                raise _not_numbers(
                    name, "Python objects, which are never unpickled" if dtype.hasobject else f"type {dtype}"
                )
    return shapes


def _load_npz(path: Path, names: list[str]) -> dict[str, Array]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return {name: archive[name] for name in names}


def _inspect_mat(path: Path, names: Collection[str]) -> Shapes:
    shapes = {}
    for variable in list_variables(path):
        if variable.name in names:
            if variable.kind != "numbers":
                raise _not_numbers(variable.name, f"a MATLAB {variable.kind}")
            shapes[variable.name] = variable.shape
    return shapes


def _inspect_hdf5(path: Path, names: Collection[str]) -> Shapes:
    import h5py

    shapes = {}
    with h5py.File(path, "r") as file:
        for name in (name for name in names if name in file):
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise _not_numbers(name, "a link")
            data = file[name]
            if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
                raise _not_numbers(name, "a struct, a sparse matrix or data in another file")
            kind = np.bytes_(data.attrs.get("MATLAB_class", "double")).decode()
            if kind not in _MATLAB_NUMBERS or not (
                data.dtype.kind in "biufc" or data.dtype.names == ("real", "imag")
            ):
                raise _not_numbers(name, f"a MATLAB {kind} of type {data.dtype}")
            shapes[name] = (0, 0) if data.attrs.get("MATLAB_empty") else data.shape[::-1]
    return shapes


def _load_hdf5(path: Path, names: list[str]) -> dict[str, Array]:
    import h5py

    with h5py.File(path, "r") as file:
        raw = {name: np.asarray(file[name][()]).T for name in names}
    return {name: x["real"] + 1j * x["imag"] if x.dtype.names else x for name, x in raw.items()}


_INSPECTORS = {"npz": _inspect_npz, "mat": _inspect_mat, "hdf5": _inspect_hdf5}
_LOADERS = {"npz": _load_npz, "mat": load_variables, "hdf5": _load_hdf5}
_TEXT_READERS = {"npz": _npz_text, "mat": _mat_text, "hdf5": _hdf5_text}
