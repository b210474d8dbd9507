"""Each element's own term in a linear function of the channel, wherever that element moves.

A jump compares these. Under coupling the other elements' currents are held, and a term has two parts: one
that turns with the element's phase, and one that does not.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.routes.bundles import STATIONS, USERS, Bundle, End, Rows, node_of
from fimtorch.model.routes.link import pairwise_matrix
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.tensors import phasor, total

ENTRIES_AT_ONCE = 300_000  # of the terms on a grid, so that they stay in the cache

Grid = Float[Tensor, "G 3"]  # further moves
Field = Callable[[Grid], Complex[Tensor, "B G J N"]]  # the signals at each element, after each of these


class Terms(NamedTuple):
    """The terms of an aperture's elements after each move of a grid."""

    turning: Complex[Tensor, "B G sides N"]
    fixed: Complex[Tensor, "B G N"] | None = None


TermsOf = Callable[[Aperture, Float[Tensor, "B N 3"], Grid], Terms]  # after a move, and then the grid's


@dataclass(frozen=True, eq=False)
class ElementTerms:
    """Called as a `TermsOf`, it splits Σ by_channel ⊙ channel among an aperture's elements.

    A surface's response must be diagonal.
    """

    routes: Routes
    theta: Tensor
    by_channel: Complex[Tensor, "B K M"]
    together: bool = False  # whether the first move brings all elements to one place

    @cached_property
    def _arriving(self) -> dict[str, Rows]:
        return self.routes.forwards(self.theta, self.by_channel)[0]

    @cached_property
    def _taken(self) -> dict[str, Rows | None]:
        return self.routes.backwards(self.theta)

    def __call__(self, aperture: Aperture, anchor: Float[Tensor, "B N 3"], grid: Grid) -> Terms:
        """Return an array's terms. Each user who receives on it has phases of its own, as a side has."""
        first, *others = found = [self._of(x, anchor, grid) for x in self.routes.layout.on_array(aperture)]
        if not others:
            return first
        fixed = [x.fixed for x in found if x.fixed is not None]
        return Terms(torch.cat([x.turning for x in found], 2), reduce(torch.add, fixed) if fixed else None)

    def _of(self, aperture: Aperture, anchor: Float[Tensor, "B N 3"], grid: Grid) -> Terms:
        routes = self.routes
        node = node_of(routes.layout, aperture)[0]
        inward = {lit: self._inward(aperture, anchor, lit) for lit in routes.lit_sides(node)}
        outward = [
            self._outward(aperture, anchor, side) for side in (False, True)[: 1 + aperture.response.two_sided]
        ]
        width = max(self.by_channel.shape[1], aperture.elements if aperture.coupling else 0)
        parts = grid.split(max(1, ENTRIES_AT_ONCE // (len(anchor) * width * aperture.elements)))
        if aperture.coupling:
            return self._coupled(aperture, anchor, parts, inward[False], outward[0])

        def lit_from(lit: bool) -> Complex[Tensor, "B G sides N"]:
            by_side = [
                torch.cat([total(inward[lit](x) * after(x), 2) for x in parts], 1) for after in outward
            ]
            found = torch.stack(by_side, 2)
            if aperture.kind != "surface":
                return found
            matrices = [routes.matrix(aperture, self.theta, bool(side), lit) for side in range(len(outward))]
            return found * torch.stack(matrices, 1)[:, None]

        found = lit_from(False)
        if True in inward:
            (front, through), (back_through, back) = found.unbind(2), lit_from(True).unbind(2)
            through = through + back_through
            found = torch.stack([front + aperture.response.back_term(back, through), through], 2)
        if aperture.response.two_sided:
            entries = routes.layout.in_theta[node]
            if entries.stop - entries.start == aperture.elements:  # one phase serves both sides
                found = found.sum(2, keepdim=True)
        return Terms(found)

    def _coupled(
        self, aperture: Aperture, anchor: Tensor, parts: tuple[Grid, ...], inward: Field, outward: Field
    ) -> Terms:
        array = self.routes.coupled[aperture.name]
        assert aperture.coupling is not None
        staying = (
            self._inward(aperture, 0 * anchor, False)(0 * parts[0][:1])[:, 0],
            self._outward(aperture, 0 * anchor, False)(0 * parts[0][:1])[:, 0],
        )
        loads = self.routes.matrix(aperture, self.theta, False) if aperture.kind == "surface" else None
        currents = [array.currents(x, loads) for x in staying]
        matched = [array.currents(x) for x in staying] if not aperture.coupling.structural else None

        def at(grid: Grid) -> Terms:
            mutual = array.impedances_from(anchor[:, None] + grid[:, None]).mT
            before, after = inward(grid), outward(grid)

            def product(held: list[Rows]) -> Complex[Tensor, "B G N"]:
                return total((before - held[0][:, None] @ mutual) * (after - held[1][:, None] @ mutual), 2)

            whole = product(currents)
            if loads is not None:
                return Terms(loads[:, None] * whole, product(matched) - whole if matched else -whole)
            if aperture.kind == "station":
                turning = total(before * (after - currents[1][:, None] @ mutual), 2)
            else:
                turning = total((before - currents[0][:, None] @ mutual) * after, 2)
            return Terms(turning, whole - turning)

        turning, fixed = (torch.cat(x, 1) for x in zip(*map(at, parts), strict=True))
        return Terms(turning[:, :, None], fixed)

    def _inward(self, aperture: Aperture, anchor: Tensor, from_behind: bool) -> Field:
        """Return what arrives at the aperture's elements on one side; at a station, from its ports."""
        routes = self.routes
        node, own = node_of(routes.layout, aperture)
        if node == STATIONS:
            return self._sum(
                aperture, iter([_unchanged(routes.at_ports(self.theta, self.by_channel)[..., own])])
            )
        bundles = (x for x in routes.between(None, node, self._arriving) if x.from_behind == from_behind)
        fields = (
            self._field(aperture, anchor, x, x.into, routes.sent(x, self.theta, self._arriving))
            for x in bundles
        )
        return self._sum(aperture, fields)

    def _outward(self, aperture: Aperture, anchor: Tensor, behind: bool) -> Field:
        """Return the channel from the elements on one side to the users; at a user, to its ports."""
        node, own = node_of(self.routes.layout, aperture)
        if node == USERS:
            like = self.by_channel
            eye = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
            return self._sum(aperture, iter([_unchanged(eye[None, :, own])]))
        bundles = (x for x in self.routes.between(node, None, self._taken) if x.behind == behind)
        return self._sum(aperture, (self._leaving(aperture, anchor, x) for x in bundles))

    def _leaving(self, aperture: Aperture, anchor: Tensor, bundle: Bundle) -> Field:
        taken = self._taken[bundle.inlet]
        if bundle.pair is None or bundle.pair[0] is not aperture:
            return self._field(aperture, anchor, bundle, bundle.out_of, bundle.ending(taken))
        sink = bundle.pair[1]
        own = node_of(self.routes.layout, sink)[1]
        if taken is None:
            like = self.by_channel
            taken = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)[None]
        return lambda grid: taken[:, None, :, own] @ self._pairwise(bundle, aperture, anchor, grid)

    def _field(
        self, aperture: Aperture, anchor: Tensor, bundle: Bundle, end: End | None, rows: Rows
    ) -> Field:
        """Return the field at the aperture's elements, of the signals `rows` on a bundle's paths."""
        layout = self.routes.layout
        own = node_of(layout, aperture)[1]
        if end is None:
            return _unchanged(rows[..., own])
        if bundle.pair is not None and bundle.pair[1] is aperture:
            sent = rows[:, None, :, node_of(layout, bundle.pair[0])[1]]
            return lambda grid: sent @ self._pairwise(bundle, aperture, anchor, grid).mT
        if bundle.out_of is None:
            return _unchanged(rows @ end.responses[:, own].mT)
        if end.aperture is aperture:
            return lambda grid: (
                rows[:, None] @ end.at(self.routes.frequency, self._moves(aperture, anchor, grid)).mT
            )
        # One element can stand for all, unless coupling asks for the others' fields where they are.
        some = slice(1 if self.together and not aperture.coupling else None)
        responses = (
            end.responses[:, own][:, some] * phasor(anchor[:, some] @ end.wavenumbers)
        ).mT.contiguous()

        def plane(grid: Grid) -> Complex[Tensor, "B G J N"]:
            waves = rows[:, None] * phasor(grid @ end.wavenumbers)[:, :, None]
            return (waves.flatten(1, 2) @ responses).unflatten(1, waves.shape[1:3])

        return plane

    def _moves(self, aperture: Aperture, anchor: Tensor, grid: Grid) -> Float[Tensor, "B G N 3"]:
        return (self.routes.layout.offsets(aperture, self.routes.d) + anchor)[:, None] + grid[:, None]

    def _pairwise(self, bundle: Bundle, aperture: Aperture, anchor: Tensor, grid: Grid) -> Tensor:
        assert bundle.pair is not None and bundle.link is not None
        routes = self.routes
        first, second = (
            self._moves(x, anchor, grid) if x is aperture else routes.layout.offsets(x, routes.d)
            for x in bundle.pair
        )
        return pairwise_matrix(*bundle.pair, bundle.link, routes.frequency, (first, second))

    def _sum(self, aperture: Aperture, fields: Iterator[Field]) -> Field:
        parts = list(fields) or [_unchanged(self.by_channel.new_zeros(1, 1, aperture.elements))]
        drops, rows = self.by_channel.shape[:2]
        return lambda grid: reduce(torch.add, (x(grid) for x in parts)).expand(drops, len(grid), rows, -1)


def _unchanged(rows: Rows) -> Field:
    return lambda grid: rows[:, None]
