"""The columns of a path table: which holds what, and their cells as numbers."""

import math
import re
from dataclasses import dataclass

import numpy as np

from fimtorch.errors import InputError, check_number, naming
from fimtorch.io.arrays import Array
from fimtorch.io.table import RowChunk, Table, column_name
from fimtorch.model.roles import Role

# Each link's indices, and the ends at which it meets an array and so needs a direction.
LINKS = {
    "bs_surface": (("bs",), ("aod", "aoa")),
    "surface_user": (("cell", "user"), ("aod",)),
    "bs_user": (("bs", "cell", "user"), ("aod",)),
}
RADIANS_PER = {"deg": math.pi / 180, "rad": 1.0}
SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12}
DELAY_NAMES = ("delay", "toa", "tau")
EVERY_DROP = NO_ROLE = -1
UNKNOWN_ROLE = -2
ID_ENDINGS = ("id", "idx", "index", "no", "nr", "num", "number")
_LARGEST_INDEX = 2**53
_BLANK = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_THOUSANDS = re.compile(r"^ *[1-9]\d{0,2}[.,]\d{3} *$", re.MULTILINE)


@dataclass(frozen=True)
class Paths:
    """The rows of one kind of link."""

    indices: dict[str, Array]  # under our names, for the columns that the table has
    # As written, under the table's names: power, phase, then each end's angles, and any delay.
    values: dict[str, Array]
    roles: Array

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def where(self, chosen: Array) -> "Paths":
        indices, values = (
            {name: x[chosen] for name, x in part.items()} for part in (self.indices, self.values)
        )
        return Paths(indices, values, self.roles[chosen])


