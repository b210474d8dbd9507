"""Every route from the stations to the users, by sweeps forwards and backwards through the surfaces."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from fimtorch.errors import InputError
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.apertures.response import Response
from fimtorch.model.physics.coupling import CoupledArray, Coupling
from fimtorch.model.record import Record
from fimtorch.model.routes.bundles import (
    STATIONS,
    USERS,
    Bundle,
    Rows,
    bundles_of,
    in_node,
    inlet_of,
    node_of,
)
from fimtorch.model.routes.link import Frequency, Link
from fimtorch.model.tensors import abs2

Limit = Callable[[Aperture, Tensor, Float[Tensor, "B N"]], Tensor]  # of a setting, given what arrives


@dataclass(frozen=True, eq=False)
class Routes(Record):
    """A channel, with the elements at the displacements `d`."""

    layout: Layout
    order: tuple[Aperture, ...]  # the surfaces, each before those that it feeds
    bundles: tuple[Bundle, ...]
    d: Float[Tensor, "B D"]
    frequency: Frequency = 1.0

    @classmethod
    def of(
        cls,
        layout: Layout,
        order: Sequence[Aperture],
        links: Mapping[tuple[str, str], Link],
        frequency: Frequency = 1.0,
    ) -> Self:
        """The routes of these links, with every element at rest."""
        bundles = bundles_of(layout, links, frequency)
        like = bundles[0].into.responses.real
        return cls(
            layout, tuple(order), tuple(bundles), like.new_zeros(len(like), layout.sizes["D"]), frequency
        )

    def displaced(self, d: Float[Tensor, "B D"]) -> Self:
        """Return these routes, which are at rest, with each element displaced by d."""
        layout = self.layout
        offsets = {x.name: layout.offsets(x, d) for x in layout.moving}
        for x in (x for x in layout.moving if x.kind != "surface"):
            node, own = node_of(layout, x)[0], in_node(layout, x, offsets[x.name])
            offsets[node] = offsets[node] + own if node in offsets else own
        return replace(
            self, bundles=tuple(x.displaced(layout, self.frequency, offsets) for x in self.bundles), d=d
        )

    @cached_property
    def _positions(self) -> dict[str, Tensor]:
        return {x.name: self.layout.positions(x, self.d) for x in self.order}

    @cached_property
    def coupled(self) -> dict[str, CoupledArray]:
        """The apertures whose elements are coupled, by name."""

        def array(x: Aperture, coupling: Coupling) -> CoupledArray:
            moving = x.movement.axes if x.movement else ()
            fixed = {axis: x.rest(self.d)[None, :, axis] for axis in range(3) if axis not in moving}
            return CoupledArray(coupling, self.layout.positions(x, self.d), self.frequency, fixed)

        return {x.name: array(x, x.coupling) for x in self.layout.coupled if x.coupling}

    def through_antennas(self, node: str, rows: Rows) -> Rows:
        """Carry signals between the ports of the stations or the users and their antennas, either way."""
        for x in self.layout.coupled:
            name, own = node_of(self.layout, x)
            if name == node:
                matched = self.coupled[x.name].matched(rows[..., own])
                rows = torch.cat([rows[..., : own.start], matched, rows[..., own.stop :]], 2)
        return rows

    def at_ports(self, theta: Tensor, rows: Rows) -> Rows:
        """Apply any phases that theta has for the stations' antennas."""
        return rows * theta[:, None] if self.layout.phased is self.layout.stations else rows

    def through(self, surface: Aperture, rows: Rows, matrix: Tensor, transposed: bool = False) -> Rows:
        """Return rows·Θ, or rows·Θᵀ, for a surface whose response gives this `matrix`."""
        if not surface.coupling:
            return times(rows, _transposed(matrix) if transposed else matrix)
        loads = matrix if matrix.ndim < 4 else full_matrix(matrix, surface.elements)
        return self.coupled[surface.name].scattered(rows, loads, transposed)

    @cached_property
    def _lit_from_behind(self) -> set[str]:
        return {x.sink for x in self.bundles if x.from_behind}

    def lit_sides(self, node: str) -> tuple[bool, ...]:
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

    def between(self, source: str | None, sink: str | None, known: Mapping[str, object]) -> Iterator[Bundle]:
        """The bundles out of a source, or into a sink, whose other end is `known`."""
        for x in self.bundles:
            if (x.source == source and x.inlet in known) or (x.sink == sink and x.source in known):
                yield x

    def backwards(self, theta: Complex[Tensor, "B N"]) -> dict[str, Rows | None]:
        """Return the channel from each inlet's elements to the users' antennas, by a sweep from the users."""
        taken: dict[str, Rows | None] = {USERS: None}
        if any(x.kind == "user" for x in self.layout.coupled):
            eye = torch.eye(self.layout.sizes["K"], dtype=theta.dtype, device=theta.device)
            taken[USERS] = self.through_antennas(USERS, eye.expand(len(theta), -1, -1))
        for surface in (*reversed(self.order), None):
            node = surface.name if surface else STATIONS
            leaving: dict[bool, Tensor] = {}
            for x in self.between(node, None, taken):
                rows = x.ending(taken[x.inlet])
                rows = rows if x.out_of is None else rows @ x.out_of.responses.mT
                leaving[x.behind] = leaving[x.behind] + rows if x.behind in leaving else rows
            for lit in self.lit_sides(node) if leaving else ():
                taken[inlet_of(node, lit)] = _added(
                    [
                        self.through(surface, x, self.matrix(surface, theta, side, lit)) if surface else x
                        for side, x in leaving.items()
                    ]
                )
        return taken

    def sent(self, x: Bundle, theta: Tensor, arriving: Mapping[str, Rows]) -> Rows:
        """Return the signals on each path of a bundle, given those that arrive at its source."""
        if x.source == STATIONS:
            return x.leaving(arriving[STATIONS])
        surface = self.layout.apertures[x.source]
        parts = [
            self.through(
                surface, arriving[inlet_of(x.source, lit)], self.matrix(surface, theta, x.behind, lit), True
            )
            for lit in self.lit_sides(x.source)
        ]
        return x.leaving(_added(parts))

    def forwards(
        self, theta: Tensor, sent: Rows, limit: Limit | None = None
    ) -> tuple[dict[str, Rows], Tensor]:
        """Return the signals that arrive at each inlet when the stations send these rows, and theta.

        With a `limit`, noise travels too, and each amplifying surface takes the setting that `limit` returns.
        """
        arriving = {STATIONS: self.through_antennas(STATIONS, self.at_ports(theta, sent))}
        left = len(self.layout.amplifiers)
        for surface in self.order:
            if limit and not left:
                break
            name = surface.name
            count = max(x.shape[1] for x in arriving.values())
            parts = {
                inlet_of(name, lit): [sent.new_zeros(len(sent), count, surface.elements)]
                for lit in self.lit_sides(name)
            }
            for x in self.between(None, name, arriving):
                parts[x.inlet].append(self.sent(x, theta, arriving) @ x.into.responses.mT)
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
        if (channel := taken.get(STATIONS)) is None:
            return theta.new_zeros(len(theta), sizes["K"], sizes["M"]), noises
        return self.at_ports(theta, self.through_antennas(STATIONS, channel)), noises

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

    def is_diagonal(self, surface: Aperture, theta: Tensor) -> bool:
        return surface.response.has_phases and self.matrix(surface, theta, False).ndim == 2


