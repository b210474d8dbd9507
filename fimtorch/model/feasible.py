"""The designs that a problem allows under a scheme: budget, range, pins, bits, levels and slope together."""

import math
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.errors import InputError
from fimtorch.model import draws
from fimtorch.model.axes import match_axes, require
from fimtorch.model.block import Block, with_further_variables
from fimtorch.model.groups import Groups
from fimtorch.model.hardware import Hardware
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.schemes import Scheme, find_scheme
from fimtorch.model.slope import WIDEST_SEARCH, Slope
from fimtorch.model.tensors import TensorLike, abs2, as_tensor, floor, straight_through, unit

SLACK = 1e-4  # what single precision, or a convex solver's tolerance, may leave
Beams = Complex[Tensor, "B L K M"]
Phases = Complex[Tensor, "B N"]
Shape = Float[Tensor, "B N"]
Triple = tuple[Beams, Phases, Shape]


@dataclass(frozen=True, eq=False)
class FeasibleSet(Record):
    """The designs (W, theta, d) that a problem allows under a scheme, and the projection onto them.

    Every map here is differentiable. Gradients pass straight through a rounding.
    """

    scheme: Scheme
    hardware: Hardware
    d_max: float
    reach: Shape  # each element's d_max; 0 if it is pinned
    slope: Slope | None  # None if no shape of the scheme can reach the limit
    budget: Float[Tensor, "B L"] | None
    theta0: Phases
    keys: Int[Tensor, " B"]
    groups: Groups
    blocks: tuple[Block, ...]  # further variables of the coefficients

    @classmethod
    def of(cls, problem: Problem, scheme: str | Scheme | None = None) -> Self:
        if problem.feasible_set is not None:
            return cast("Self", problem.feasible_set.of(problem, scheme))
        free = find_scheme(scheme, problem)
        channel = problem.channel
        reach = torch.full_like(problem.theta0.real, channel.d_max)
        reach = reach if channel.movable is None else reach * channel.movable
        slope = None if free.shape == "flat" else Slope.of(problem)
        budget = problem.power if problem.objective.budgeted else None
        return cls(
            free,
            problem.hardware,
            channel.d_max,
            reach,
            slope,
            budget,
            problem.theta0,
            problem.keys,
            problem.groups,
            channel.blocks,
        )

    @property
    def morphs(self) -> bool:
        return self.scheme.shape == "free" and self.d_max > 0

    @property
    def rounds_phases(self) -> bool:
        discrete = self.hardware.phase_bits is not None or any(block.is_discrete for block in self.blocks)
        return self.scheme.phases == "free" and discrete

    @property
    def rounds_shape(self) -> bool:
        return self.morphs and self.hardware.shape_levels is not None

    @property
    def limits_free_variables(self) -> bool:
        """Whether bits, levels or a slope limit apply to what the scheme leaves free."""
        return self.rounds_phases or self.rounds_shape or (self.morphs and self.slope is not None)

    @property
    def most(self) -> Float[Tensor, "B L"] | None:
        """The most power in watts that one drop may take: its budget, or its group's whole pool."""
        if self.budget is None or not self.groups.pooled:
            return self.budget
        return self.groups.of_budget.size * self.groups.pool(self.budget)

    @property
    def bounds(self) -> tuple[Shape, Shape]:
        """The lower and upper bounds on each entry of d."""
        return -self.reach, self.reach

    @property
    def discrete(self) -> tuple[Bool[Tensor, "1 _"], Bool[Tensor, "1 _"]]:
        """Masks of the entries of theta and of d that any phase bits and shape levels apply to."""
        every = torch.ones_like(self.reach[:1], dtype=torch.bool)
        return every, every

    def without_slope_limit(self) -> Self:
        return replace(self, slope=None)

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
        return draws.circle(keys, stream, self.theta0.shape[1])

    def random_shape(self, keys: Int[Tensor, " B"]) -> Shape:
        """Draw displacements that are uniform within each element's reach."""
        return self.reach * (2 * draws.uniform(keys, "shape", self.reach.shape[1]) - 1).to(self.reach.dtype)

    def scattered_shape(self, keys: Int[Tensor, " B"]) -> Shape:
        """A random shape for a search to start from."""
        return self.random_shape(keys)

    def grid(self, density: int) -> Float[Tensor, " G"]:
        """The displacements that a search compares: the slope limit's, or `density` per wavelength."""
        if self.slope is not None:
            return self.slope.grid()[0]
        span = min(self.d_max, WIDEST_SEARCH)
        like = self.reach
        points = 2 * math.ceil(span * density) + 1
        return torch.linspace(-span, span, points, dtype=like.dtype, device=like.device)

    def clip(self, d: Shape) -> Shape:
        """Clamp each displacement to its element's range."""
        return d.clamp(-self.reach, self.reach)

    def smooth(self, d: Shape) -> Shape:
        """Bring a shape within the range and the slope limit."""
        return self.clip(d) if self.slope is None else self.slope.smooth(self.clip(d))

    def on_levels(self, d: Shape) -> Shape:
        """Round a `smooth` shape. Under a slope limit halves all go the same way, so that no step grows."""
        bias = self.slope.level / 4 if self.slope and self.slope.level else 0
        return straight_through(self.hardware.round_shape(d + bias, self.d_max), d) * (self.reach > 0)

    def nearest_shape(self, d: Shape) -> Shape:
        """Return the nearest shape that the hardware can take; under a slope limit, only a near one."""
        d = self.without_slope_limit().on_levels(self.clip(d))
        if self.slope is None:
            return d
        return torch.where(self.slope.allows(d.detach())[:, None], d, self.on_levels(self.smooth(d)))

    def coefficients(self, theta: Phases) -> Phases:
        """Return the nearest coefficients on continuous hardware: of modulus 1, unless a block sets that."""
        return with_further_variables(unit(theta), self.blocks, theta)

    def nearest_phases(self, theta: Phases) -> Phases:
        """Round a result of `coefficients` to the nearest values that the hardware can set."""
        phases = self.hardware.round_phases(theta)
        return straight_through(with_further_variables(phases, self.blocks, theta, rounded=True), theta)

    def within_budgets(self, W: Beams) -> Beams:
        """Scale down the beamformers of each base station that exceeds its budget."""
        if self.budget is None:
            return W
        budget, spent = floor(self.groups.pool(self.budget)), self.groups.pool(abs2(W).sum((2, 3)))
        return W * (budget / torch.maximum(floor(spent), budget)).sqrt()[..., None, None]

    def project(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        """Project a design onto the set. Variables that the scheme fixes take their start values."""
        theta0, d0 = self.start()
        W = self.within_budgets(W)
        theta = self.groups.of_phases.of_reference(theta)
        d = self.groups.of_reference(d)
        theta = self.nearest_phases(self.coefficients(theta)) if self.scheme.phases == "free" else theta0
        return W, theta, self.nearest_shape(d) if self.scheme.shape == "free" else d0

    def check_shared(self, prefix: str, theta: Phases, d: Shape) -> None:
        self.groups.of_phases.check_shared(f"{prefix}theta", theta, SLACK)
        self.groups.check_shared(f"{prefix}d", d, SLACK)

    def check_slope(self, name: str, d: Shape) -> None:
        if self.slope is not None:
            found, limit = self.slope.steepest(d), self.slope.limit
            expected = f"at most {limit:g} wavelengths, by hardware.max_slope"
            require(f"{name}: a step between neighbours", found, found <= limit + SLACK, expected)

    def check_given(self, d: Shape, kept: bool) -> None:
        """Refuse a caller's shape that is too steep or, if it is `kept` and not flat, off the levels."""
        require("shape", d, d.abs() <= self.d_max + 1e-6, "no more than d_max in magnitude")
        self.groups.check_shared("shape", d)
        d = self.clip(d.double())
        self.check_slope("shape, with its pinned elements at 0" if (self.reach == 0).any() else "shape", d)
        on_level = (d - self.without_slope_limit().on_levels(d)).abs() <= SLACK
        expected = "one of the hardware.shape_levels; fimtorch.project rounds to them"
        require("shape", d, on_level | (d == 0).all(1, keepdim=True) | (not kept), expected)

    def check(self, W: Beams, theta: Phases, d: Shape) -> Triple:
        """Refuse a design outside the set. Otherwise return its projection, which has no rounding errors."""
        for label, x in (("W", W), ("theta", theta), ("d", d)):
            require(label, x, x.isfinite(), "finite numbers")
        self.check_shared("", theta, d)
        free = self.scheme
        name = self.scheme.name
        nearest = self.project(W, theta, d)
        if self.budget is not None:
            spent, most = (self.groups.pool(x) for x in (abs2(W).sum((2, 3)), self.budget * (1 + SLACK)))
            require("W: a base station's power", spent, spent <= most, "no more than its budget")
        if free.phases == "free":
            expected = "within the bounds of the channel's blocks" if self.blocks else "modulus 1"
            require("theta", theta, (theta - self.coefficients(theta)).abs() <= SLACK, expected)
        if free.shape == "free":
            expected = f"the range ±{self.d_max:g}, or 0 if the element is pinned"
            require("d", d, d.abs() <= self.reach + SLACK, expected)
        self.check_slope("d", d)
        fixed = f"what fimtorch.start_surface gives under the scheme {name}"
        phases = {"free": "a phase that hardware.phase_bits allows", "off": f"0 under the scheme {name}"}
        shape = {"free": "a level that hardware.shape_levels allows", "flat": f"0 under the scheme {name}"}
        require("theta", theta, (theta - nearest[1]).abs() <= 2 * SLACK, phases.get(free.phases, fixed))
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
