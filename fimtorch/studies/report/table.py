"""A study's tidy table, which holds all that its figure needs."""

import csv
import io
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from fimtorch.errors import InputError, check_choice, naming
from fimtorch.files import atomic, check_version
from fimtorch.io.table import Table, as_text, is_number
from fimtorch.io.text import read_text
from fimtorch.model.schemes import ALL_SCHEMES

Key = TypeVar("Key", bound=Hashable)

# Version 2 adds the column `axis` and the metrics from `value` on. A table with nothing newer stays 2.
FORMAT_VERSION = 5  # which adds curves of plain numbers
_SINCE_3 = ("radiated_dbm", "radiated_map_dbm", "user_direction")
_SINCE_4 = ("outage_percent", "target_direction", "eavesdropper_direction")  # and `OWN`
_PILOT_METRICS = {"nmse_db": ("nmse",), "nmse_unsounded_db": ("nmse_unsounded",), "net_rate": ("net_rate",)}
OWN = ("metric", "trade_off")  # the plots of a study's own metrics, whose rows bear their names
# Each metric, and the plots that draw it.
METRICS: dict[str, tuple[str, ...]] = {
    "wsr": ("wsr", "element_map"),
    "gain_percent": ("gain",),
    "iterations": ("iterations",),
    "converged_percent": ("element_map",),
    "ms_per_drop": ("time",),
    "wsr_at_iteration": ("convergence",),
    "user_rate": ("rate_map",),
    "edge_user_rate": ("rate_map",),
    "element_wsr": ("element_map",),
    "no_element_wsr": ("element_map",),
    "all_elements_wsr": ("element_map",),
    "value": ("wsr",),
    "gain_db": ("gain",),
    "value_at_iteration": ("convergence",),
    "infeasible": (),
    "outage_percent": ("outage",),
    **_PILOT_METRICS,
    "ratio_to_joint": (),
    "rate_cdf": ("rate_cdf",),
    "reflected_db": ("beam_pattern",),  # from each curve's own peak; only read
    "radiated_dbm": ("beam_pattern",),
    "radiated_map_dbm": ("beam_map",),
    "user_direction": ("beam_pattern", "beam_map"),
    "target_direction": ("beam_pattern", "beam_map"),
    "eavesdropper_direction": ("beam_pattern", "beam_map"),
    "displacement": ("surface", "surface_3d"),
}
PLOTS = tuple(dict.fromkeys(plot for plots in METRICS.values() for plot in plots))
# The plots of one number against the sweep.
SWEPT = ("wsr", "gain", "iterations", "time", "outage", "nmse", "nmse_unsounded", "net_rate")

_COORDINATES = dict.fromkeys(
    ("wsr_at_iteration", "value_at_iteration", "rate_cdf", "reflected_db", "radiated_dbm"), "x"
)
_COORDINATES |= dict.fromkeys(
    ("user_rate", "element_wsr", "displacement", *_SINCE_3[1:], *_SINCE_4[1:]), "xy"
)


@dataclass(frozen=True)
class Row:
    """One estimate. docs/studies.md explains the columns."""

    plot: str  # the panel that draws it; empty if none does
    metric: str
    curve: str
    scheme: str  # empty for a curve of plain numbers, which has no drops either
    parameter: str
    value: float | str
    x: float | None
    y: float | None
    mean: float
    ci_low: float | None
    ci_high: float | None
    drops: int
    axis: str = ""  # the label of the vertical axis; empty for the plot's usual one
    x_axis: str = ""  # and of a trade-off's horizontal one


COLUMNS = [field.name for field in fields(Row)]


