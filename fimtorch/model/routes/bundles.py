"""The links between two nodes, gathered so that one product serves them all.

All stations together are one node, all users another, and each surface is one. Signals are rows.
What arrives behind a two-sided surface is kept apart from what arrives in front, as a second inlet.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.record import Record
from fimtorch.model.routes.link import (
    ENDS,
    Frequency,
    Link,
    Moves,
    check_steering,
    factors,
    pairwise_matrix,
    parts_of_link,
    responses,
    sides,
    wavenumbers,
)
from fimtorch.model.tensors import turned

STATIONS, USERS = "__stations", "__users"  # no aperture can have these names

Rows = Complex[Tensor, "B J _"]


def inlet_of(node: str, from_behind: bool) -> str:
    """Return the name under which the signals that arrive on one side of a node are kept."""
    return f"{node}__behind" if from_behind else node


def node_of(layout: Layout, aperture: Aperture) -> tuple[str, slice]:
    """Return the name of an aperture's node, and the slice of its elements within that node."""
    if aperture.kind == "surface":
        return aperture.name, slice(0, aperture.elements)
    node, places = (STATIONS, layout.antennas) if aperture.kind == "station" else (USERS, layout.receivers)
    return node, places[aperture.name]


def node_size(layout: Layout, aperture: Aperture) -> int:
    """Return the number of elements of an aperture's node."""
    if aperture.kind == "surface":
        return aperture.elements
    return layout.cells * layout.sizes["M" if aperture.kind == "station" else "K"]


def in_node(layout: Layout, aperture: Aperture, x: Tensor) -> Tensor:
    """Pad an array [..., elements, _] of an aperture with zeros, to the elements of its node."""
    own, size = node_of(layout, aperture)[1], node_size(layout, aperture)
    return x if size == aperture.elements else pad(x, (0, 0, own.start, size - own.stop))


@dataclass(frozen=True, eq=False)
class End(Record):
    """One end of a bundle's paths."""

    responses: Complex[Tensor, "B elements P"]  # of the node's elements, where they are now
    wavenumbers: Float[Tensor, "B 3 P"]  # radians per wavelength
    # If the waves are spherical here, all paths meet this aperture, and `link` has their arrays.
    aperture: Aperture | None = None
    link: dict[str, Tensor] | None = None

    @property
    def name(self) -> str:
        assert self.link is not None
        return "arrival" if "gain" in self.link else "departure"

    def at(self, frequency: Frequency, moves: Moves) -> Complex[Tensor, "B ... N P"]:
        """Return the responses of spherical waves at the aperture's elements, after these moves from rest."""
        assert self.aperture is not None and self.link is not None
        return responses(self.aperture, self.link, self.name, frequency, moves)


@dataclass(frozen=True, eq=False)
class Bundle(Record):
    """Paths from one node to another. Their channel is `into.responses` · `out_of.responses`ᵀ."""

    source: str
    sink: str
    behind: bool  # whether they leave behind a two-sided surface
    from_behind: bool  # whether they arrive behind one
    out_of: End | None  # None if `into` is the channel itself
    into: End  # with the gains
    # If it joins each pair of elements of two apertures, of which one moves: these, and the link's arrays.
    pair: tuple[Aperture, Aperture] | None = None
    link: dict[str, Tensor] | None = None

    @property
    def inlet(self) -> str:
        return inlet_of(self.sink, self.from_behind)

    def leaving(self, sent: Rows) -> Rows:
        """Return the signals on each path, given those that the source's elements send."""
        return sent if self.out_of is None else sent @ self.out_of.responses

    def ending(self, taken: Rows | None) -> Rows:
        """Return the channel from each path to the users' antennas.

        `taken` is the channel from the sink's elements to those antennas, or None for the identity.
        """
        return self.into.responses if taken is None else taken @ self.into.responses

    def displaced(self, layout: Layout, frequency: Frequency, offsets: Mapping[str, Tensor]) -> Self:
        """Return this bundle, which is at rest, with `offsets` [B, N, 3] by aperture and by node."""
        if self.pair is not None and self.link is not None:
            source, sink = self.pair
            moves = offsets.get(source.name), offsets.get(sink.name)
            matrix = _in_nodes(
                layout, source, sink, pairwise_matrix(source, sink, self.link, frequency, moves)
            )
            return replace(self, into=replace(self.into, responses=matrix))

        def moved(end: End, node: str) -> End:
            if end.aperture is not None:
                found = in_node(layout, end.aperture, end.at(frequency, offsets[end.aperture.name]))
                return replace(end, responses=found)
            if node not in offsets:
                return end
            axes = layout.moving_axes
            return replace(
                end, responses=turned(end.responses, offsets[node][..., axes] @ end.wavenumbers[:, axes])
            )

        if self.out_of is None:
            return self
        return replace(self, out_of=moved(self.out_of, self.source), into=moved(self.into, self.sink))


