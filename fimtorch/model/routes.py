"""Every route from the stations to the users, by sweeps forwards and backwards through the surfaces.

All stations together are one node, all users another, and each surface is one. Signals are rows.
What arrives behind a two-sided surface is kept apart from what arrives in front, as a second inlet.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.apertures.response import Response
from fimtorch.model.capacity import check_memory
from fimtorch.model.record import Record
from fimtorch.model.steering import plane_waves
from fimtorch.model.tensors import abs2, phasor, total, turned

STATIONS, USERS = "__stations", "__users"  # no aperture can have these names
ENTRIES_AT_ONCE = 300_000  # of the terms on a grid, so that they stay in the cache

Rows = Complex[Tensor, "B J _"]
Link = Mapping[str, Tensor]  # `matrix`, with any sides; or `gain`, `departure` and `arrival`
Terms = Callable[[Aperture, Tensor, Tensor], Complex[Tensor, "B G sides N"]]  # see `Routes.terms`
Limit = Callable[[Aperture, Tensor, Float[Tensor, "B N"]], Tensor]  # of a setting, given what arrives


@dataclass(frozen=True, eq=False)
class Bundle(Record):
    """All paths from one node to another. Their channel is `into` · `out_of`ᵀ."""

    source: str
    sink: str
    behind: bool  # whether they leave behind a two-sided surface
    from_behind: bool  # whether they arrive behind one
    out_of: Complex[Tensor, "B source P"] | None  # None if `into` is the channel itself
    into: Complex[Tensor, "B sink P"]  # with the gains
    departure: Float[Tensor, "B 3 P"]  # radians per wavelength
    arrival: Float[Tensor, "B 3 P"]

    @property
    def inlet(self) -> str:
        return _inlet(self.sink, self.from_behind)

    def leaving(self, sent: Rows) -> Rows:
        """Return the signals on each path, given those that the source's elements send."""
        return sent if self.out_of is None else sent @ self.out_of

    def ending(self, taken: Rows | None) -> Rows:
        """Return the channel from each path to the users' antennas.

        `taken` is the channel from the sink's elements to those antennas, or None if the users are the sink.
        """
        return self.into if taken is None else taken @ self.into


def _inlet(node: str, from_behind: bool) -> str:
    """Return the name under which the signals that arrive on one side of a node are kept."""
    return f"{node}__behind" if from_behind else node


def sides(aperture: Aperture, link: Link, end: str) -> dict[bool, Bool[Tensor, "B 1 P"] | None]:
    """Return a mask of the link's paths on each side of the aperture that has any; None for all paths.

    The key is True for the back.
    """
    if not aperture.response.two_sided or not link.keys() & {end, f"{end}_side"}:
        return {False: None}
    behind = (link[end][:, None, :, 0] if end in link else link[f"{end}_side"][:, None, None]) < 0
    if not behind.any():
        return {False: None}
    return {True: None} if behind.all() else {False: ~behind, True: behind}


def node_of(layout: Layout, aperture: Aperture) -> tuple[str, slice]:
    """Return the name of an aperture's node, and the slice of its elements within that node."""
    if aperture.kind == "surface":
        return aperture.name, slice(0, aperture.elements)
    node, places = (STATIONS, layout.antennas) if aperture.kind == "station" else (USERS, layout.receivers)
    return node, places[aperture.name]