WSR_LABEL = "Weighted sum rate (bit/s/Hz)"
_Y_LABELS = {
    "wsr": WSR_LABEL,
    "convergence": WSR_LABEL,
    "gain": "Gain in WSR (%)",
    "iterations": "Iterations per drop",
    "outage": "Outage on the true channel (%)",
    "nmse": "NMSE at the sounded settings (dB)",
    "nmse_unsounded": "NMSE at other settings (dB)",
    "net_rate": "WSR net of pilots (bit/s/Hz)",
    "time": "Time per drop (ms)",
}
# The plots that are over the feasible drops.
_MEANS = ("wsr", "gain", "net_rate", "outage", "convergence", "rate_cdf", *OWN)


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def name_of(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def y_label(row: Row) -> str:
    return row.axis or _Y_LABELS.get(row.plot or row.metric, row.metric)


def shares_left(rows: list[Row]) -> Callable[[Row], float]:
    """Return a function that gives the share of its point's drops that a row's mean is over.

    The row of the iterations counts them all.
    """
    totals = {(row.curve, row.parameter, row.value): row.drops for row in rows if row.metric == "iterations"}

    def share(row: Row) -> float:
        total = totals.get((row.curve, row.parameter, row.value), row.drops)
        return row.drops / max(1, total) if row.scheme and row.plot in (*_MEANS, "") else 1.0

    return share


def without_baseline(panel: list[Row]) -> list[Row]:
    """Return a panel's rows without the baseline's gains over itself, unless it has no others.

    The label of the axis names the baseline. In version 1 there is no label, and the baseline is rigid.
    """

    def is_own_gain(row: Row) -> bool:
        named = f" over {row.curve} (" in row.axis if row.axis else row.scheme == "ris"
        return row.plot == "gain" and named and not (row.mean or row.ci_high)

    return [row for row in panel if not is_own_gain(row)] or panel


def _version(row: Row) -> int:
    if not row.scheme:
        return 5
    if row.plot in OWN or row.metric in (*_SINCE_4, *_PILOT_METRICS) or row.metric not in METRICS:
        return 4
    return 3 if row.metric in _SINCE_3 else 2


def write_table(path: Path, rows: list[Row]) -> None:
    """Write a study's table in UTF-8 with a byte-order mark, without which Excel misreads λ."""
    text = io.StringIO()
    version = max(map(_version, rows), default=2)
    columns = [*COLUMNS[:-2], "format_version", "axis", *["x_axis"] * (version > 3)]
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for row in rows:
        cells = {name: as_text(x) if isinstance(x, str) else x for name, x in vars(row).items()}
        writer.writerow(cells | {"format_version": version})
    with atomic(path) as file:
        file.write(text.getvalue().encode("utf-8-sig"))


def read_table(path: Path) -> list[Row]:
    """Read a study's table, also after a spreadsheet has saved it."""
    with naming(path):
        table = Table(read_text(path), ["metric", "curve"])
        if missing := [
            name for name in (*COLUMNS, "format_version") if name not in (*table.columns, *COLUMNS[-2:])
        ]:
            raise InputError(f"missing the columns {', '.join(missing)}, expected a study's CSV")
        rows = [_row(path, table, line, cells) for line, cells in table.rows()]
        if not any(row.plot for row in rows):
            raise InputError("found no row to plot")
        return rows


def _row(path: Path, table: Table, line: int, cells: dict[str, str]) -> Row:
    check_version(path, int(table.number(line, "format_version", cells["format_version"])), FORMAT_VERSION)
    row: dict[str, Any] = {
        name: " ".join(cells.get(name, "").removeprefix("'").split())
        for name in ("curve", "parameter", "value", "metric", *COLUMNS[-2:])
    }
    kinds = {"plot": (*PLOTS, *OWN, ""), "metric": tuple(METRICS), "scheme": (*ALL_SCHEMES, "")}
    if cells["plot"].lower() in OWN or (not cells["plot"] and cells["metric"].lower() not in METRICS):
        del kinds["metric"]
    for name, choices in kinds.items():
        row[name] = cells[name].lower()
        check_choice(f"line {line}, {name}", row[name], choices)
    needed = (
        "mean",
        "drops",
        *("x" if row["plot"] == "trade_off" else _COORDINATES.get(row["metric"], "")),
    )
    for name in ("x", "y", "mean", "ci_low", "ci_high", "drops"):
        row[name] = table.number(line, name, cells[name]) if cells[name] or name in needed else None
    if is_number(cells["value"]):
        row["value"] = table.number(line, "value", cells["value"])
    row["drops"] = int(row["drops"])
    if not row["scheme"] and (row["drops"] or row["plot"] not in (*SWEPT, "metric", "")):
        check_choice(f"line {line}, scheme", "", ALL_SCHEMES)
    return Row(**row)
