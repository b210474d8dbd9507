"""The designs that a scene allows: each aperture's own limits, and each station's and amplifier's budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from fimtorch.errors import naming
from fimtorch.model import draws
from fimtorch.model.axes import require
from fimtorch.model.feasible import SLACK, Beams, FeasibleSet, Phases, Shape, Triple
from fimtorch.model.groups import Groups
from fimtorch.model.hardware import Hardware
from fimtorch.model.problem import Problem
from fimtorch.model.scene.aperture import Aperture
from fimtorch.model.scene.channel import SceneChannel
from fimtorch.model.scene.layout import Layout
from fimtorch.model.scene.normal import Normal
from fimtorch.model.schemes import Scheme, find_scheme
from fimtorch.model.slope import Slope
from fimtorch.model.tensors import floor, straight_through, unit


@dataclass(frozen=True)
class Slopes:
    """The slope limits of several apertures, each with its part of d."""

    parts: tuple[tuple[slice, Slope], ...]

    def slack(self, d: Shape) -> Float[Tensor, "B C"]:
        return torch.cat([slope.slack(d[:, own]) for own, slope in self.parts], 1)


@dataclass(frozen=True, eq=False)
class SceneLimits(FeasibleSet):
    """The feasible set of a scene.

    Its `hardware` has the coarsest bits and levels of any aperture, and `d_max` the widest reach.
    """

    layout: Layout
    general: Hardware  # for the apertures that state no limit of their own
    channel: SceneChannel | None  # if a surface amplifies

    @classmethod
    def of(cls, problem: Problem, scheme: str | Scheme | None = None) -> Self:
        free = find_scheme(scheme, problem)
        layout = problem.channel.scene_layout
        like = problem.power
        problem = problem.without_surfaces() if free.phases == "off" else problem
        own = [x.limited_by(problem.hardware) for x in layout.apertures.values()]
        coarsest = Hardware(
            min((x.phase_bits for x in own if x.phase_bits), default=None),
            min((x.shape_levels for x in own if x.shape_levels), default=None),
        )
        low, high = _box(layout, like)
        reach = torch.maximum(-low, high).expand(len(like), -1)
        limits = cls(
            free,
            coarsest,
            float((high - low).max()) / 2,
            reach,
            None,
            problem.power if problem.objective.budgeted else None,
            problem.theta0,
            problem.keys,
            problem.groups,
            (),
            layout,
            problem.hardware,
            cast("SceneChannel", problem.channel) if layout.amplifiers else None,
        )
        sheets = ((x, limits._sheet(x, reach[:1]).slope) for x in layout.movers)
        slopes = tuple((layout.in_d[x.name], slope) for x, slope in sheets if slope)
        if slopes and free.shape != "flat":
            return replace(limits, slope=cast("Any", Slopes(slopes)))
        return limits

    def hardware_of(self, aperture: Aperture) -> Hardware:
        return aperture.limited_by(self.general)

    def _sheet(self, aperture: Aperture, d: Shape) -> FeasibleSet:
        """Return one moving aperture's levels and slope limit as a feasible set, for the drops of d."""
        hardware, movement = self.hardware_of(aperture), aperture.movement
        d_max = movement.d_max if isinstance(movement, Normal) else 0.0
        movable = torch.ones(len(d), 1, aperture.nz, aperture.ny, dtype=torch.bool, device=d.device)
        slope = Slope.of_sheets(movable, hardware, d_max, aperture.spacing)
        reach = d_max * movable.flatten(1).to(d)
        return FeasibleSet(
            self.scheme, hardware, d_max, reach, slope, None, self.theta0, self.keys, Groups(), ()
        )

    @property
    def bounds(self) -> tuple[Shape, Shape]:
        low, high = (x.expand_as(self.reach) for x in _box(self.layout, self.reach))
        return low, high

    @property
    def discrete(self) -> tuple[Bool[Tensor, "1 N"], Bool[Tensor, "1 D"]]:
        theta, d = (torch.zeros_like(x[:1], dtype=torch.bool) for x in (self.theta0, self.reach))
        return (
            self.layout.each_surface(theta, lambda x, own: own | bool(self.hardware_of(x).phase_bits)),
            self.layout.each_mover(d, lambda x, own: own | bool(self.hardware_of(x).shape_levels)).bool(),
        )

    def random_phases(self, keys: Int[Tensor, " B"], stream: str = "phases") -> Phases:
        return self.layout.of_phases(draws.circle(keys, stream, self.layout.elements or 1))

    def scattered_shape(self, keys: Int[Tensor, " B"]) -> Shape:
        uniform = draws.uniform(keys, "shape", self.reach.shape[1]).to(self.reach)
        return self.layout.each_mover(uniform, lambda x, own: x.movement.scattered(x.rest(own), own))  # type: ignore[union-attr]

    def clip(self, d: Shape, fallback: Shape | None = None) -> Shape:
        """Bring the moves within each aperture's limits.

        Elements that crowd each other go back to the `fallback`, or else to where they rest.
        """
        back = torch.zeros_like(d) if fallback is None else fallback
        return self.layout.each_mover(
            d,
            lambda x, moves: x.movement.nearest(moves, x.rest(d), self.layout.moves(x, back)),  # type: ignore[union-attr]
        )

    def _on_sheets(self, d: Shape, method: Callable[[FeasibleSet, Shape], Shape]) -> Shape:
        """Clip d, and then apply a method of `FeasibleSet` to each aperture that moves along its normal."""

        def change(x: Aperture, moves: Tensor) -> Tensor:
            return method(self._sheet(x, d), moves.flatten(1)) if isinstance(x.movement, Normal) else moves

        return self.layout.each_mover(self.clip(d), change)

    def smooth(self, d: Shape) -> Shape:
        return self._on_sheets(d, FeasibleSet.smooth)

    def nearest_shape(self, d: Shape) -> Shape:
        return self._on_sheets(d, FeasibleSet.nearest_shape)

    def coefficients(self, theta: Phases) -> Phases:
        return self.layout.each_surface(theta, lambda x, own: x.response.nearest(own, x.elements))

    def nearest_phases(self, theta: Phases) -> Phases:
        def rounded(x: Aperture, own: Tensor) -> Tensor:
            if not (hardware := self.hardware_of(x)).phase_bits:
                return own
            return straight_through(hardware.round_phases(unit(own)) * own.abs(), own)

        return self.layout.each_surface(theta, rounded)

    def within_budgets(self, W: Beams) -> Beams:
        W = W * self.layout.sends(W.device)
        if self.budget is None:
            return W
        budget, spent = (self.groups.pool(x) for x in (self.budget, self.layout.spent(W)))
        return self.layout.scaled(W, budget / torch.maximum(floor(spent), budget))

    def project(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        W, theta, d = super().project(W, theta, d)
        if self.channel is not None and self.scheme.phases == "free":
            worst = self.groups.of_phases.largest
            theta = self.channel.routes().displaced(d).amplify(theta, W[:, 0], worst)[0]
        return W, theta, d

    def check_given(self, d: Shape, kept: bool) -> None:
        self.groups.check_shared("shape", d)
        nearest = self.nearest_shape(d.double()) if kept else self.smooth(d.double())
        allowed = ((d - nearest).abs() <= SLACK) | (d == 0).all(1, keepdim=True)
        require("shape", d, allowed, "moves that the apertures can take; fimtorch.project finds such")

    def check(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        for label, x in (("W", W), ("theta", theta), ("d", d)):
            require(label, x, x.isfinite(), "finite numbers")
        self.check_shared("", theta, d)
        nearest = self.project(W, theta, d)
        given, allowed = self.layout.unpack(W, theta, d), self.layout.unpack(*nearest)
        with naming(f"under the scheme {self.scheme.name}"):
            expected = "0 at a station that does not serve the user"
            require("W", W, (W == 0) | self.layout.sends(W.device), expected)
            for name, x in given.items():
                size = (
                    1 if name.endswith("positions") else allowed[name].abs().amax((*range(1, x.ndim),), True)
                )
                close = (x - allowed[name]).abs() <= 2 * SLACK * size
                require(name, x, close, "a design within the budgets and limits, as fimtorch.project gives")
        return nearest


def _box(layout: Layout, like: Tensor) -> tuple[Float[Tensor, "1 D"], Float[Tensor, "1 D"]]:
    """Return the lower and upper bounds on each entry of d."""
    rest = like.new_zeros(1, layout.sizes["D"])
    boxes = {x.name: x.movement.box(x.rest(like)) for x in layout.movers if x.movement}
    return (
        layout.each_mover(rest, lambda x, _: boxes[x.name][0][None]),
        layout.each_mover(rest, lambda x, _: boxes[x.name][1][None]),
    )
