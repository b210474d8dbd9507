"""The apertures of the paper's system: cells with one station each, and a surface between them."""

import functools

from fimtorch.model.apertures.layout import Layout

Keys = tuple[tuple[str, object], ...]  # of an aperture, as pairs


def cell_layout(cells: int, receivers: int, station: Keys, surface: Keys | None) -> Layout:
    """Return the layout of cells that are alike. Each receiver counts as a user with one antenna.

    Without a surface, theta turns the phases of the stations' antennas.
    """
    apertures: dict[str, dict[str, object]] = {
        f"b{cell}": {"kind": "station", **dict(station)} for cell in range(cells)
    }
    if surface is not None:
        apertures["s"] = {"kind": "surface", **dict(surface)}
    for user in range(cells * receivers):
        apertures[f"u{user}"] = {"kind": "user", "served_by": [f"b{user // receivers}"]}
    return Layout(apertures, cells, turns_antennas=surface is None, departure_sign=-1, has_parts=False)


cached_cell_layout = functools.lru_cache(64)(cell_layout)
