"""Which column holds what, and its cells as numbers."""

import math
import re
from dataclasses import dataclass

import numpy as np

from fimtorch.errors import InputError, check_number, naming
from fimtorch.io.arrays import Array
from fimtorch.io.table import Block, Table, column_name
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
    values: dict[
        str, Array
    ]  # as written, under the table's names: power, phase, then each end's angles, any delay
    roles: Array

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def where(self, chosen: Array) -> "Paths":
        indices, values = (
            {name: x[chosen] for name, x in part.items()} for part in (self.indices, self.values)
        )
        return Paths(indices, values, self.roles[chosen])


class Columns:
    """Knows which spelling of each column the table uses."""

    def __init__(
        self,
        table: Table,
        traced_power_dbm: float | None,
        needs_delays: str | None,
        user_arrays: bool = False,
        surfaces: bool = False,
    ) -> None:
        self.table, self.delay, self.user_arrays = table, None, user_arrays
        if needs_delays:
            names = [
                name
                for stem in DELAY_NAMES
                for unit in SECONDS_PER
                if (name := f"{stem}_{unit}") in table.columns
            ]
            with naming(needs_delays):
                self.delay = self._one_of(*(names or ("delay_s", "delay_ns")))
        self.power, self.phase = self._one_of("power_db", "power_dbm"), self._angle("phase")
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
        """The table's other columns."""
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
        """Our name, or else that name with an ending such as `_id`."""
        near = [f"{name}{joint}{ending}" for ending in ID_ENDINGS for joint in ("_", "")]
        if name in self.table.columns:
            return name
        found = [column for column in near if column in self.table.columns]
        return self._one_of(*found) if found else None

    def without_padding(self, block: Block) -> Block:
        """Sionna RT fills its arrays with paths that do not exist, and gives them a delay of −1 s."""
        for name, seconds in ((f"{x}_{unit}", s) for x in DELAY_NAMES for unit, s in SECONDS_PER.items()):
            if name in self.table.columns:
                cells = block.cells[name].tolist()
                padding = {x for x in set(cells) if x.lstrip()[:1] in "-−" and _is_minus_one(x, seconds)}
                block = block[np.array([x not in padding for x in cells], bool)] if padding else block
        return block

    def read(self, block: Block) -> dict[str, Paths]:
        """A block's rows, by link."""
        spellings = {cell: column_name(cell) for cell in dict.fromkeys(block.cells["link"].tolist())}
        for cell, link in spellings.items():
            if link not in LINKS:
                line = block.lines[block.cells["link"] == cell][0]
                raise InputError(
                    f"line {line}, link: found {cell.strip()[:40]!r}, expected one of {', '.join(LINKS)}"
                )
        links = np.array([spellings[cell] for cell in block.cells["link"].tolist()], object)
        return {link: self._paths(block[links == link], link) for link in LINKS}

    def _paths(self, block: Block, link: str) -> Paths:
        indices, ends = LINKS[link]
        ends = ("aod", "aoa") if self.user_arrays else ends
        names = (self.power, self.phase, *(name for end in ends for name in self.ends[end]))
        values = {name: self.table.numbers(block, name) for name in (*names, *filter(None, [self.delay]))}
        if (wrong := values[self.power] - self.sent_dbm > 60).any():
            gain = values[self.power][wrong][0] - self.sent_dbm
            raise InputError(
                f"line {block.lines[wrong][0]}, {self.power}: found a gain of {gain:g} dB;"
                " a path loss needs a minus sign"
            )
        for name in (self.ends[end][1] for end in ends):
            if (wrong := np.abs(in_radians(name, values[name])) > math.pi / 2 + 1e-3).any():
                expected = "0° to 180° from the zenith" if "zenith" in name else "±90° from the horizon"
                raise InputError(
                    f"line {block.lines[wrong][0]}, {name}: found {values[name][wrong][0]:g},"
                    f" expected {expected};"
                    " are the column's name and unit right?"
                )
        present = [
            name for name in ("drop", *indices, *["surface"] * (link != "bs_user")) if name in self.indices
        ]
        return Paths({name: self._whole_numbers(block, name) for name in present}, values, self._roles(block))

    def _roles(self, block: Block) -> Array:
        if "role" not in self.table.columns:
            return np.full(len(block.lines), NO_ROLE, np.int8)
        known = dict.fromkeys(_BLANK, NO_ROLE) | {
            name: int(x) for x in Role for name in (x.name.lower(), str(int(x)))
        }
        cells = block.cells["role"].tolist()
        codes = {x: known.get(re.sub(r"[.,]0*$", "", x.strip().lower()), UNKNOWN_ROLE) for x in set(cells)}
        return np.array([codes[x] for x in cells], np.int8)

    def _whole_numbers(self, block: Block, name: str) -> Array:
        column, result = self.indices[name], np.full(len(block.lines), EVERY_DROP)
        numbered = np.ones(len(result), bool)
        for cell in set(block.cells[column].tolist()) if name == "drop" else ():
            if cell.strip().lower() in ("all", "*"):
                numbered &= block.cells[column] != cell
            elif cell.strip().lower() in _BLANK:
                line = block.lines[block.cells[column] == cell][0]
                raise InputError(
                    f"line {line}, {column}: found no number; write all for a path that is in every drop"
                )
        block = Block(block.lines[numbered], {column: block.cells[column][numbered]})
        if found := _THOUSANDS.search("\n".join(block.cells[column].tolist())):
            line = block.lines[[found[0] in cell for cell in block.cells[column]]][0]
            raise InputError(
                f"line {line}, {column}: found {found[0].strip()!r}, expected digits without a separator"
            )
        values = self.table.numbers(block, column)
        if (wrong := (values % 1 != 0) | (values < 0) | (values >= _LARGEST_INDEX)).any():
            raise InputError(
                f"line {block.lines[wrong][0]}, {column}: found {block.cells[column][wrong][0].strip()!r},"
                " expected a whole number of at least 0, with up to 15 digits"
            )
        result[numbered] = values
        return result


def in_radians(column: str, values: Array) -> Array:
    """An angle's column, with a zenith angle turned into an elevation."""
    radians = values * RADIANS_PER[column.rpartition("_")[2]]
    return math.pi / 2 - radians if "zenith" in column else radians


def in_seconds(column: str, values: Array) -> Array:
    return values * SECONDS_PER[column.rpartition("_")[2]]


def _is_minus_one(cell: str, seconds: float) -> bool:
    try:
        return math.isclose(float(cell.replace(",", ".").replace("−", "-")) * seconds, -1, rel_tol=1e-6)
    except ValueError:
        return False
