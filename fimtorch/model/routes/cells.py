"""The paper's arrays as links between the apertures of `cell_layout`.

The paper conjugates the steering vector of a path that leaves, so those directions are negated.
"""

import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from fimtorch.model.routes.link import Link
from fimtorch.model.steering import direction

Links = dict[tuple[str, str], Link]


def _paths(gain: Tensor, departure: Tensor, arrival: Tensor, **ranges: Tensor | None) -> dict[str, Tensor]:
    given = {name: x for name, x in ranges.items() if x is not None}
    return {"gain": gain, "departure": departure, "arrival": arrival, **given}


def _part(link: Link, *index: int) -> Link:
    place: tuple[slice | int, ...] = (slice(None), *index)
    return {name: x[place] for name, x in link.items()}


def reflected_links(arrays: Mapping[str, Tensor]) -> Links:
    """Return the links of a `PathChannel` with these arrays."""
    leaving = -direction(arrays["out_azimuth"], arrays["out_elevation"])
    outward = _paths(arrays["out_gain"], leaving, -leaving, departure_range=arrays.get("out_range"))
    inward = _paths(
        arrays["in_gain"],
        -direction(arrays["bs_angle"], torch.zeros_like(arrays["bs_angle"])),
        direction(arrays["in_azimuth"], arrays["in_elevation"]),
        departure_range=arrays.get("bs_range"),
        arrival_range=arrays.get("in_range"),
    )
    cells, count = arrays["out_gain"].shape[1:3]
    links: Links = {(f"b{b}", "s"): _part(inward, b) for b in range(cells)}
    for user in range(cells * count):
        links["s", f"u{user}"] = _part(outward, *divmod(user, count))
        for b in range(cells):
            links[f"b{b}", f"u{user}"] = _part(
                {"matrix": arrays["direct"][..., None, :]}, b, *divmod(user, count)
            )
    return links


def transmitted_links(arrays: Mapping[str, Tensor]) -> Links:
    """Return the links of a `TransmitChannel` with these arrays."""
    leaving = -direction(arrays["tx_azimuth"], arrays["tx_elevation"])
    paths = _paths(arrays["tx_gain"], leaving, -leaving, departure_range=arrays.get("tx_range"))
    cells, count = arrays["tx_gain"].shape[2:4]
    pairs = itertools.product(range(cells), range(cells * count))
    return {(f"b{b}", f"u{user}"): _part(paths, b, *divmod(user, count)) for b, user in pairs}
