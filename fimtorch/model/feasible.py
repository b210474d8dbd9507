"""The designs that a problem allows under a scheme: budget, range, pins, bits, levels and slope together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model import draws
from fimtorch.model.apertures.aperture import Aperture
from fimtorch.model.apertures.layout import Layout, Sheets
from fimtorch.model.apertures.normal import Normal
from fimtorch.model.axes import match_axes, require
from fimtorch.model.block import Block
from fimtorch.model.groups import Groups
from fimtorch.model.hardware import Hardware
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.schemes import Scheme, find_scheme
from fimtorch.model.slope import WIDEST_SEARCH, Slope, slopes_of
from fimtorch.model.tensors import TensorLike, as_tensor, floor, straight_through

SLACK = 1e-4  # what single precision, or a convex solver's tolerance, may leave
Beams = Complex[Tensor, "B L K M"]
Phases = Complex[Tensor, "B N"]
Shape = Float[Tensor, "B _"]
Triple = tuple[Beams, Phases, Shape]


@dataclass(frozen=True, eq=False)
class FeasibleSet(Record):
    """The designs (W, theta, d) that a problem allows under a scheme, and the projection onto them.

    Each aperture has its own limits. Every map here is differentiable, and gradients pass straight through a
    rounding.
    """

    scheme: Scheme
    layout: Layout
    hardware: Hardware  # for the apertures that state no limit of their own
    d_max: float  # half the widest range of any element
    reach: Shape  # the largest magnitude of each entry of d; 0 if its element is pinned
    slopes: dict[str, Slope]  # by the first aperture of each of `layout.sheets` that can reach its limit
    budget: Float[Tensor, "B stations"] | None
    theta0: Phases
    keys: Int[Tensor, " B"]
    groups: Groups
    blocks: tuple[Block, ...]  # further variables of the coefficients
    amplifying: Problem | None  # the problem, if the budget of a surface depends on its channel

    @classmethod
    def of(cls, problem: Problem, scheme: str | Scheme | None = None) -> Self:
        free = find_scheme(scheme, problem)
        problem = problem.without_surfaces() if free.phases == "off" else problem
        channel = problem.channel
        layout = channel.layout
        reach = layout.reach(problem.power.dtype, problem.device).repeat(len(problem), 1)
        return cls(
            scheme=free,
            layout=layout,
            hardware=problem.hardware,
            d_max=layout.d_max,
            reach=reach if channel.movable is None else reach * channel.movable,
            slopes={} if free.shape == "flat" else slopes_of(problem),
            budget=problem.power if problem.objective.budgeted else None,
            theta0=problem.theta0,
            keys=problem.keys,
            groups=problem.groups,
            blocks=channel.blocks,
            amplifying=problem.ungrouped() if layout.amplifiers else None,
        )

    @property
    def slope(self) -> Slope | None:
        """The first slope limit, which is the only one of a single surface; None if there is none."""
        return next(iter(self.slopes.values()), None)

    @property
    def morphs(self) -> bool:
        return self.scheme.shape == "free" and self.d_max > 0

    @property
    def can_be_flat(self) -> bool:
        """Whether the shape is free and may be flat. An even number of levels has none at 0."""
        return self.morphs and all((self._levels(x) or 1) % 2 for x in self.layout.movers)

    def _bits(self, aperture: Aperture) -> int | None:
        return aperture.limited_by(self.hardware).phase_bits

    def _levels(self, aperture: Aperture) -> int | None:
        return aperture.limited_by(self.hardware).shape_levels

    def _is_discrete(self, aperture: Aperture) -> bool:
        return bool(self._bits(aperture)) or aperture.response.is_discrete

    @property
    def rounds_phases(self) -> bool:
        return self.scheme.phases == "free" and any(map(self._is_discrete, self.layout.surfaces))

    @property
    def rounds_shape(self) -> bool:
        return self.morphs and any(self._levels(x.aperture) for x in self.layout.sheets)

    @property
    def limits_free_variables(self) -> bool:
        """Whether bits, levels or a slope limit apply to what the scheme leaves free."""
        return self.rounds_phases or self.rounds_shape or (self.morphs and bool(self.slopes))

    @property
    def most(self) -> Float[Tensor, "B stations"] | None:
        """The most power in watts that one drop may take: its budget, or its group's whole pool."""
        if self.budget is None or not self.groups.pooled:
            return self.budget
        return self.groups.of_budget.size * self.groups.pool(self.budget)

    @property
    def bounds(self) -> tuple[Shape, Shape]:
        """The lower and upper bounds on each entry of d."""
        low, high = self.layout.box(self.reach.dtype, self.reach.device)
        return low.maximum(-self.reach), high.minimum(self.reach)

    @property
    def discrete(self) -> tuple[Bool[Tensor, "1 _"], Bool[Tensor, "1 _"]]:
        """Masks of the entries of theta and of d that phase bits and shape levels apply to."""
        theta, d = (torch.zeros_like(x[:1], dtype=torch.bool) for x in (self.theta0, self.reach))
        return (
            self.layout.each_surface(theta, lambda x, own: own | self._is_discrete(x)),
            self.layout.each_mover(d, lambda x, own: own | bool(self._levels(x))).bool(),
        )

    def common_turns(self) -> list[float]:
        """Return `Hardware.common_turns` for the surface with the fewest phase bits."""
        return Hardware(min(filter(None, map(self._bits, self.layout.surfaces)), default=None)).common_turns()

    def without_slope_limit(self) -> Self:
        return replace(self, slopes={})

    def start(self) -> tuple[Phases, Shape]:
        """The paper's start (theta, d). What the scheme does not leave free must keep these values."""
        theta = self.coefficients(self.theta0)
        phases = self.scheme.phases
        random = self.scheme.shape == "random"
        d = self.nearest_shape(self.random_shape(self.keys)) if random else torch.zeros_like(self.reach)
        if phases != "free":
            theta = self.nearest_phases(theta) * (phases != "off")
        return theta, d

    def random_phases(self, keys: Int[Tensor, " B"], stream: str = "phases") -> Phases:
        return self.layout.of_phases(draws.circle(keys, stream, self.layout.elements or 1))

    def random_shape(self, keys: Int[Tensor, " B"]) -> Shape:
        """Draw displacements that are uniform within each element's reach."""
        return self.reach * (2 * draws.uniform(keys, "shape", self.reach.shape[1]) - 1).to(self.reach.dtype)

    def scattered_shape(self, keys: Int[Tensor, " B"]) -> Shape:
        """Draw a shape for a search to start from, which spreads each aperture's elements widely."""
        uniform = draws.uniform(keys, "shape", self.reach.shape[1]).to(self.reach)
        d = self.layout.each_mover(uniform, lambda x, own: x.movement.scattered(x.rest(own), own))  # type: ignore[union-attr]
        return d * (self.reach > 0)

    def grid(self, density: int) -> Float[Tensor, " G"]:
        """The displacements that a search compares: the slope limit's, or `density` per wavelength."""
        if self.slope is not None:
            return self.slope.grid()[0]
        span = min(self.d_max, WIDEST_SEARCH)
        like = self.reach
        points = 2 * math.ceil(span * density) + 1
        return torch.linspace(-span, span, points, dtype=like.dtype, device=like.device)

    def clip(self, d: Shape) -> Shape:
        """Bring each move within its element's range, and within any further limit of its movement."""
        d = d.clamp(-self.reach, self.reach)
        return (
            d if all(type(x.movement) is Normal for x in self.layout.movers) else self.layout.nearest_moves(d)
        )

    def _on_sheets(self, d: Shape, change: Callable[[Sheets, Slope | None, Tensor], Tensor]) -> Shape:
        """Return d with the part of each of `layout.sheets` replaced by `change(sheets, slope, part)`."""
        for sheets in self.layout.sheets:
            own = sheets.entries
            part = change(sheets, self.slopes.get(sheets.aperture.name), d[..., own])
            d = torch.cat([d[..., : own.start], part, d[..., own.stop :]], -1)
        return d

    def slope_slack(self, d: Shape) -> Float[Tensor, "B C"]:
        """Return how much of the slope limits is left between all neighbours."""
        limited = (x for x in self.layout.sheets if x.aperture.name in self.slopes)
        return torch.cat([self.slopes[x.aperture.name].slack(d[:, x.entries]) for x in limited], 1)

    def smooth(self, d: Shape) -> Shape:
        """Bring a shape within the range and the slope limits."""
        return self._on_sheets(self.clip(d), lambda _, slope, part: slope.smooth(part) if slope else part)

    def _rounded(self, sheets: Sheets, slope: Slope | None, d: Tensor) -> Tensor:
        bias = slope.level / 4 if slope and slope.level else 0
        hardware = sheets.aperture.limited_by(self.hardware)
        levels = hardware.round_shape(d + bias, min(sheets.d_max, self.d_max))
        return straight_through(levels, d) * (self.reach[..., sheets.entries] > 0)

    def on_levels(self, d: Shape) -> Shape:
        """Round a `smooth` shape. Under a slope limit halves all go the same way, so that no step grows."""
        return self._on_sheets(d, self._rounded)

    def nearest_shape(self, d: Shape) -> Shape:
        """Return the nearest shape that the hardware can take; under a slope limit, only a near one."""

        def nearest(sheets: Sheets, slope: Slope | None, part: Tensor) -> Tensor:
            part = self._rounded(sheets, None, part)
            if slope is None:
                return part
            smoothed = self._rounded(sheets, slope, slope.smooth(part))
            return torch.where(slope.allows(part.detach())[:, None], part, smoothed)

        return self._on_sheets(self.clip(d), nearest)

    def coefficients(self, theta: Phases) -> Phases:
        """Return the nearest setting on continuous hardware. Plain phase shifters have the modulus 1."""
        return self.layout.nearest_setting(theta)

    def nearest_phases(self, theta: Phases) -> Phases:
        """Round a result of `coefficients` to the nearest values that the hardware can set."""
        rounded = self.layout.each_surface(
            theta, lambda x, own: x.response.rounded(own, x.limited_by(self.hardware))
        )
        return straight_through(rounded, theta)

    def within_budgets(self, W: Beams) -> Beams:
        """Silence the stations that do not serve a stream, and scale down each that exceeds its budget."""
        layout = self.layout
        W = W if layout.sends_all else W * layout.sends(W.device)
        if self.budget is None:
            return W
        budget = floor(self.groups.pool(self.budget))
        spent = floor(self.groups.pool(layout.spent(W)))
        return layout.scaled(W, budget / torch.maximum(spent, budget))

    def project(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        """Project a design onto the set. Variables that the scheme fixes take their start values."""
        theta0, d0 = self.start()
        W = self.within_budgets(W)
        d = self.nearest_shape(self.groups.of_reference(d)) if self.scheme.shape == "free" else d0
        if self.scheme.phases != "free":
            return W, theta0, d
        theta = self.nearest_phases(self.coefficients(self.groups.of_phases.of_reference(theta)))
        if self.amplifying is not None:
            routes = self.amplifying.routes().displaced(d)
            theta = routes.amplify(theta, W, self.groups.of_phases.largest)[0].to(theta)
        return W, theta, d

    def check_shared(self, prefix: str, theta: Phases, d: Shape) -> None:
        self.groups.of_phases.check_shared(f"{prefix}theta", theta, SLACK)
        self.groups.check_shared(f"{prefix}d", d, SLACK)

    def _check_slopes(self, name: str, d: Shape) -> None:
        for sheets in self.layout.sheets:
            if slope := self.slopes.get(sheets.aperture.name):
                found = slope.steepest(d[:, sheets.entries])
                expected = f"at most {slope.limit:g} wavelengths, by hardware.max_slope"
                require(f"{name}: a step between neighbours", found, found <= slope.limit + SLACK, expected)

    def check_given(self, d: Shape, kept: bool) -> None:
        """Refuse a caller's shape that is too steep or, if it is `kept` and not flat, off the levels."""
        inside = (d - self.layout.nearest_moves(d.double())).abs() <= SLACK
        require("shape", d, inside, "no more than d_max in magnitude, and moves that the apertures can take")
        self.groups.check_shared("shape", d)
        d = self.clip(d.double())
        self._check_slopes("shape, with its pinned elements at 0" if (self.reach == 0).any() else "shape", d)
        on_level = (d - self.without_slope_limit().on_levels(d)).abs() <= SLACK
        expected = "one of the hardware.shape_levels; fimtorch.project rounds to them"
        require("shape", d, on_level | (d == 0).all(1, keepdim=True) | (not kept), expected)

    def check(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        """Refuse a design outside the set. Otherwise return its projection, which has no rounding errors."""
        for label, x in (("W", W), ("theta", theta), ("d", d)):
            require(label, x, x.isfinite(), "finite numbers")
        self.check_shared("", theta, d)
        layout = self.layout
        free = self.scheme
        nearest = self.project(W, theta, d)
        if not layout.sends_all:
            require("W", W, (W == 0) | layout.sends(W.device), "0 at a station that does not serve the user")
        if self.budget is not None:
            spent, most = (self.groups.pool(x) for x in (layout.spent(W), self.budget * (1 + SLACK)))
            require("W: a base station's power", spent, spent <= most, "no more than its budget")
        slack = SLACK * nearest[1].abs().amax(1, keepdim=True).clamp_min(1)
        if free.phases == "free":
            expected = "modulus 1, or a setting that its surface's response allows"
            expected = "within the bounds of the channel's blocks" if self.blocks else expected
            require("theta", theta, (theta - self.coefficients(theta)).abs() <= slack, expected)
        if free.shape == "free":
            expected = f"the range ±{self.d_max:g}, or 0 if the element is pinned, and any least distance"
            require("d", d, (d - self.clip(d)).abs() <= SLACK, expected)
        self._check_slopes("d", d)
        fixed = f"what fimtorch.start_surface gives under the scheme {free.name}"
        zero = f"0 under the scheme {free.name}"
        allowed_phase = "a phase that hardware.phase_bits allows" + ", within its budget" * bool(
            self.amplifying
        )
        phases = {"free": allowed_phase, "off": zero}
        shape = {"free": "a level that hardware.shape_levels allows", "flat": zero}
        require("theta", theta, (theta - nearest[1]).abs() <= 2 * slack, phases.get(free.phases, fixed))
        require("d", d, (d - nearest[2]).abs() <= SLACK, shape.get(free.shape, fixed))
        return nearest


def unit_beams(W: Beams, power: Float[Tensor, "B L"]) -> Beams:
    """Convert beamformers from √W to units in which each power budget is 1."""
    return W / floor(power).sqrt()[..., None, None]


def in_watts(beams: Beams, power: Float[Tensor, "B L"]) -> Beams:
    """Convert beamformers from units in which each power budget is 1 to √W."""
    return beams * (floor(power).sqrt() * (power > 0))[..., None, None]


def limit_power(beams: Beams) -> Beams:
    """Scale down each base station that exceeds unit power."""
    return beams * torch.view_as_real(beams).square().sum((2, 3, 4)).clamp_min(1).rsqrt()[..., None, None]


def as_design(problem: Problem, design: object) -> Triple:
    """Return (W, theta, d) as tensors of the problem's shapes, precision and device; streams on one axis."""
    if not isinstance(design, tuple | list) or len(design) != 3:
        raise InputError(f"found {type(design).__name__}, expected the three arrays (W, theta, d)")
    arrays = {name: as_tensor(name, x) for name, x in zip(("W", "theta", "d"), design, strict=True)}
    arrays["W"] = problem.by_stream(arrays["W"])
    match_axes({name: x.shape for name, x in arrays.items()}, problem.design_sizes)
    if arrays["d"].is_complex():
        raise InputError("d: found complex numbers, expected real ones")
    return arrays["W"].to(problem.theta0), arrays["theta"].to(problem.theta0), arrays["d"].to(problem.power)


def start_surface(problem: Problem, scheme: str | Scheme | None = None) -> tuple[Phases, Shape]:
    """The paper's start (theta, d). What the scheme does not leave free must keep these values.

    Examples:
        >>> theta, d = fimtorch.start_surface(problem, "random_shape")
    """
    return FeasibleSet.of(problem, scheme).start()


def project(
    problem: Problem, W: TensorLike, theta: TensorLike, d: TensorLike, scheme: str | Scheme | None = None
) -> tuple[Tensor, Phases, Shape]:
    """The nearest (W, theta, d) within the budgets, the range, the hardware and the scheme.

    Under a slope limit the shape is a near one. A group takes the surface of its middle member.
    Gradients pass straight through any rounding.

    Examples:
        >>> fimtorch.project(problem, best.W, best.theta, best.d + 5)[2].max().item()
        1.0
    """
    beams, phases, shape = FeasibleSet.of(problem, scheme).project(*as_design(problem, (W, theta, d)))
    return problem.by_user(beams), phases, shape
