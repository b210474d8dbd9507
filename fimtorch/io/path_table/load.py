"""The conversion of a path table's rows to a `Problem`."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import torch

from fimtorch.errors import InputError, InputWarning, naming, near_misses
from fimtorch.io.arrays import Array
from fimtorch.io.path_table.columns import EVERY_DROP, LINKS, Columns, Paths, in_radians, in_seconds
from fimtorch.io.path_table.numbering import AXIS, number
from fimtorch.io.path_table.roles import roles_in
from fimtorch.io.path_table.suspicions import StrayIndices, check_carrier, check_units
from fimtorch.io.site import Site
from fimtorch.io.table import Table
from fimtorch.io.text import read_text
from fimtorch.model.axes import LIMITS
from fimtorch.model.problem import Problem
from fimtorch.model.steering import direction
from fimtorch.model.tensors import phasor
from fimtorch.scenarios.rays import Rays

SUFFIXES = (".csv", ".tsv", ".txt")
MAX_PADDED_PATHS = 2**25  # of one kind of link, once all its links have the same number


def load_path_table(
    path: str | PathLike[str], site: Site, seed: int = 0, traced_power_dbm: float | None = None
) -> Problem:
    """Read and check a path table.

    Examples:
        >>> site = fimtorch.Site(ny=8, nz=8, antennas=4, power_dbm=30, noise_dbm=-94, facing_azimuth_deg=0)
        >>> len(fimtorch.load_path_table("paths.csv", site))
        2

    Args:
        path: The table.
        site: The arrays, their orientation and the powers.
        seed: Draws the start phases.
        traced_power_dbm: The power that was sent, if the table gives received `power_dbm`.
    """
    with naming(path):
        table = Table(read_text(Path(path), ascii_only_matters=True), ["link"])
        columns = Columns(
            table, traced_power_dbm, _needs_delays(site), site.user_antennas > 1, bool(site.surfaces)
        )
        paths, doubts = _read(columns)
        surfaces = _surface_numbers(paths, len(site.surfaces))
        values = _joined(rows.values for rows in paths.values())
        doubts += [*check_units(columns, values), *check_carrier(columns, values, site)]
        axes = number(paths, site.drops, doubts.append)
        # Every link's size is checked before any is allocated.
        layouts = {link: _layout(link, rows, axes, site.antennas or 1) for link, rows in paths.items()}
        if site.role is None:
            site = replace(site, role=roles_in(paths.values(), axes, doubts.append))
        if site.antennas is None:
            if not len(paths["bs_user"]):
                raise InputError("found no bs_user paths, which are all that the transmit form uses")
            if others := sum(len(rows) for link, rows in paths.items() if link != "bs_user"):
                doubts.append(f"the transmit form leaves out the {others} paths of a reflecting surface")
        for doubt in doubts:
            warnings.warn(f"{path}: {doubt}", InputWarning, stacklevel=2)
        if site.surfaces:

            def rays(link: str, rows: Paths) -> Rays:
                return _rays(rows, *_layout(link, rows, axes, site.antennas or 1), columns, site)

            inward, outward = (
                [rays(link, paths[link].where(numbers == s)) for s in range(len(site.surfaces))]
                for link, numbers in surfaces.items()
            )
            return site.scene(inward, outward, rays("bs_user", paths["bs_user"]), seed)
        incoming, outgoing, direct = (
            _rays(paths.pop(link), *layouts.pop(link), columns, site) for link in LINKS
        )
        if site.antennas is None:
            return site.transmit_problem(direct, seed)
        return site.problem(incoming, outgoing, direct, seed=seed)


def _surface_numbers(paths: Mapping[str, Paths], count: int) -> dict[str, Array]:
    """Take the column `surface` out of the indices, and return each row's surface number by link.

    The column's labels, in order, stand for the site's surfaces.
    """
    labels = {link: rows.indices.pop("surface") for link, rows in paths.items() if "surface" in rows.indices}
    used = np.unique(np.concatenate([np.zeros(0, int), *labels.values()]))
    if len(used) != count:
        raise InputError(
            f"surface: found {len(used)} values, expected the {count} of site.facing_azimuth_deg"
        )
    return {link: np.searchsorted(used, x) for link, x in labels.items()}


def _needs_delays(site: Site) -> str | None:
    """Return the setting that makes the paths' delays necessary, or None if none does."""
    if site.subcarriers > 1:
        return "site.subcarriers"
    if site.near_field:
        return "site.near_field"
    return None if site.phase_has_carrier else "site.phase_has_carrier=false"


