"""A CSV table with one row per path. docs/channels.md gives the columns."""

import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.errors import InputError, InputWarning, check_number, naming, warn_of_degrees
from fimtorch.io.arrays import MAX_ENTRIES
from fimtorch.io.site import Rays, Site, direction
from fimtorch.io.text import Table, column_name, read_text
from fimtorch.model.axes import LIMITS
from fimtorch.model.problem import Problem
from fimtorch.model.tensors import phasor

SUFFIXES = (".csv", ".tsv", ".txt")
# Each link's indices, and the ends at which it meets an array and so needs a direction.
LINKS = {
    "bs_surface": (("bs",), ("aod", "aoa")),
    "surface_user": (("cell", "user"), ("aod",)),
    "bs_user": (("bs", "cell", "user"), ("aod",)),
}
_AXIS = {"drop": "B", "bs": "L", "cell": "L", "user": "K"}
_UNITS = {"deg": math.pi / 180, "rad": 1.0}
_BLANK = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class _Path:
    link: str
    drop: int | None  # None: the path is in every drop
    indices: tuple[int | None, ...]
    values: tuple[float, ...]  # power in dB; then phase, and azimuth and elevation of each end, in radians


def load_path_table(
    path: str | PathLike[str], site: Site, seed: int = 0, traced_power_dbm: float | None = None
) -> Problem:
    """Read and check a path table.

    Args:
        path: The table.
        site: The arrays, their orientation and the powers.
        seed: Draws the start phases.
        traced_power_dbm: The power that was sent, if the table gives received `power_dbm`.
    """
    with naming(path):
        table = Table(read_text(Path(path), ascii_only_matters=True), ["link"])
        reader = _RowReader(table, traced_power_dbm)
        paths = [reader.read(line, row) for line, row in table.rows()]
        if not paths:
            raise InputError("found a header and no paths")
        warn_of_degrees(path, {name: x for name, x in reader.largest.items() if "azimuth_rad" in name})
        return site.problem(*_gather(paths, site.antennas, path), seed=seed)


class _RowReader:
    """Knows which spelling of each column the table uses."""

    def __init__(self, table: Table, traced_power_dbm: float | None) -> None:
        self.table, self.offset = table, 0.0
        self.largest: Counter[str] = Counter()
        self.power, self.phase = self._one_of("power_db", "power_dbm"), self._angle_column("phase")
        if self.power == "power_dbm":
            if traced_power_dbm is None:
                raise InputError(
                    "power_dbm is a received power: set site.traced_power_dbm to the power that was sent"
                )
            check_number("site.traced_power_dbm", traced_power_dbm)
            self.offset = traced_power_dbm
        self.ends = {
            end: (
                self._angle_column(f"{end}_azimuth"),
                self._angle_column(f"{end}_elevation", f"{end}_zenith"),
            )
            for end in ("aod", "aoa")
        }
        self._one_of("user")

    def _one_of(self, *names: str) -> str:
        found = [name for name in names if name in self.table.columns]
        if len(found) != 1:
            had = f"the columns {' and '.join(found)}" if found else "no such column"
            raise InputError(f"expected one column named {' or '.join(names)}, found {had}")
        return found[0]

    def _angle_column(self, *stems: str) -> str:
        return self._one_of(*(f"{stem}_{unit}" for stem in stems for unit in _UNITS))

    def read(self, line: int, row: dict[str, str]) -> _Path:
        link = column_name(row["link"])
        if link not in LINKS:
            raise InputError(
                f"line {line}, link: found {row['link'][:40]!r}, expected one of {', '.join(LINKS)}"
            )
        power = self.table.number(line, self.power, row[self.power]) - self.offset
        if power > 60:
            raise InputError(
                f"line {line}, {self.power}: found a gain of {power:g} dB; a path loss needs a minus sign"
            )
        indices, ends = LINKS[link]
        angles = [
            self._angle(line, name, row)
            for name in (self.phase, *(n for end in ends for n in self.ends[end]))
        ]
        every_drop = row.get("drop", "").lower() in ("all", "*")
        drop = None if every_drop else self._index(line, "drop", row)
        return _Path(
            link, drop, tuple(self._index(line, name, row) for name in indices), (power, *angles, 0, 0)[:6]
        )

    def _index(self, line: int, name: str, row: dict[str, str]) -> int | None:
        if name not in row:
            return None
        if name == "drop" and row[name].lower() in _BLANK:
            raise InputError(
                f"line {line}, drop: found no number; write all for a path that is in every drop"
            )
        if _THOUSANDS.fullmatch(row[name]):
            raise InputError(f"line {line}, {name}: found {row[name]!r}, expected digits without a separator")
        value, limit = self.table.number(line, name, row[name]), LIMITS[_AXIS[name]]
        if not value.is_integer() or not 0 <= value <= limit:
            raise InputError(
                f"line {line}, {name}: found {row[name]!r}, expected a whole number from 0 to {limit:,}"
            )
        return int(value)

    def _angle(self, line: int, name: str, row: dict[str, str]) -> float:
        stem, unit = name.rsplit("_", 1)
        value = self.table.number(line, name, row[name])
        self.largest[name] = max(self.largest[name], math.ceil(abs(value)))
        radians = value * _UNITS[unit]
        elevation = math.pi / 2 - radians if stem.endswith("zenith") else radians
        if stem.endswith(("zenith", "elevation")) and abs(elevation) > math.pi / 2 + 1e-3:
            expected = "0° to 180° from the zenith" if stem.endswith("zenith") else "±90° from the horizon"
            raise InputError(
                f"line {line}, {name}: found {value:g}, expected {expected}; is the column named rightly?"
            )
        return elevation


