"""Tables that parse, but whose values contradict their columns' names."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
import torch

from fimtorch.errors import InputError
from fimtorch.io.arrays import Array
from fimtorch.io.path_table.columns import DELAY_NAMES, ID_ENDINGS, Columns, in_radians, in_seconds
from fimtorch.io.site import Site
from fimtorch.io.table import RowChunk

_TURN = math.tau + 0.01
_SURE_FROM = 8  # different values of a column
_SYNONYMS = {
    "drop": (
        "drops snapshot snap realisation realization sample trial run frame time t timestep slot"
        " scene iteration"
    ),
    "bs": "tx transmitter basestation base_station station gnb enb ap trp",
    "cell": "sector serving_cell serving_bs",
}
_ENDING = re.compile(f"_?({'|'.join(ID_ENDINGS)})$")
# Whole numbers that describe a path, or a measurement with a unit.
_NO_INDEX = re.compile(
    r"path|ray|tap|cluster|bounce|reflect|diffract|inter|order|los|type|(^|_)([xyz]|[nmu]?s|m|[kmg]?hz|db[mw]?|deg|rad)$"
)
_LONGEST_DELAY = 1.0  # seconds
_CLUSTERED = 0.1  # the least mean of exp(2j·phase) that counts
_DISTINCT_UP_TO = 10_000


def check_units(columns: Columns, values: Mapping[str, Array]) -> Iterator[str]:
    """Refuse what cannot be meant, and yield a warning for what may not be."""
    power = values[columns.power]
    if power.min() >= 0 and 0 < power.max() < 1:
        raise InputError(
            f"{columns.power}: found only values from 0 to {power.max():.3g}, which look linear;"
            " expected 10·log10 of them"
        )
    if power.max() > columns.sent_dbm:
        yield (
            f"{columns.power}: found a gain of {power.max() - columns.sent_dbm:g} dB, more than was sent;"
            " a path loss needs a minus sign, and a linear power 10·log10"
        )
    # Only azimuths and phases can be trusted to spread: far away, every elevation is small.
    spans = {
        name: (np.abs(x).max(), len(np.unique(x[:_DISTINCT_UP_TO]))) for name, x in values.items() if len(x)
    }
    degrees = {name: span for name, span in spans.items() if name.endswith("_deg") and span[0] > 0}
    small = [
        name
        for name, (top, _) in degrees.items()
        if top <= (math.pi / 2 + 1e-3 if "elevation" in name else _TURN) and (values[name] % 1).any()
    ]
    if small:
        message = (
            f"{', '.join(small)}: found only values within the range of radians, though the name says degrees"
        )
        if len(small) == len(degrees) > 2 and max(count for _, count in degrees.values()) >= _SURE_FROM:
            raise InputError(f"{message}; rename _deg to _rad")
        yield f"{message}; they are read as degrees"
    # A carrier's phase that is not wrapped passes 360 as well.
    if large := [
        name
        for name, (top, _) in spans.items()
        if name.endswith("_rad") and top > _TURN and (top <= 360 or "phase" not in name)
    ]:
        yield f"{', '.join(large)}: found values beyond 2π, which look like degrees; they are read as radians"


def check_carrier(columns: Columns, values: Mapping[str, Array], site: Site) -> Iterator[str]:
    """Check the delays, and yield a warning if the phases seem to lack the carrier's.

    A carrier's phase spreads evenly over the circle, and that of reflections clusters at 0° and 180°.
    """
    if columns.delay and (site.subcarriers > 1 or site.near_field):
        site.band.check_delays(
            columns.delay, torch.from_numpy(in_seconds(columns.delay, values[columns.delay]))
        )
    if columns.delay and site.carrier_ghz and not site.phase_has_carrier:
        delays = in_seconds(columns.delay, values[columns.delay])
        if delays.min() < 0 or delays.max() > _LONGEST_DELAY:
            found = f"found {delays.min():.3g} to {delays.max():.3g} s"
            raise InputError(
                f"{columns.delay}: {found}, expected 0 to {_LONGEST_DELAY:g} s; is the unit right?"
            )
        if delays.max() * site.carrier_ghz * 1e9 < 1:
            yield f"{columns.delay}: no path is a wavelength long; are its unit and site.carrier_ghz right?"
        return
    if site.carrier_ghz and site.subcarriers == 1 and not site.near_field:
        yield "site.carrier_ghz: no effect unless site.phase_has_carrier=false or site.near_field=true"
    # A path that stands in many drops counts once.
    pairs = np.unique(
        np.stack([values[name][:_DISTINCT_UP_TO] for name in (columns.phase, columns.power)]), axis=1
    )
    order = abs(np.exp(2j * in_radians(columns.phase, pairs[0])).mean())
    has_delays = any(stem in name.split("_") for name in columns.unused() for stem in DELAY_NAMES)
    # Rayleigh's test, which even phases fail once in e^bar times.
    if order > _CLUSTERED and pairs.shape[1] * order**2 > (5 if has_delays else 10):
        yield (
            f"{columns.phase}: the phases cluster, as if they lacked the carrier's exp(−j·2π·f·delay);"
            " if so, give a column delay_s, and set site.phase_has_carrier=false and site.carrier_ghz"
        )


class StrayIndices:
    """A check for unused columns that look like an index which the table lacks, whose paths would merge."""

    def __init__(self, columns: Columns) -> None:
        self.absent = [name for name in _SYNONYMS if name not in columns.indices]
        self.seen: dict[str, set[str]] = {
            name: set() for name in columns.unused() if self.absent or _is_surface(name)
        }
        self.rows = 0

    def watch(self, chunk: RowChunk) -> None:
        self.rows += len(chunk.lines)
        for name, cells in self.seen.items():
            if len(cells) < _DISTINCT_UP_TO:
                cells.update(cell.strip() for cell in set(chunk.cells[name].tolist()))

    def check(self) -> Iterator[str]:
        """Refuse another word for an absent index, and yield a warning for what only looks like one."""
        for name, cells in self.seen.items():
            stem = _ENDING.sub("", name)
            labels = cells - {"", "all", "*"}
            if len(labels) < 2:
                continue
            if _is_surface(name):
                yield f"{name}: is not read; for several surfaces, give site.facing_azimuth_deg as a list"
                continue
            for ours in self.absent:
                if {name, stem} & set(_SYNONYMS[ours].split()):
                    raise InputError(
                        f"{name}: looks like the index {ours}, which the table lacks;"
                        f" rename it to {ours}, or delete it to merge its paths"
                    )
            whole = all(re.fullmatch(r"\d+([.,]0*)?", label) for label in labels)
            if (whole or stem != name) and len(labels) < self.rows and not _NO_INDEX.search(name):
                yield (
                    f"{name}: looks like an index, but is ignored,"
                    f" and the table has no {' or '.join(self.absent)};"
                    " if it is one of those, rename it"
                )


def _is_surface(column: str) -> bool:
    return _ENDING.sub("", column) in ("surface", "ris", "irs", "fim")