class Columns:
    """A path table's columns, under whichever spelling the table uses for each."""

    def __init__(
        self,
        table: Table,
        traced_power_dbm: float | None,
        needs_delays: str | None,
        user_arrays: bool = False,
        surfaces: bool = False,
    ) -> None:
        self.table = table
        self.delay = None
        self.user_arrays = user_arrays
        if needs_delays:
            names = [
                name
                for stem in DELAY_NAMES
                for unit in SECONDS_PER
                if (name := f"{stem}_{unit}") in table.columns
            ]
            with naming(needs_delays):
                self.delay = self._one_of(*(names or ("delay_s", "delay_ns")))
        self.power = self._one_of("power_db", "power_dbm")
        self.phase = self._angle("phase")
        if self.power == "power_dbm" and traced_power_dbm is None:
            raise InputError(
                "power_dbm is a received power: set site.traced_power_dbm to the power that was sent"
            )
        if self.power == "power_db" and traced_power_dbm is not None:
            raise InputError(
                "site.traced_power_dbm: has no effect on power_db, which is a gain;"
                " if that column holds received dBm, name it power_dbm"
            )
        self.sent_dbm = 0.0 if traced_power_dbm is None else traced_power_dbm
        check_number("site.traced_power_dbm", self.sent_dbm)
        self.ends = {
            end: (self._angle(f"{end}_azimuth"), self._angle(f"{end}_elevation", f"{end}_zenith"))
            for end in ("aod", "aoa")
        }
        self.indices = {
            name: column for name in ("drop", "bs", "cell", "user") if (column := self._index(name))
        }
        if surfaces:
            with naming("site.facing_azimuth_deg is a list"):
                self.indices["surface"] = self._index("surface") or self._one_of("surface")
        if "user" not in self.indices:
            self._one_of("user")

    def unused(self) -> list[str]:
        """Return the names of the columns that are not read."""
        used = {
            "link",
            "role",
            self.power,
            self.phase,
            *self.indices.values(),
            *self.ends["aod"],
            *self.ends["aoa"],
        }
        return [name for name in self.table.columns if name and name not in used]

    def _one_of(self, *names: str) -> str:
        found = [name for name in names if name in self.table.columns]
        if len(found) != 1:
            had = (
                f"the columns {' and '.join(found)}"
                if found
                else f"only {', '.join(filter(None, self.table.columns))}"
            )
            raise InputError(f"expected one column named {' or '.join(names)}, found {had}")
        return found[0]

    def _angle(self, *stems: str) -> str:
        return self._one_of(*(f"{stem}_{unit}" for stem in stems for unit in RADIANS_PER))

    def _index(self, name: str) -> str | None:
        """Return an index's column: our name, or that with an ending such as `_id`. None if it has none."""
        near = [f"{name}{joint}{ending}" for ending in ID_ENDINGS for joint in ("_", "")]
        if name in self.table.columns:
            return name
        found = [column for column in near if column in self.table.columns]
        return self._one_of(*found) if found else None

    def without_padding(self, chunk: RowChunk) -> RowChunk:
        """Drop the rows that Sionna RT pads its arrays with: paths that do not exist, delayed by −1 s."""
        for name, seconds in ((f"{x}_{unit}", s) for x in DELAY_NAMES for unit, s in SECONDS_PER.items()):
            if name in self.table.columns:
                cells = chunk.cells[name].tolist()
                padding = {x for x in set(cells) if x.lstrip()[:1] in "-−" and _is_minus_one(x, seconds)}
                chunk = chunk[np.array([x not in padding for x in cells], bool)] if padding else chunk
        return chunk

    def read(self, chunk: RowChunk) -> dict[str, Paths]:
        """Parse a chunk's rows, and return them by kind of link."""
        spellings = {cell: column_name(cell) for cell in dict.fromkeys(chunk.cells["link"].tolist())}
        for cell, link in spellings.items():
            if link not in LINKS:
                line = chunk.lines[chunk.cells["link"] == cell][0]
                raise InputError(
                    f"line {line}, link: found {cell.strip()[:40]!r}, expected one of {', '.join(LINKS)}"
                )
        links = np.array([spellings[cell] for cell in chunk.cells["link"].tolist()], object)
        return {link: self._paths(chunk[links == link], link) for link in LINKS}

    def _paths(self, chunk: RowChunk, link: str) -> Paths:
        indices, ends = LINKS[link]
        ends = ("aod", "aoa") if self.user_arrays else ends
        names = (self.power, self.phase, *(name for end in ends for name in self.ends[end]))
        values = {name: self.table.numbers(chunk, name) for name in (*names, *filter(None, [self.delay]))}
        if (wrong := values[self.power] - self.sent_dbm > 60).any():
            gain = values[self.power][wrong][0] - self.sent_dbm
            raise InputError(
                f"line {chunk.lines[wrong][0]}, {self.power}: found a gain of {gain:g} dB;"
                " a path loss needs a minus sign"
            )
        for name in (self.ends[end][1] for end in ends):
            if (wrong := np.abs(in_radians(name, values[name])) > math.pi / 2 + 1e-3).any():
                expected = "0° to 180° from the zenith" if "zenith" in name else "±90° from the horizon"
                raise InputError(
                    f"line {chunk.lines[wrong][0]}, {name}: found {values[name][wrong][0]:g},"
                    f" expected {expected};"
                    " are the column's name and unit right?"
                )
        present = [
            name for name in ("drop", *indices, *["surface"] * (link != "bs_user")) if name in self.indices
        ]
        return Paths({name: self._whole_numbers(chunk, name) for name in present}, values, self._roles(chunk))

    def _roles(self, chunk: RowChunk) -> Array:
        if "role" not in self.table.columns:
            return np.full(len(chunk.lines), NO_ROLE, np.int8)
        known = dict.fromkeys(_BLANK, NO_ROLE) | {
            name: int(x) for x in Role for name in (x.name.lower(), str(int(x)))
        }
        cells = chunk.cells["role"].tolist()
        codes = {x: known.get(re.sub(r"[.,]0*$", "", x.strip().lower()), UNKNOWN_ROLE) for x in set(cells)}
        return np.array([codes[x] for x in cells], np.int8)

    def _whole_numbers(self, chunk: RowChunk, name: str) -> Array:
        column = self.indices[name]
        result = np.full(len(chunk.lines), EVERY_DROP)
        numbered = np.ones(len(result), bool)
        for cell in set(chunk.cells[column].tolist()) if name == "drop" else ():
            if cell.strip().lower() in ("all", "*"):
                numbered &= chunk.cells[column] != cell
            elif cell.strip().lower() in _BLANK:
                line = chunk.lines[chunk.cells[column] == cell][0]
                raise InputError(
                    f"line {line}, {column}: found no number; write all for a path that is in every drop"
                )
        chunk = RowChunk(chunk.lines[numbered], {column: chunk.cells[column][numbered]})
        if found := _THOUSANDS.search("\n".join(chunk.cells[column].tolist())):
            line = chunk.lines[[found[0] in cell for cell in chunk.cells[column]]][0]
            raise InputError(
                f"line {line}, {column}: found {found[0].strip()!r}, expected digits without a separator"
            )
        values = self.table.numbers(chunk, column)
        if (wrong := (values % 1 != 0) | (values < 0) | (values >= _LARGEST_INDEX)).any():
            raise InputError(
                f"line {chunk.lines[wrong][0]}, {column}: found {chunk.cells[column][wrong][0].strip()!r},"
                " expected a whole number of at least 0, with up to 15 digits"
            )
        result[numbered] = values
        return result


def in_radians(column: str, values: Array) -> Array:
    """Convert a column of angles to radians, with a zenith angle turned into an elevation."""
    radians = values * RADIANS_PER[column.rpartition("_")[2]]
    return math.pi / 2 - radians if "zenith" in column else radians


def in_seconds(column: str, values: Array) -> Array:
    return values * SECONDS_PER[column.rpartition("_")[2]]


def _is_minus_one(cell: str, seconds: float) -> bool:
    try:
        return math.isclose(float(cell.replace(",", ".").replace("−", "-")) * seconds, -1, rel_tol=1e-6)
    except ValueError:
        return False
