"""Delimited tables as spreadsheets save them, read a chunk of rows at a time."""

import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array

MAX_ROWS = 5_000_000
CHUNK_ROWS = 4096
UNITS = {"db": "db", "dbm": "dbm", "dbw": "dbw", "w": "w", "mw": "mw", "linear": "linear"}
UNITS |= {unit: unit for unit in ("s", "ms", "us", "ns", "ps")}
UNITS |= dict.fromkeys(("deg", "degs", "degree", "degrees"), "deg") | dict.fromkeys(
    ("rad", "radian", "radians"), "rad"
)
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # lines
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NOT_IN_NUMBERS = re.compile(r"[^-+.,\deE\n ]", re.ASCII)
# #N/A, #REF!, #NAME?, ##### and their translations, which must not pass for comments.
_ERROR_VALUE = re.compile(r"#(#+|[^\s#]+[!?]|N[/.]?[ABDV]\.?|Н/Д|I/T|SAKNAS|PUUTTUU)", re.IGNORECASE)
_MINUSES = str.maketrans("\u2212\u2013", "--")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def column_name(cell: str) -> str:
    """Normalise a header cell: `AoD Azimuth (deg)` becomes `aod_azimuth_deg`."""
    return "_".join(re.findall(r"[^\W_]+", cell.lower().replace("°", " deg")))


def as_text(cell: str) -> str:
    """Mark a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


def is_number(cell: str) -> bool:
    """Return whether a cell is written as a number."""
    return _NUMBER.fullmatch(cell.translate(_MINUSES)) is not None


def _lines(text: str) -> Iterator[str]:
    """Yield the lines of a text, without making a second copy of all of it."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="\n")
        start = end


@dataclass(frozen=True)
class RowChunk:
    """Consecutive rows of a table, by column. Cells may have spaces around them."""

    lines: Array
    cells: dict[str, Array]

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.lines[rows], {name: x[rows] for name, x in self.cells.items()})