def _added(parts: Sequence[Rows]) -> Rows:
    """Sum the parts. One that lacks the last rows, which are an amplifier's noise, counts as 0 there."""
    count = max(x.shape[1] for x in parts)
    return reduce(
        torch.add, (x if x.shape[1] == count else pad(x, (0, 0, 0, count - x.shape[1])) for x in parts)
    )


def _transposed(matrix: Tensor) -> Tensor:
    return matrix if matrix.ndim == 2 else matrix.mT


def full_matrix(matrix: Tensor, elements: int) -> Complex[Tensor, "B N N"]:
    """Return Θ as a full matrix, from any form that `Response.matrix` returns."""
    eye = torch.eye(elements, dtype=matrix.dtype, device=matrix.device)
    return times(eye.expand(len(matrix), -1, -1), matrix)


def times(rows: Rows, matrix: Tensor) -> Rows:
    """Multiply the rows by a matrix in any form that `Response.matrix` returns."""
    if matrix.ndim < 4:
        return rows * matrix[:, None] if matrix.ndim == 2 else rows @ matrix
    blocks, size, count = *matrix.shape[1:3], rows.shape[2]
    parts = pad(rows, (0, blocks * size - count)).unflatten(2, (blocks, size)).transpose(1, 2)
    return (parts @ matrix).transpose(1, 2).flatten(2)[..., :count]
