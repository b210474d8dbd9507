"""Text and tables as editors and spreadsheets save them."""

import codecs
import csv
import io
import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml

from fimtorch.errors import InputError
from fimtorch.io.arrays import existing_file

MAX_TEXT_BYTES = 2**29
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50  # lines
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MINUSES = str.maketrans("\u2212\u2013", "--")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def read_text(path: Path, ascii_only_matters: bool = False, limit: int = MAX_TEXT_BYTES) -> str:
    """Decode UTF-8, -16 or -32. A legacy code page cannot be told from another, so it is refused
    unless the caller reads only ASCII."""
    if existing_file(path).stat().st_size > limit:
        raise InputError(f"found {path.stat().st_size:,} bytes; the limit is {limit:,}")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"is cut short or damaged: byte {error.start} is not valid {encoding}") from None
        if not ascii_only_matters:
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"line {line}: found text that is not UTF-8; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("found binary data, expected text; save a spreadsheet as CSV")
    return re.sub(r"\r*\n|\r", "\n", text)


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise InputError(f"line {key.start_mark.line + 1}: found {key.value} a second time")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?[\d.]+[eE][-+]?\d+$"), list("-+.0123456789")
)


def read_yaml(path: Path) -> Any:
    """A small YAML file's content."""
    try:
        return yaml.load(read_text(path, limit=2**20), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def column_name(cell: str) -> str:
    """`AoD Azimuth (deg)` becomes `aod_azimuth_deg`."""
    return "_".join(re.findall(r"[^\W_]+", cell.lower().replace("°", " deg")))


def as_text(cell: str) -> str:
    """Mark a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


class Table:
    """A delimited table. Its header is the first line that has the `anchors` among its cells."""

    def __init__(self, text: str, anchors: Collection[str]) -> None:
        self._lines = text.split("\n")
        self._first, self._delimiter, self.columns = self._find_header(anchors)
        self._decimals: dict[str, str] = {}
        for index, name in enumerate(self.columns):
            if name and name in self.columns[:index]:
                raise InputError(f"line {self._first + 1}: found the column {name} twice")

    def _find_header(self, anchors: Collection[str]) -> tuple[int, str, list[str]]:
        for index, line in enumerate(self._lines[:_HEADER_WITHIN]):
            for delimiter in _DELIMITERS:
                names = [
                    column_name(cell) for cell in next(csv.reader([line[:50_000]], delimiter=delimiter), [])
                ]
                if len(names) > 1 and all(anchor in names for anchor in anchors):
                    return index, delimiter, names
        raise InputError(f"found no header line, expected one with the column {' and '.join(anchors)}")

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line number and trimmed cells. Blank rows, comments and repeated headers are skipped."""
        body = io.StringIO("\n".join(self._lines[self._first + 1 :]))
        reader = csv.reader(body, delimiter=self._delimiter, skipinitialspace=True)
        width = max(index for index, name in enumerate(self.columns) if name) + 1
        try:
            for raw in reader:
                line, cells = self._first + 1 + reader.line_num, [cell.strip() for cell in raw]
                if not any(cells) or cells[0].startswith("#") or self._is_header(cells):
                    continue
                if any(cells[len(self.columns) :]):
                    raise InputError(
                        f"line {line}: found {len(cells)} cells, expected {width};"
                        " with decimal commas, separate the cells by semicolons"
                    )
                yield line, dict(zip(self.columns, cells + [""] * width, strict=False))
        except csv.Error as error:
            raise InputError(f"line {self._first + 1 + reader.line_num}: {error}") from None

    def _is_header(self, cells: list[str]) -> bool:
        return all(column_name(cell) == name for cell, name in zip(cells, self.columns, strict=False))

    @staticmethod
    def is_number(cell: str) -> bool:
        """Whether a cell is written as a number."""
        return _NUMBER.fullmatch(cell.translate(_MINUSES)) is not None

    def number(self, line: int, column: str, cell: str) -> float:
        """A cell's value. The decimal mark is a point or a comma, the same throughout the table."""
        plain = cell.translate(_MINUSES)
        value = float(plain.replace(",", ".")) if self.is_number(cell) else math.nan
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
