"""A problem's channel at unit noise, as a search with a free W evaluates it.

`NoisyRoutes` sweeps through any links. `LinkRoutes` gives the same methods to the fast form.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout
from fimtorch.model.element_links import AnyLinks
from fimtorch.model.mapped_links import MappedLinks
from fimtorch.model.record import Record
from fimtorch.model.routes.bundles import End
from fimtorch.model.routes.sweeps import Routes
from fimtorch.model.routes.terms import ElementTerms, Terms, TermsOf
from fimtorch.model.tensors import cast

Beams = Complex[Tensor, "B L K M"]
Effective = Complex[Tensor, "B L U M"]
Worst = Callable[[Tensor], Tensor]  # gives each member of a group the largest of their numbers


@dataclass(frozen=True, eq=False)
class NoisyRoutes(Record):
    """The routes of each drop, and the noise at each receiver."""

    routes: Routes
    noise: Float[Tensor, "B U"]

    def working(self, x: Tensor) -> Tensor:
        """Cast to the precision of the routes."""
        return cast(x, self.routes.d.dtype)

    def in_precision(self, real: torch.dtype) -> Self:
        """Return the same with the arrays that grow with the apertures in this precision."""
        return replace(self, routes=self.routes.cast(real))

    @property
    def outline(self) -> Hashable:
        """All that determines how the routes are computed, apart from their arrays."""

        def name(end: End | None) -> str | None:
            return end.aperture.name if end and end.aperture else None

        bundles = [
            (
                x.source,
                x.sink,
                x.behind,
                x.from_behind,
                x.out_of is None,
                name(x.out_of),
                name(x.into),
                *(x.link or ()),
            )
            for x in self.routes.bundles
        ]
        layout = self.routes.layout
        return repr(layout), layout.cells, layout.departure_sign, *bundles

    def displaced(self, d: Float[Tensor, "B D"]) -> Self:
        return replace(self, routes=self.routes.displaced(self.working(d)))

    def channel(self, theta: Tensor) -> tuple[Tensor, Effective]:
        """Return the channel whose gradient `terms` takes, and the same at unit noise in double precision."""
        raw, noises = self.routes.channel(self.working(theta))
        exact, *noises = (cast(x, torch.float64) for x in (raw, *noises))
        white = self.routes.whitened(exact, noises, self.noise)
        return raw, white.unflatten(2, (self.routes.layout.cells, -1)).transpose(1, 2)

    def amplify(self, theta: Tensor, W: Beams, worst: Worst) -> tuple[Tensor, Float[Tensor, "B amplifiers"]]:
        """Return theta with each amplifying surface within its budget, and the watts that each then sends."""
        if not self.routes.layout.amplifiers:
            return theta, W.real[:, 0, 0, :0]
        theta, spent = self.routes.amplify(self.working(theta), self.working(W[:, 0]), worst)
        return cast(theta, torch.float64), spent.double()

    def has_terms(self, aperture: Aperture, theta: Tensor) -> bool:
        """Return whether each of the aperture's elements has a term of its own in the channel."""
        return aperture.kind != "surface" or self.routes.is_diagonal(aperture, self.working(theta))

    def terms(self, theta: Tensor, by_channel: Tensor, together: bool = False) -> TermsOf:
        return ElementTerms(self.routes, self.working(theta), by_channel, together)

    def typical_term(self, surface: Aperture, theta: Tensor, by_channel: Tensor) -> Float[Tensor, " B"]:
        """Return what stands for the size of an element's term, where the response mixes the elements."""
        theta = self.working(theta)
        before = self.routes.forwards(theta, by_channel)[0][surface.name]
        if (after := self.routes.backwards(theta).get(surface.name)) is None:
            return torch.zeros_like(self.noise[:, 0])
        overlap = (before @ before.mH) * (after @ after.mH)
        return overlap.real.sum((1, 2)).double().clamp_min(0).sqrt() / surface.elements


@dataclass(frozen=True, eq=False)
class LinkRoutes(Record):
    """The links of one surface between cells at unit noise, with the methods of `NoisyRoutes`."""

    links: AnyLinks
    layout: Layout
    real: torch.dtype  # of the arrays that grow with the surface

    def working(self, x: Tensor) -> Tensor:
        return cast(x, self.real if self.links.linear_in_phase else torch.float64)

    def displaced(self, d: Float[Tensor, "B _"]) -> Self:
        """Move the elements. In a search, d may go on with the shares of a user's own variables."""
        return replace(self, links=self.links.displaced(self.working(d[:, : self.layout.sizes["D"]])))

    def channel(self, theta: Tensor) -> tuple[Effective, Effective]:
        channel = self.links.effective(self.working(theta))
        return channel, channel

    def amplify(self, theta: Tensor, W: Beams, worst: Worst) -> tuple[Tensor, Float[Tensor, "B 0"]]:
        return theta, W.real[:, 0, 0, :0]

    def has_terms(self, aperture: Aperture, theta: Tensor) -> bool:
        return True

    def terms(self, theta: Tensor, by_channel: Effective, together: bool = False) -> TermsOf:
        theta = self.working(theta)
        by_path = self.links.path_gradient(by_channel)

        def at(aperture: Aperture, anchor: Tensor, grid: Tensor) -> Terms:
            own = self.layout.in_d[aperture.name]
            moves = torch.zeros_like(theta.real)
            moves[:, own] = anchor[..., 0]
            terms = self.links.displaced(moves).terms_on_grid(theta, by_path, grid[:, 0]) * theta[:, None]
            return Terms(terms[:, :, None, own])

        return at


@dataclass(frozen=True, eq=False)
class VariedRoutes(LinkRoutes):
    """The links of a user's channel, which reads the variables whose shares follow the moves in d."""

    links: MappedLinks
    values_at: Callable[[Tensor], dict[str, Tensor]]

    def displaced(self, d: Float[Tensor, "B _"]) -> Self:
        channel = self.links.channel.holding(self.values_at(d[:, self.layout.sizes["D"] :]))
        return replace(self, links=replace(super().displaced(d).links, channel=channel))


AnyRoutes = NoisyRoutes | LinkRoutes