def factors(source: Aperture, sink: Aperture, link: Link) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return a link at rest as a `Bundle`'s (out_of, into, departure, arrival).

    A matrix becomes paths that no move changes.
    """
    if "matrix" in link:
        matrix = link["matrix"]
        eye = torch.eye(min(matrix.shape[1:]), dtype=matrix.dtype, device=matrix.device)
        eye = eye.expand(len(matrix), -1, -1)
        no_direction = matrix.real.new_zeros(len(matrix), 3, min(matrix.shape[1:]))
        out_of, into = (eye, matrix) if source.elements <= sink.elements else (matrix.mT, eye)
        return out_of, into, no_direction, no_direction
    departure, arrival = link["departure"], link["arrival"]
    gain = link["gain"][:, None]
    out_of = plane_waves(departure, source.rest(gain)).mT
    into = gain if sink.elements == 1 else gain * plane_waves(arrival, sink.rest(gain)).mT
    return out_of, into, math.tau * departure.mT, math.tau * arrival.mT


def steering_entries(link: Link, sending: int, taking: int) -> int:
    """Estimate the numbers that a link takes per drop, once steered between ends of so many elements."""
    if "matrix" in link:
        return min(link["matrix"].shape[1:]) * max(sending, taking)
    return link["gain"].shape[1] * (sending + taking)


def check_steering(links: Mapping[tuple[str, str], Link], widths: Mapping[str, int]) -> None:
    """Refuse links that do not fit in memory, once alone and once joined, at these widths of their ends."""
    entries = {ends: steering_entries(link, *(widths[x] for x in ends)) for ends, link in links.items()}
    source, sink = max(entries, key=entries.__getitem__)
    if (like := next(iter(links[source, sink].values()))).is_cpu:
        check_memory(
            f"link {source} to {sink}: with the other links, {len(like):,} drops of it",
            2 * len(like) * sum(entries.values()),
            "take fewer elements or paths, or fewer drops at once",
        )


@dataclass(frozen=True, eq=False)
class Routes(Record):
    """A scene's channel, with the elements at the displacements `d`."""

    layout: Layout
    order: tuple[Aperture, ...]  # the surfaces, each before those that it feeds
    bundles: tuple[Bundle, ...]
    d: Float[Tensor, "B D"]

    @classmethod
    def of(cls, layout: Layout, order: Sequence[Aperture], links: Mapping[tuple[str, str], Link]) -> Self:
        """The routes of these links, with every element at rest."""
        sizes = {STATIONS: layout.sizes["M"], USERS: layout.sizes["K"]} | {x.name: x.elements for x in order}
        check_steering(links, {name: sizes[node_of(layout, x)[0]] for name, x in layout.apertures.items()})
        parts: dict[tuple[str, str, bool, bool], list[tuple[Tensor, ...]]] = {}
        for ends, link in links.items():
            source, sink = (layout.apertures[name] for name in ends)
            out_of, into, *directions = factors(source, sink, link)
            (first, sending), (second, taking) = node_of(layout, source), node_of(layout, sink)
            out_of = pad(out_of, (0, 0, sending.start, sizes[first] - sending.stop))
            into = pad(into, (0, 0, taking.start, sizes[second] - taking.stop))
            both = itertools.product(
                sides(source, link, "departure").items(), sides(sink, link, "arrival").items()
            )
            for (behind, leaves), (from_behind, arrives) in both:
                own = math.prod((x for x in (leaves, arrives) if x is not None), start=into)
                parts.setdefault((first, second, behind, from_behind), []).append((out_of, own, *directions))

        bundles = []
        moving = {node_of(layout, x)[0] for x in layout.movers}
        for (first, second, behind, from_behind), some in parts.items():
            out_of, into, departure, arrival = (torch.cat(x, 2) for x in zip(*some, strict=True))
            bundle = Bundle(first, second, behind, from_behind, out_of, into, departure, arrival)
            if moving.isdisjoint((first, second)) and min(sizes[first], sizes[second]) <= into.shape[2]:
                none = departure[..., :0]
                bundle = Bundle(first, second, behind, from_behind, None, into @ out_of.mT, none, none)
            bundles.append(bundle)
        like = bundles[0].into.real
        return cls(layout, tuple(order), tuple(bundles), like.new_zeros(len(like), layout.sizes["D"]))

    def displaced(self, d: Float[Tensor, "B D"]) -> Self:
        """Return these routes, which are at rest, with each element displaced by d."""
        layout = self.layout
        offsets = dict[str, Tensor]()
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

    @cached_property
    def _lit_from_behind(self) -> set[str]:
        return {x.sink for x in self.bundles if x.from_behind}

    def _lit_sides(self, node: str) -> tuple[bool, ...]:
        """The values of `from_behind` that a node needs."""
        return (False, True) if node in self._lit_from_behind else (False,)

    def matrix(self, surface: Aperture, theta: Tensor, behind: bool, from_behind: bool = False) -> Tensor:
        """Return a surface's Θ from one side to one side. Transmission is reciprocal."""
        setting, count = theta[:, self.layout.in_theta[surface.name]], surface.elements
        if from_behind and not behind:
            return _transposed(self.matrix(surface, theta, True))
        if from_behind:
            matrix = surface.response.back_reflection(setting, self._positions[surface.name])
        elif type(surface.response).matrix is Response.matrix:
            return setting
        else:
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
            if (x.source == source and x.inlet in known) or (x.sink == sink and x.source in known):
                yield x

    def backwards(self, theta: Complex[Tensor, "B N"]) -> dict[str, Rows | None]:
        """Return the channel from each inlet's elements to the users' antennas, by a sweep from the users."""
        taken: dict[str, Rows | None] = {USERS: None}
        for surface in (*reversed(self.order), None):
            node = surface.name if surface else STATIONS
            leaving: dict[bool, Tensor] = {}
            for x in self._between(node, None, taken):
                rows = x.ending(taken[x.inlet])
                rows = rows if x.out_of is None else rows @ x.out_of.mT
                leaving[x.behind] = leaving[x.behind] + rows if x.behind in leaving else rows
            for lit in self._lit_sides(node) if leaving else ():
                taken[_inlet(node, lit)] = _added(
                    [
                        times(x, self.matrix(surface, theta, side, lit)) if surface else x
                        for side, x in leaving.items()
                    ]
                )
        return taken

    def _sent(self, x: Bundle, theta: Tensor, arriving: Mapping[str, Rows]) -> Rows:
        """Return the signals on each path of a bundle, given those that arrive at its source."""
        if x.source == STATIONS:
            return x.leaving(arriving[STATIONS])
        surface = self.layout.apertures[x.source]
        parts = [
            times(arriving[_inlet(x.source, lit)], _transposed(self.matrix(surface, theta, x.behind, lit)))
            for lit in self._lit_sides(x.source)
        ]
        return x.leaving(_added(parts))

    def forwards(
        self, theta: Tensor, sent: Rows, limit: Limit | None = None
    ) -> tuple[dict[str, Rows], Tensor]:
        """Return the signals that arrive at each inlet when the stations send these rows, and theta.

        With a `limit`, noise travels too, and each amplifying surface takes the setting that `limit` returns.
        """
        arriving = {STATIONS: sent}
        left = len(self.layout.amplifiers)
        for surface in self.order:
            if limit and not left:
                break
            name = surface.name
            count = max(x.shape[1] for x in arriving.values())
            parts = {
                _inlet(name, lit): [sent.new_zeros(len(sent), count, surface.elements)]
                for lit in self._lit_sides(name)
            }
            for x in self._between(None, name, arriving):
                parts[x.inlet].append(self._sent(x, theta, arriving) @ x.into.mT)
            arriving |= {inlet: _added(some) for inlet, some in parts.items()}
            if limit and surface.response.amplifies:
                own = self.layout.in_theta[name]
                noise = surface.response.noise
                left = left - 1
                taken_in = reduce(torch.add, (abs2(arriving[x]).sum(1) for x in parts))
                setting = limit(surface, theta[:, own], taken_in + noise)
                theta = torch.cat([theta[:, : own.start], setting, theta[:, own.stop :]], 1)
                if left:  # a later surface may amplify this one's noise
                    eye = torch.eye(surface.elements, device=sent.device).expand(len(sent), -1, -1)
                    arriving[name] = torch.cat([arriving[name], math.sqrt(noise) * eye], 1)
        return arriving, theta

    def amplify(
        self, theta: Tensor, W: Rows, worst: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Float[Tensor, "B amplifiers"]]:
        """Return theta, and the watts that each amplifying surface sends, in the layout's order.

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
        """Return the channel, and the noise amplitudes of each amplifying surface's elements at the users."""
        taken = self.backwards(theta)
        sizes = self.layout.sizes
        noises = [
            math.sqrt(x.response.noise) * rows
            for x in self.layout.amplifiers
            if (rows := taken.get(x.name)) is not None
        ]
        channel = taken.get(STATIONS)
        return theta.new_zeros(len(theta), sizes["K"], sizes["M"]) if channel is None else channel, noises

    def whitened(self, channel: Tensor, noises: Sequence[Rows], noise: Float[Tensor, "B K"]) -> Tensor:
        """Return the channel after the filter that makes each user's noise white, of power 1."""
        scale = noise.rsqrt()[..., None]
        antennas = self.layout.user_antennas
        if not noises:
            return channel * scale
        if antennas == 1:
            return channel * sum((abs2(x).sum(2) for x in noises), noise).rsqrt()[..., None]
        rows, channel = (
            (x * scale).unflatten(1, (-1, antennas)) for x in (torch.cat(list(noises), 2), channel)
        )
        factor = torch.linalg.cholesky_ex(torch.eye(antennas, device=noise.device) + rows @ rows.mH).L
        return torch.linalg.solve_triangular(factor, channel, upper=False).flatten(1, 2)

    def terms(self, theta: Tensor, by_channel: Complex[Tensor, "B K M"]) -> Terms:
        """Return a function that gives each element's part of Σ by_channel ⊙ channel, wherever it moves.

        The function takes an aperture whose response is diagonal, a move [B, N, 3] and further moves [G, 3].
        It gives the terms [B, G, sides, N] of each element after both.
        """
        arriving, taken = self.forwards(theta, by_channel)[0], self.backwards(theta)

        def at(aperture: Aperture, anchor: Tensor, grid: Tensor) -> Complex[Tensor, "B G sides N"]:
            node, own = node_of(self.layout, aperture)
            size = by_channel.shape[:2].numel() * aperture.elements
            inward: dict[bool, list[_PathSignals]] = {lit: [] for lit in self._lit_sides(node)}
            for x in self._between(None, node, arriving):
                rows = self._sent(x, theta, arriving)
                inward[x.from_behind].append(
                    _PathSignals.of(rows, x.into[:, own], x.arrival, anchor, x.out_of is None)
                )
            outward: dict[bool, list[_PathSignals]] = {
                side: [] for side in (False, True)[: 1 + aperture.response.two_sided]
            }
            for x in self._between(node, None, taken):
                rows = x.ending(taken[x.inlet])
                outward[x.behind].append(
                    _PathSignals(rows[..., own], None, None)
                    if x.out_of is None
                    else _PathSignals.of(rows, x.out_of[:, own], x.departure, anchor, False)
                )
            inward = {False: [_PathSignals(by_channel[..., own], None, None)]} if node == STATIONS else inward
            if node == USERS:
                eye = torch.eye(by_channel.shape[1]).to(by_channel)
                outward = {False: [_PathSignals(eye[None, :, own], None, None)]}

            def terms(places: Tensor, behind: bool, lit: bool) -> Complex[Tensor, "B G N"]:
                none = theta.new_zeros(len(theta), len(places), aperture.elements)
                if not (inward[lit] and outward[behind]):
                    return none
                before, after = (
                    reduce(torch.add, (x.at(places) for x in end)) for end in (inward[lit], outward[behind])
                )
                return none + total(before * after, 2)

            def lit_from(lit: bool) -> Complex[Tensor, "B G sides N"]:
                parts = grid.split(max(1, ENTRIES_AT_ONCE // size))
                found = torch.stack(
                    [torch.cat([terms(x, side, lit) for x in parts], 1) for side in outward], 2
                )
                if aperture.kind != "surface":
                    return found
                return (
                    found
                    * torch.stack([self.matrix(aperture, theta, side, lit) for side in outward], 1)[:, None]
                )

            found = lit_from(False)
            if True in inward:
                (front, through), (back_through, back) = found.unbind(2), lit_from(True).unbind(2)
                through = through + back_through
                found = torch.stack([front + aperture.response.back_term(back, through), through], 2)
            if (
                aperture.response.two_sided
                and theta[:, self.layout.in_theta[node]].shape[1] == aperture.elements
            ):
                return found.sum(2, keepdim=True)  # one phase serves both sides
            return found

        return at

    def is_diagonal(self, surface: Aperture, theta: Tensor) -> bool:
        return surface.response.has_phases and self.matrix(surface, theta, False).ndim == 2


class _PathSignals(NamedTuple):
    """Signals on some paths, from which `at` computes their sum at each element, wherever it moves."""

    rows: Rows
    responses: Complex[Tensor, "B P N"] | None  # None if the rows are those at the elements already
    directions: Float[Tensor, "B 3 P"] | None

    @classmethod
    def of(
        cls, rows: Rows, responses: Tensor, directions: Tensor, anchor: Tensor, rigid: bool
    ) -> "_PathSignals":
        if rigid:
            return cls(rows @ responses.mT, None, None)
        return cls(rows, (responses * phasor(anchor @ directions)).mT.contiguous(), directions)

    def at(self, grid: Float[Tensor, "G 3"]) -> Complex[Tensor, "B G J N"]:
        if self.responses is None or self.directions is None:
            return self.rows[:, None]
        waves = self.rows[:, None] * phasor(grid @ self.directions)[:, :, None]
        return (waves.flatten(1, 2) @ self.responses).unflatten(1, waves.shape[1:3])


def _added(parts: Sequence[Rows]) -> Rows:
    """Sum the parts. One that lacks the last rows, which are an amplifier's noise, counts as 0 there."""
    count = max(x.shape[1] for x in parts)
    return reduce(
        torch.add, (x if x.shape[1] == count else pad(x, (0, 0, 0, count - x.shape[1])) for x in parts)
    )


def _transposed(matrix: Tensor) -> Tensor:
    return matrix if matrix.ndim == 2 else matrix.mT


def times(rows: Rows, matrix: Tensor) -> Rows:
    """Multiply the rows by a matrix in any form that `Response.matrix` returns."""
    if matrix.ndim < 4:
        return rows * matrix[:, None] if matrix.ndim == 2 else rows @ matrix
    blocks, size, count = *matrix.shape[1:3], rows.shape[2]
    parts = pad(rows, (0, blocks * size - count)).unflatten(2, (blocks, size)).transpose(1, 2)
    return (parts @ matrix).transpose(1, 2).flatten(2)[..., :count]
