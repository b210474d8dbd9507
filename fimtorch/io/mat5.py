"""The variables of a version 5 or 7 MAT-file, by the layout in MathWorks' "MAT-File Format".

SciPy's own listing fails on a string, table or other object, and passes over a file cut short.
"""

import io
import struct
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HEADER_BYTES = 128
_COMPRESSED, _OPAQUE = 15, 17
_PREFIX_BYTES = 2**12  # of a variable: enough for its class, shape and name
_CLASSES = {
    1: "cell",
    2: "struct",
    3: "object",
    4: "char",
    16: "function",
    _OPAQUE: "string, table or other object",
}
_NUMBERS = range(5, 16)  # sparse, double, single and the integers; a logical array is one of them


@dataclass(frozen=True)
class Variable:
    name: str
    kind: str  # "numbers", or what else it is
    shape: tuple[int, ...]
    start: int  # in the file
    length: int


def _parts(data: bytes, order: str) -> Iterator[bytes]:
    """Yield the contents of consecutive data elements. A small one shares 8 bytes with its tag."""
    position = 0
    while True:
        kind, length = struct.unpack_from(f"{order}II", data, position)
        start, length = (position + 4, kind >> 16) if kind >> 16 else (position + 8, length)
        yield data[start : start + length]
        position = start + length + -(start + length) % 8


def list_variables(path: Path) -> list[Variable]:
    """List the file's variables, reading only the first bytes of each."""
    size = path.stat().st_size
    position = HEADER_BYTES
    variables = []
    with path.open("rb") as file:
        order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
        while position < size:
            file.seek(position)
            kind, length = struct.unpack(f"{order}II", file.read(8))
            if position + 8 + length > size:
                raise EOFError(f"{size:,} bytes of at least {position + 8 + length:,}")
            data = file.read(min(length, _PREFIX_BYTES))
            parts = _parts(
                zlib.decompressobj().decompress(data, _PREFIX_BYTES)[8:] if kind == _COMPRESSED else data,
                order,
            )
            code = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
            axes = b"" if code == _OPAQUE else next(parts)
            shape = struct.unpack(f"{order}{len(axes) // 4}i", axes)
            name = next(parts).decode("latin-1")
            what = "numbers" if code in _NUMBERS else _CLASSES.get(code, f"array of class {code}")
            variables.append(Variable(name, what, shape, position, 8 + length))
            position += 8 + length
    return variables


def load_variables(path: Path, names: Collection[str]) -> dict[str, np.ndarray]:
    """Load these variables as dense arrays. SciPy sees no other variable than the one that it reads."""
    import scipy.io
    import scipy.sparse

    arrays = {}
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        for variable in (x for x in list_variables(path) if x.name in names):
            file.seek(variable.start)
            x = scipy.io.loadmat(io.BytesIO(header + file.read(variable.length)))[variable.name]
            arrays[variable.name] = x.toarray() if scipy.sparse.issparse(x) else x
    return arrays
