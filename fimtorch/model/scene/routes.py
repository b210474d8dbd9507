"""Every route from the stations to the users, by sweeps forwards and backwards through the surfaces.

All stations together are one node, all users another, and each surface is one. Signals are rows.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError
from fimtorch.model.record import Record
from fimtorch.model.scene.aperture import Aperture
from fimtorch.model.scene.layout import Layout
from fimtorch.model.scene.response import Response
from fimtorch.model.tensors import abs2, phasor, total, turned

STATIONS, USERS = "__stations", "__users"  # no aperture can have these names
ENTRIES_AT_ONCE = 300_000  # of the terms on a grid, so that they stay in the cache

Rows = Complex[Tensor, "B J _"]
Link = Mapping[str, Tensor]  # `matrix`; or `gain`, `departure` and `arrival`
Limit = Callable[[Aperture, Tensor, Float[Tensor, "B N"]], Tensor]  # of a setting, given what arrives


@dataclass(frozen=True, eq=False)
class Bundle(Record):
    """All paths from one node to another. Their channel is `into` · `out_of`ᵀ."""

    source: str
    sink: str
    behind: bool  # whether they leave behind a two-sided surface
    out_of: Complex[Tensor, "B source P"] | None  # None if `into` is the channel itself
    into: Complex[Tensor, "B sink P"]  # with the gains
    departure: Float[Tensor, "B 3 P"]  # radians per wavelength
    arrival: Float[Tensor, "B 3 P"]

    def leaving(self, sent: Rows) -> Rows:
        """What goes down each path."""
        return sent if self.out_of is None else sent @ self.out_of

    def ending(self, taken: Rows | None) -> Rows:
        """What the users hear of each path. `taken` is what they hear of the sink, or None if they are it."""
        return self.into if taken is None else taken @ self.into


def node_of(layout: Layout, aperture: Aperture) -> tuple[str, slice]:
    """An aperture's node, and its elements there."""
    if aperture.kind == "surface":
        return aperture.name, slice(0, aperture.elements)
    node, places = (STATIONS, layout.antennas) if aperture.kind == "station" else (USERS, layout.receivers)
    return node, places[aperture.name]