class Table:
    """A delimited table, whose header is the first line that has the `anchors` among its cells."""

    def __init__(self, text: str, anchors: Collection[str]) -> None:
        self._text = text
        self._first, self._delimiter, self._header = self._find_header(anchors)
        self.columns = list(self._header)
        self._units: list[str] | None = None
        self._decimals: dict[str, str] = {}
        self._read_units()
        last = next((n for n in range(len(text), 0, -1) if text[n - 1] != "\n"), 0)
        if (count := text.count("\n", 0, last) - self._first - (self._units is not None)) > MAX_ROWS:
            raise InputError(f"found {count:,} lines under the header; the limit is {MAX_ROWS:,}")
        for index, name in enumerate(self.columns):
            if name and name in self.columns[:index]:
                raise InputError(f"line {self._first + 1}: found the column {name} twice")

    def _find_header(self, anchors: Collection[str]) -> tuple[int, str, list[str]]:
        for index, line in enumerate(itertools.islice(_lines(self._text), _HEADER_WITHIN)):
            for delimiter in _DELIMITERS:
                names = [
                    column_name(cell) for cell in next(csv.reader([line[:50_000]], delimiter=delimiter), [])
                ]
                if len(names) > 1 and all(anchor in names for anchor in anchors):
                    return index, delimiter, names
        raise InputError(f"found no header line, expected one with the column {' and '.join(anchors)}")

    def _read_units(self) -> None:
        """Complete the columns' names from the first row, if it has units and no numbers."""
        line, cells = next(self._records(), (0, []))
        units = [UNITS.get(column_name(cell)) for cell in cells]
        if not any(units) or any(is_number(cell.strip()) for cell in cells):
            return
        for index, (name, unit) in enumerate(zip(self._header, units, strict=False)):
            named = UNITS.get(name.rpartition("_")[2])
            if unit and named and unit != named:
                raise InputError(
                    f"line {line}, {name}: found the unit {cells[index]!r}, which contradicts the name"
                )
            self.columns[index] = f"{name}_{unit}" if unit and not named else name
        self._units = cells

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and cells. Blank rows, comments and repeated headers are skipped."""
        body = itertools.islice(_lines(self._text), self._first + 1, None)
        reader = csv.reader(body, delimiter=self._delimiter, skipinitialspace=True)
        width = len(self.columns)
        ordinary = set[str]()  # first cells that need no second look
        try:
            for cells in reader:
                line = self._first + 1 + reader.line_num
                if len(cells) == width and cells[0] in ordinary:
                    yield line, cells
                elif self._is_data(line, [cell.strip() for cell in cells]) and cells != self._units:
                    if len(ordinary) < CHUNK_ROWS and column_name(cells[0]) not in ("", self._header[0]):
                        ordinary.add(cells[0])
                    yield line, (cells + [""] * width)[:width]
        except csv.Error as error:
            raise InputError(f"line {self._first + 1 + reader.line_num}: {error}") from None

    def _is_data(self, line: int, cells: list[str]) -> bool:
        if not any(cells):
            return False
        if cells[0].startswith("#"):
            if _ERROR_VALUE.fullmatch(cells[0]) and any(cell.strip("#") for cell in cells[1:]):
                raise InputError(
                    f"line {line}, {self.columns[0]}: found {cells[0]!r}, a spreadsheet's error value"
                )
            return False
        if any(cells[len(self.columns) :]):
            width = max(index for index, name in enumerate(self.columns) if name) + 1
            raise InputError(
                f"line {line}: found {len(cells)} cells, expected {width};"
                " with decimal commas, separate the cells by semicolons"
            )
        return not all(column_name(cell) == name for cell, name in zip(cells, self._header, strict=False))

    def chunks(self) -> Iterator[RowChunk]:
        """Yield all rows in order, a chunk at a time."""
        records = self._records()
        while True:
            lines = []
            flat: list[str] = []  # one flat list gives the garbage collector nothing to visit
            for line, cells in itertools.islice(records, CHUNK_ROWS):
                lines.append(line)
                flat += cells
            if not lines:
                return
            columns = np.fromiter(flat, object, len(flat)).reshape(len(lines), -1).T
            yield RowChunk(np.array(lines), dict(zip(self.columns, columns, strict=True)))

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Yield each row's line number and trimmed cells."""
        for line, cells in self._records():
            yield line, {name: cell.strip() for name, cell in zip(self.columns, cells, strict=True)}

    def numbers(self, chunk: RowChunk, column: str) -> Array:
        """Parse a whole column, as `number` parses a cell."""
        cells: Sequence[str] = chunk.cells[column].tolist()
        text = "\n".join(cells)
        if not _NOT_IN_NUMBERS.search(text) and all(mark in self._decimals for mark in ".," if mark in text):
            try:
                values = np.array(text.replace(",", ".").split("\n") if "," in text else cells, float)
                if len(values) == len(cells) and np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        pairs = zip(chunk.lines.tolist(), cells, strict=True)
        return np.array([self.number(line, column, cell.strip()) for line, cell in pairs], float)

    def number(self, line: int, column: str, cell: str) -> float:
        """Parse a cell as a number. The decimal mark is a point or a comma, the same throughout the table."""
        plain = cell.translate(_MINUSES)
        value = float(plain.replace(",", ".")) if is_number(cell) else math.nan
        if not math.isfinite(value):
            found = repr(cell[:40]) if cell else "an empty cell"
            raise InputError(f"line {line}, {column}: found {found}, expected a number")
        for mark in ".,":
            if mark in plain and mark not in self._decimals:
                self._decimals[mark] = f"{cell!r} in line {line}"
                if len(self._decimals) == 2:
                    raise InputError(
                        f"found {' and '.join(self._decimals.values())}, expected one kind of decimal mark"
                    )
        return value