def _gather(paths: list[_Path], antennas: int, source: object) -> tuple[Rays, Rays, Rays]:
    """Pad each link's paths to a common number."""
    used: dict[str, set[int]] = {axis: set() for axis in "BLK"}
    for p in paths:
        for name, index in zip(("drop", *LINKS[p.link][0]), (p.drop, *p.indices), strict=True):
            used[_AXIS[name]] |= set() if index is None else {index}
    first = {axis: min(min(seen, default=0), 1) for axis, seen in used.items()}  # counted from 0 or from 1
    sizes = {axis: max(seen, default=0) - first[axis] + 1 for axis, seen in used.items()}
    if sizes["L"] > 1 and any(None in p.indices for p in paths):
        raise InputError(f"found {sizes['L']} cells, expected both of the columns bs and cell")
    # Every link's size is checked before any is allocated.
    layouts = [
        [
            _layout(
                [p for p in paths if p.link == link and (p.drop is None) == shared],
                link,
                first,
                sizes,
                antennas,
            )
            for shared in (True, False)
        ]
        for link in LINKS
    ]
    for name in ("drop", "cell", "user"):
        axis = _AXIS[name]
        if used[axis] and len(used[axis]) < sizes[axis]:
            message = f"{source}: {name} runs from {first[axis]} to {max(used[axis])},"
            message += f" but only {len(used[axis])} of those have paths; the others get no channel"
            warnings.warn(message, InputWarning, stacklevel=3)
    incoming, outgoing, direct = (_rays(*pair) for pair in layouts)
    return incoming, outgoing, direct


@dataclass(frozen=True)
class _Layout:
    """Where some paths of one kind of link go in a padded array."""

    paths: list[_Path]
    places: list[tuple[int, ...]]
    shape: list[int]  # drops, the link's indices, paths

    def values(self, least: int = 0) -> Float[Tensor, "B ... 6"]:
        """`_Path.values`, with room for at least `least` paths. Padding has no power."""
        values = torch.zeros(*self.shape[:-1], max(self.shape[-1], least), 6, dtype=torch.float64)
        values[..., 0] = -math.inf
        if self.paths:
            values[tuple(torch.tensor(self.places).T)] = values.new_tensor([p.values for p in self.paths])
        return values


def _layout(
    paths: list[_Path], link: str, first: dict[str, int], sizes: dict[str, int], antennas: int
) -> _Layout:
    axes, places, count = ["B", *(_AXIS[name] for name in LINKS[link][0])], [], Counter[tuple[int, ...]]()
    for p in paths:
        place = tuple(
            0 if i is None else i - first[a] for a, i in zip(axes, (p.drop, *p.indices), strict=True)
        )
        places.append((*place, count[place]))
        count[place] += 1
    shape = [*(sizes[axis] for axis in axes), max(count.values(), default=0)]
    if shape[-1] > LIMITS["P"] or math.prod(shape[:-1]) * max(shape[-1], 1) * max(8, antennas) > MAX_ENTRIES:
        raise InputError(f"{link}: the indices and paths span {shape}, which is past the limits on sizes")
    return _Layout(paths, places, shape)


def _rays(shared: _Layout, own: _Layout) -> Rays:
    """The paths that are in every drop, then each drop's own."""
    common = shared.values(least=int(not own.paths))
    values = torch.cat([common[:1].expand_as(common), own.values()], -2)
    power, phase, aod_azimuth, aod_elevation, aoa_azimuth, aoa_elevation = values.unbind(-1)
    gain = 10 ** (power / 20) * phasor(phase)
    return Rays(gain, direction(aod_azimuth, aod_elevation), direction(aoa_azimuth, aoa_elevation))