def factors(source: Aperture, sink: Aperture, link: Link) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A link at rest, as the last four fields of a `Bundle`. A matrix has paths that no move changes."""
    if "matrix" in link:
        matrix = link["matrix"]
        eye = torch.eye(min(matrix.shape[1:]), dtype=matrix.dtype, device=matrix.device)
        eye, still = eye.expand(len(matrix), -1, -1), matrix.real.new_zeros(len(matrix), 3, len(eye))
        return (*((eye, matrix) if source.elements <= sink.elements else (matrix.mT, eye)), still, still)
    departure, arrival = (math.tau * link[end].mT for end in ("departure", "arrival"))
    gain = link["gain"][:, None]
    into = gain if sink.elements == 1 else gain * phasor(_phases(sink, arrival))
    return phasor(_phases(source, departure)), into, departure, arrival


def _phases(aperture: Aperture, directions: Float[Tensor, "B 3 P"]) -> Float[Tensor, "B N P"]:
    rest = aperture.rest(directions)
    return torch.addcmul(rest[:, 1, None] * directions[:, None, 1], rest[:, 2, None], directions[:, None, 2])


@dataclass(frozen=True, eq=False)
class Routes(Record):
    """A scene's channel, with the elements at the displacements `d`."""

    layout: Layout
    order: tuple[Aperture, ...]  # the surfaces, each before those that it feeds
    bundles: tuple[Bundle, ...]
    d: Float[Tensor, "B D"]

    @classmethod
    def of(cls, layout: Layout, order: Sequence[Aperture], links: Mapping[tuple[str, str], Link]) -> Self:
        """At rest."""
        sizes = {STATIONS: layout.sizes["M"], USERS: layout.sizes["K"]} | {x.name: x.elements for x in order}
        parts: dict[tuple[str, str, bool], list[tuple[Tensor, ...]]] = {}
        for ends, link in links.items():
            source, sink = (layout.apertures[name] for name in ends)
            out_of, into, *directions = factors(source, sink, link)
            (first, sending), (second, taking) = node_of(layout, source), node_of(layout, sink)
            out_of = pad(out_of, (0, 0, sending.start, sizes[first] - sending.stop))
            into = pad(into, (0, 0, taking.start, sizes[second] - taking.stop))
            for behind in (False, True) if source.response.two_sided else (False,):
                faces = (directions[0][:, :1] < 0) == behind if source.response.two_sided else None
                if faces is None or faces.any():
                    part = (out_of, into if faces is None else into * faces, *directions)
                    parts.setdefault((first, second, behind), []).append(part)

        bundles, moving = [], {node_of(layout, x)[0] for x in layout.movers}
        for (first, second, behind), some in parts.items():
            out_of, into, departure, arrival = (torch.cat(x, 2) for x in zip(*some, strict=True))
            bundle = Bundle(first, second, behind, out_of, into, departure, arrival)
            if moving.isdisjoint((first, second)) and min(sizes[first], sizes[second]) <= into.shape[2]:
                none = departure[..., :0]
                bundle = Bundle(first, second, behind, None, into @ out_of.mT, none, none)
            bundles.append(bundle)
        like = bundles[0].into.real
        return cls(layout, tuple(order), tuple(bundles), like.new_zeros(len(like), layout.sizes["D"]))

    def displaced(self, d: Float[Tensor, "B D"]) -> Self:
        """From rest."""
        layout, offsets = self.layout, dict[str, Tensor]()
        for aperture in layout.movers:
            (node, rows), own = node_of(layout, aperture), layout.offsets(aperture, d)
            size = {STATIONS: layout.sizes["M"], USERS: layout.sizes["K"]}.get(node, aperture.elements)
            own = own if size == aperture.elements else pad(own, (0, 0, rows.start, size - rows.stop))
            offsets[node] = offsets[node] + own if node in offsets else own

        def moved(x: Bundle) -> Bundle:
            if x.source in offsets and x.out_of is not None:
                x = replace(x, out_of=turned(x.out_of, offsets[x.source] @ x.departure))
            return replace(x, into=turned(x.into, offsets[x.sink] @ x.arrival)) if x.sink in offsets else x

        return replace(self, bundles=tuple(map(moved, self.bundles)), d=d)

    @cached_property
    def _positions(self) -> dict[str, Tensor]:
        return {x.name: self.layout.positions(x, self.d) for x in self.order}

    def _matrix(self, surface: Aperture, theta: Tensor, behind: bool) -> Tensor:
        setting, count = theta[:, self.layout.in_theta[surface.name]], surface.elements
        if type(surface.response).matrix is Response.matrix:
            return setting
        matrix = surface.response.matrix(setting, self._positions[surface.name], behind)
        if not (matrix.shape[1:] in ((count,), (count, count)) or matrix.ndim == 4):
            raise InputError(
                f"{type(surface.response).__name__}.matrix: found shape {list(matrix.shape)}, expected"
                f" [B, N={count}], [B, N, N] or [B, blocks, size, size]"
            )
        return matrix.to(theta.dtype)

    def _between(self, source: str | None, sink: str | None, known: Mapping[str, object]) -> Iterator[Bundle]:
        """The bundles out of a source, or into a sink, whose other end is `known`."""
        for x in self.bundles:
            if (x.source == source and x.sink in known) or (x.sink == sink and x.source in known):
                yield x

    def backwards(self, theta: Complex[Tensor, "B N"]) -> dict[str, Rows | None]:
        """What each user's antenna hears of a signal that arrives at each element of a node."""
        taken: dict[str, Rows | None] = {USERS: None}
        for surface in (*reversed(self.order), None):
            node, sides = surface.name if surface else STATIONS, dict[bool, Tensor]()
            for x in self._between(node, None, taken):
                rows = x.ending(taken[x.sink])
                rows = rows if x.out_of is None else rows @ x.out_of.mT
                sides[x.behind] = sides[x.behind] + rows if x.behind in sides else rows
            heard = [
                _times(x, self._matrix(surface, theta, side)) if surface else x for side, x in sides.items()
            ]
            if heard:
                taken[node] = sum(heard[1:], heard[0])
        return taken

    def _sent(self, x: Bundle, theta: Tensor, arriving: Mapping[str, Rows]) -> Rows:
        """What goes down each path of a bundle."""
        if x.source == STATIONS:
            return x.leaving(arriving[STATIONS])
        matrix = self._matrix(self.layout.apertures[x.source], theta, x.behind)
        return x.leaving(_times(arriving[x.source], matrix if matrix.ndim == 2 else matrix.mT))

    def forwards(
        self, theta: Tensor, sent: Rows, limit: Limit | None = None
    ) -> tuple[dict[str, Rows], Tensor]:
        """What arrives at each surface if the stations send these rows; and theta.

        With a `limit`, noise travels too, and each surface that amplifies gets the setting that it returns.
        """
        arriving, left = {STATIONS: sent}, len(self.layout.amplifiers)
        for surface in self.order:
            if limit and not left:
                break
            parts = [
                self._sent(x, theta, arriving) @ x.into.mT
                for x in self._between(None, surface.name, arriving)
            ]
            count = max(x.shape[1] for x in (*parts, *arriving.values()))
            rows = sum(
                (pad(x, (0, 0, 0, count - x.shape[1])) for x in parts),
                sent.new_zeros(len(sent), count, surface.elements),
            )
            if limit and surface.response.amplifies:
                own, noise, left = self.layout.in_theta[surface.name], surface.response.noise, left - 1
                setting = limit(surface, theta[:, own], abs2(rows).sum(1) + noise)
                theta = torch.cat([theta[:, : own.start], setting, theta[:, own.stop :]], 1)
                if left:  # a later surface may amplify this one's noise
                    eye = torch.eye(surface.elements, device=rows.device).expand(len(rows), -1, -1)
                    rows = torch.cat([rows, math.sqrt(noise) * eye], 1)
            arriving[surface.name] = rows
        return arriving, theta

    def amplify(
        self, theta: Tensor, W: Rows, worst: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Float[Tensor, "B amplifiers"]]:
        """theta, and the watts that each surface that amplifies sends, in the layout's order.

        With `worst`, which takes the largest of a group, each surface is first scaled down to its budget.
        """
        spent = {}

        def limit(surface: Aperture, setting: Tensor, arriving: Tensor) -> Tensor:
            if worst and (budget := surface.response.power) == 0:
                setting = 0 * setting
            elif worst:
                excess = worst((abs2(setting) * (arriving / budget)).sum(1, keepdim=True))
                setting = surface.response.nearest(setting * excess.clamp_min(1).rsqrt(), surface.elements)
            spent[surface.name] = (abs2(setting) * arriving).sum(1, keepdim=True)
            return setting

        theta = self.forwards(theta, W, limit)[1]
        return theta, torch.cat([theta.real[:, :0], *(spent[x.name] for x in self.layout.amplifiers)], 1)

    def channel(self, theta: Tensor) -> tuple[Complex[Tensor, "B K M"], list[Rows]]:
        """The channel, and for each surface that amplifies, the amplitudes of its elements' noise."""
        taken, sizes = self.backwards(theta), self.layout.sizes
        noises = [
            math.sqrt(x.response.noise) * rows
            for x in self.layout.amplifiers
            if (rows := taken.get(x.name)) is not None
        ]
        channel = taken.get(STATIONS)
        return theta.new_zeros(len(theta), sizes["K"], sizes["M"]) if channel is None else channel, noises

    def whitened(self, channel: Tensor, noises: Sequence[Rows], noise: Float[Tensor, "B K"]) -> Tensor:
        """The channel behind the filter that makes each user's noise white, of power 1."""
        scale, antennas = noise.rsqrt()[..., None], self.layout.user_antennas
        if not noises:
            return channel * scale
        if antennas == 1:
            return channel * sum((abs2(x).sum(2) for x in noises), noise).rsqrt()[..., None]
        rows, channel = (
            (x * scale).unflatten(1, (-1, antennas)) for x in (torch.cat(list(noises), 2), channel)
        )
        factor = torch.linalg.cholesky_ex(torch.eye(antennas, device=noise.device) + rows @ rows.mH).L
        return torch.linalg.solve_triangular(factor, channel, upper=False).flatten(1, 2)

    def terms(self, theta: Tensor, by_channel: Complex[Tensor, "B K M"]) -> Callable[..., Tensor]:
        """Each element's part of Σ by_channel ⊙ channel, as a function of where it is.

        The function takes an aperture whose response is diagonal, a move [B, N, 3] and further moves [G, 3].
        It gives the terms [B, G, sides, N] of each element after both.
        """
        arriving, taken = self.forwards(theta, by_channel)[0], self.backwards(theta)

        def at(aperture: Aperture, anchor: Tensor, grid: Tensor) -> Complex[Tensor, "B G sides N"]:
            (node, own), size = (
                node_of(self.layout, aperture),
                by_channel.shape[:2].numel() * aperture.elements,
            )
            inward = [
                _Spread.of(
                    self._sent(x, theta, arriving), x.into[:, own], x.arrival, anchor, x.out_of is None
                )
                for x in self._between(None, node, arriving)
            ]
            outward: dict[bool, list[_Spread]] = {
                side: [] for side in (False, True)[: 1 + aperture.response.two_sided]
            }
            for x in self._between(node, None, taken):
                rows = x.ending(taken[x.sink])
                outward[x.behind].append(
                    _Spread(rows[..., own], None, None)
                    if x.out_of is None
                    else _Spread.of(rows, x.out_of[:, own], x.departure, anchor, False)
                )
            inward = [_Spread(by_channel[..., own], None, None)] if node == STATIONS else inward
            if node == USERS:
                eye = torch.eye(by_channel.shape[1]).to(by_channel)
                outward = {False: [_Spread(eye[None, :, own], None, None)]}

            def terms(places: Tensor, behind: bool) -> Complex[Tensor, "B G N"]:
                none = theta.new_zeros(len(theta), len(places), aperture.elements)
                if not (inward and outward[behind]):
                    return none
                before, after = (
                    reduce(torch.add, (x.at(places) for x in end)) for end in (inward, outward[behind])
                )
                return none + total(before * after, 2)

            parts = grid.split(max(1, ENTRIES_AT_ONCE // size))
            sides = torch.stack([torch.cat([terms(x, side) for x in parts], 1) for side in outward], 2)
            if aperture.kind != "surface":
                return sides
            return sides * torch.stack([self._matrix(aperture, theta, side) for side in outward], 1)[:, None]

        return at

    def is_diagonal(self, surface: Aperture, theta: Tensor) -> bool:
        return surface.response.has_phases and self._matrix(surface, theta, False).ndim == 2


class _Spread(NamedTuple):
    """Rows on some paths, and the way to what they are at each element, wherever it moves."""

    rows: Rows
    responses: Complex[Tensor, "B P N"] | None  # None if the rows are those at the elements already
    directions: Float[Tensor, "B 3 P"] | None

    @classmethod
    def of(cls, rows: Rows, responses: Tensor, directions: Tensor, anchor: Tensor, rigid: bool) -> "_Spread":
        if rigid:
            return cls(rows @ responses.mT, None, None)
        return cls(rows, (responses * phasor(anchor @ directions)).mT.contiguous(), directions)

    def at(self, grid: Float[Tensor, "G 3"]) -> Complex[Tensor, "B G J N"]:
        if self.responses is None or self.directions is None:
            return self.rows[:, None]
        waves = self.rows[:, None] * phasor(grid @ self.directions)[:, :, None]
        return (waves.flatten(1, 2) @ self.responses).unflatten(1, waves.shape[1:3])


def _times(rows: Rows, matrix: Tensor) -> Rows:
    """The rows times a matrix in any form that `Response.matrix` returns."""
    if matrix.ndim < 4:
        return rows * matrix[:, None] if matrix.ndim == 2 else rows @ matrix
    blocks, size, count = *matrix.shape[1:3], rows.shape[2]
    parts = pad(rows, (0, blocks * size - count)).unflatten(2, (blocks, size)).transpose(1, 2)
    return (parts @ matrix).transpose(1, 2).flatten(2)[..., :count]