def _in_nodes(layout: Layout, source: Aperture, sink: Aperture, matrix: Tensor) -> Tensor:
    return in_node(layout, source, in_node(layout, sink, matrix).mT).mT


def bundles_of(layout: Layout, links: Mapping[tuple[str, str], Link], frequency: Frequency) -> list[Bundle]:
    """Gather the links into bundles, with every element at rest."""
    check_steering(links, {name: node_size(layout, x) for name, x in layout.apertures.items()})
    bundles = []
    gathered: dict[tuple[object, ...], list[Bundle]] = {}
    for ends, whole in links.items():
        source, sink = (layout.apertures[name] for name in ends)
        for link in parts_of_link(whole):
            both = (sides(x, link, end).items() for x, end in zip((source, sink), ENDS, strict=True))
            for (behind, leaves), (from_behind, arrives) in itertools.product(*both):
                mask = math.prod((x for x in (leaves, arrives) if x is not None), start=1)
                route = (node_of(layout, source)[0], node_of(layout, sink)[0], behind, from_behind)
                bundle = _bundle(layout, source, sink, _masked(link, mask), frequency, route)
                if bundle.out_of is None:
                    bundles.append(bundle)
                else:
                    gathered.setdefault((*route, bundle.out_of.aperture, bundle.into.aperture), []).append(
                        bundle
                    )
    moving = {node_of(layout, x)[0] for x in layout.movers}
    return [*(_joined(some, moving) for some in gathered.values()), *bundles]


def _masked(link: Link, mask: Tensor | int) -> dict[str, Tensor]:
    """Return the link with only the paths of a mask [B, 1, P], or the drops of one [B, 1, 1]."""
    if isinstance(mask, int):
        return dict(link)
    masks = {"matrix": mask, "gain": mask[:, 0], "sight": mask[:, 0, 0], "diffraction": mask[:, 0, 0]}
    return {name: x * masks[name] if name in masks else x for name, x in link.items()}


def _bundle(
    layout: Layout,
    source: Aperture,
    sink: Aperture,
    link: dict[str, Tensor],
    frequency: Frequency,
    route: tuple[str, str, bool, bool],
) -> Bundle:
    if "offset" in link and (source.movement or sink.movement):
        matrix = _in_nodes(layout, source, sink, pairwise_matrix(source, sink, link, frequency))
        return Bundle(*route, None, End(matrix, matrix.real[:, :3, :0]), (source, sink), link)
    ends = []
    for x, name, own in zip((source, sink), ENDS, factors(source, sink, link, frequency), strict=True):
        end = End(in_node(layout, x, own), wavenumbers(link, name, frequency, own.shape[2]))
        if x.movement and f"{name}_range" in link:
            keys = (name, f"{name}_range", *["gain"] * (name == "arrival"))
            end = replace(end, aperture=x, link={key: link[key] for key in keys})
        ends.append(end)
    return Bundle(*route, *ends)  # type: ignore[arg-type]


def _joined(some: list[Bundle], moving: set[str]) -> Bundle:
    """Join bundles of one route. Between rigid nodes a matrix stands for the paths, if it is smaller."""

    def joined(ends: list[End]) -> End:
        links = [x.link for x in ends if x.link]
        link = {name: torch.cat([x[name] for x in links], 1) for name in links[0]} if links else None
        columns = (torch.cat([getattr(x, name) for x in ends], 2) for name in ("responses", "wavenumbers"))
        return End(next(columns), next(columns), ends[0].aperture, link)

    first = some[0]
    out_of = joined([x.out_of for x in some if x.out_of])
    into = joined([x.into for x in some])
    narrowest = min(out_of.responses.shape[1], into.responses.shape[1])
    if moving.isdisjoint((first.source, first.sink)) and narrowest <= into.responses.shape[2]:
        matrix = into.responses @ out_of.responses.mT
        return replace(first, out_of=None, into=End(matrix, into.wavenumbers[..., :0]))
    return replace(first, out_of=out_of, into=into)