def _read(columns: Columns) -> tuple[dict[str, Paths], list[str]]:
    strays = StrayIndices(columns)
    chunks = []
    for chunk in columns.table.chunks():
        chunk = columns.without_padding(chunk)
        strays.watch(chunk)
        chunks.append(columns.read(chunk))
    if not chunks:
        raise InputError("found a header and no paths")
    paths = {
        link: Paths(
            _joined(x[link].indices for x in chunks),
            _joined(x[link].values for x in chunks),
            np.concatenate([x[link].roles for x in chunks]),
        )
        for link in LINKS
    }
    optional = [
        name
        for name in ("role", "drop", "bs", "cell")
        if name not in (*columns.table.columns, *columns.indices)
    ]
    near = near_misses(columns.unused(), optional).items()
    return paths, [*strays.check(), *(f"{name}: is not read; did you mean {ours}?" for name, ours in near)]


def _joined(parts: Iterable[Mapping[str, Array]]) -> dict[str, Array]:
    parts = list(parts)
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([part[name] for part in parts if name in part]) for name in names}


def _layout(link: str, rows: Paths, axes: Mapping[str, Array], antennas: int) -> tuple[list[int], Array, int]:
    """Return the padded shape, each row's flat position in it, and how many paths are in every drop.

    Those paths come first, and have their position in the first drop.
    """
    names = ("drop", *LINKS[link][0])
    none = np.zeros(len(rows), int)
    shape = [len(axes[AXIS[name]]) for name in names]
    shared = rows.indices.get("drop", none + EVERY_DROP) == EVERY_DROP
    if any(n > LIMITS[AXIS[name]] for name, n in zip(names, shape, strict=True)):
        raise InputError(f"{link}: {', '.join(names)} span {shape}, which is past the limits on sizes")
    places = [
        np.searchsorted(axes[AXIS[name]], rows.indices[name]) if name in rows.indices else none
        for name in names
    ]
    links = np.ravel_multi_index(places, shape)
    slots = none.copy()
    counts = list[int]()
    for group in (shared, ~shared):
        order = np.flatnonzero(group)[np.argsort(links[group], kind="stable")]
        rank = np.arange(len(order)) - np.searchsorted(links[order], links[order])
        slots[order] = sum(counts) + rank
        counts.append(int(rank.max(initial=-1)) + 1)
    shape.append(max(sum(counts), 1))
    if shape[-1] > LIMITS["P"] or math.prod(shape) * max(8, antennas) > 8 * MAX_PADDED_PATHS:
        raise InputError(f"{link}: the indices and paths span {shape}, which is past the limits on sizes")
    return shape, links * shape[-1] + slots, counts[0]


def _rays(rows: Paths, shape: list[int], places: Array, shared: int, columns: Columns, site: Site) -> Rays:
    def padded(values: Array, fill: float = 0.0) -> torch.Tensor:
        result = np.full(shape, fill)
        result.flat[places] = values
        result[1:, ..., :shared] = result[:1, ..., :shared]
        return torch.from_numpy(result)

    (_, power), *others = rows.values.items()
    phase, *angles = (padded(in_radians(name, x)) for name, x in others if name != columns.delay)
    delay = padded(in_seconds(columns.delay, rows.values[columns.delay])) if columns.delay else None
    if delay is not None and site.carrier_ghz and not site.phase_has_carrier:
        phase = phase - math.tau * (delay * site.carrier_ghz * 1e9 % 1)
    gain = 10 ** (padded(power - columns.sent_dbm, -math.inf) / 20) * phasor(phase)
    departure = direction(*angles[:2])
    return Rays(gain, departure, direction(*angles[2:]) if angles[2:] else departure, delay)
