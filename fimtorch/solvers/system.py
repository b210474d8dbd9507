"""A problem under one scheme, scaled for solving, and the records that solvers pass around."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.hardware import Hardware
from fimtorch.model.links import Links
from fimtorch.model.mapped_links import MappedLinks
from fimtorch.model.problem import Problem
from fimtorch.model.rates import served, user_rates
from fimtorch.model.record import Record
from fimtorch.model.slope import Slope
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import abs2, cast, choose, floor, total, unit
from fimtorch.scenarios.estimation import Posterior
from fimtorch.solvers.feasible import random_shape, reach_of, start_surface
from fimtorch.solvers.goal import Goal
from fimtorch.solvers.schemes import Scheme

START_SPREAD = 2.5  # of the log powers of a random start


@dataclass(frozen=True, eq=False)
class Design(Record):
    """The variables (W, theta, d), with W in units of the power budget."""

    beams: Complex[Tensor, "B L K M"]
    phases: Complex[Tensor, "B N"]
    shape: Float[Tensor, "B N"]


@dataclass(frozen=True, eq=False)
class Outcome(Record):
    """Where a solver stopped."""

    design: Design
    iterations: Int[Tensor, " B"]
    converged: Bool[Tensor, " B"]
    history: Float[Tensor, "B T"] | None = None


@dataclass(frozen=True, eq=False)
class System(Record):
    """Unit power, unit noise and path responses of order 1.

    Arrays with an element axis are in the working precision. The small antenna-sized ones are
    always double, because their matrices have a condition number as large as the SNR.
    """

    links: Links | MappedLinks  # flat if the shape is free, else at the fixed shape
    truth: Links | MappedLinks | None  # what the history is scored on, if not `links`
    goal: Goal
    reach: Float[Tensor, "B N"]  # each element's d_max; 0 if it cannot move
    phases: Complex[Tensor, "B N"]  # the start, or the fixed value
    shape: Float[Tensor, "B N"]  # likewise
    beams: Complex[Tensor, "B L K M"] | None  # a warm start
    keys: Int[Tensor, " B"]
    free_phases: bool
    free_shape: bool
    d_max: float
    hardware: Hardware
    scheme: Scheme
    problem: Problem | None = None  # for a network that works in physical units
    slope: Slope | None = None  # if the solver itself must keep a free shape within it
    posterior: Posterior | None = None  # if it must allow for an error in `links`

    @classmethod
    def build(
        cls,
        problem: Problem,
        scheme: Scheme,
        real: torch.dtype,
        start: Solution | None = None,
        truth: Problem | None = None,
        shape: Float[Tensor, "B N"] | None = None,
    ) -> Self:
        """Set up `problem` with the paper's start: a flat surface and the phases `theta0`.

        `shape` stands in for the flat surface.
        """
        problem = problem.double()
        channel, reach, beams = problem.channel, reach_of(problem), None
        phases, flat = start_surface(problem, scheme)
        shape = flat if shape is None or scheme.shape == "random" else shape.to(reach).clamp(-reach, reach)
        if not problem.objective.budgeted:
            problem = problem.replace(power=power_without_interference(problem, phases, shape))
            truth = None if truth is None else truth.replace(power=problem.power)
        if start is not None:
            beams = unit_beams(start.W, problem.power)
            beams = limit_power(beams) if problem.objective.budgeted else beams
            if scheme.phases == "free":
                phases = torch.where(start.theta == 0, phases, unit(start.theta))
            if scheme.shape == "free":
                shape = start.d.clamp(-reach, reach)
        links = problem.unit_links().balanced(real)
        system = cls(
            links=links,
            truth=None if truth is None else truth.double().unit_links().balanced(real),
            goal=Goal.build(problem.objective, problem.weights, problem.power, links.typical_snr()),
            reach=reach.to(real),
            phases=cast(phases, real),
            shape=shape.to(real),
            beams=beams,
            keys=problem.keys,
            free_phases=scheme.phases == "free",
            free_shape=True,
            d_max=channel.d_max,
            hardware=problem.hardware,
            scheme=scheme,
        )
        return system if scheme.shape == "free" and channel.d_max > 0 else system.with_fixed_shape()

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def weights(self) -> Float[Tensor, "B U"]:
        return self.goal.weights

    @property
    def wsr_unit(self) -> Float[Tensor, " B"]:
        return self.goal.wsr_unit

    def with_fixed_shape(self) -> Self:
        """This system with the surface held at `shape`."""
        if not self.free_shape:
            return self
        truth = None if self.truth is None else self.truth.displaced(self.shape).frozen()
        return replace(self, links=self.at(self.shape).frozen(), truth=truth, free_shape=False, slope=None)

    def starting_at(self, design: Design) -> Self:
        """This system with a warm start."""
        return replace(self, beams=design.beams, phases=design.phases, shape=design.shape)

    def scattered(self, starts: int) -> Self:
        """Each drop `starts` times: once with its own start, then with random ones."""
        if starts == 1:
            return self
        keys, elements = draws.subkeys(self.keys, "start", starts).flatten(), self.shape.shape[1]
        system = replace(self.repeat(starts), keys=keys)
        own, phases, shape = system.is_first_of(starts), system.phases, system.shape
        if self.free_phases:
            phases = choose(own, phases, draws.circle(keys, "phases", elements).to(phases.dtype))
        if self.morphs:
            shape = choose(own, shape, random_shape(keys, system.reach))
        return replace(system, phases=phases, shape=shape)

    def is_first_of(self, starts: int) -> Bool[Tensor, " B"]:
        """Which rows of a `scattered` system kept their own start."""
        return torch.arange(len(self), device=self.keys.device) % starts == 0

    def random_log_powers(self) -> tuple[Float[Tensor, "B L K"], Float[Tensor, "B L"]]:
        """Of a random start: offsets for the users' shares, and each base station's level.

        Uneven powers make different starts serve different users, and silence different cells.
        """
        _, cells, users, _ = self.links.direct.shape
        share = START_SPREAD * draws.normal(self.keys, "powers", cells, users // cells)
        level = START_SPREAD * draws.normal(self.keys, "levels", cells)
        return share, level - level.amax(1, keepdim=True)

    def at(self, shape: Float[Tensor, "B N"]) -> Any:
        """The links at a shape."""
        return self.links.displaced(shape) if self.free_shape else self.links

    def rates(self, design: Design) -> Float[Tensor, "B U"]:
        """Each user's rate under a design, in bit/s/Hz."""
        return user_rates(self.at(design.shape).effective(design.phases), design.beams)

    def weigh(self, rates: Float[Tensor, "B U"]) -> Float[Tensor, " B"]:
        """The weighted sum of `rates`."""
        return total(self.weights * rates, 1)

    def score(
        self, channel: Complex[Tensor, "B L U M"], beams: Complex[Tensor, "B L K M"]
    ) -> Float[Tensor, " B"]:
        """The goal's score of beamformers on a channel."""
        return self.goal.score(user_rates(channel, beams), abs2(beams).sum((2, 3)))

    def wsr(self, design: Design) -> Float[Tensor, " B"]:
        """A design's score. That of the sum rate is the WSR in `wsr_unit`."""
        return self.score(self.at(design.shape).effective(design.phases), design.beams)

    def better(self, first: Design, second: Design) -> Design:
        """Per drop, the design with the higher WSR. On an estimate that says nothing, and the first stays."""
        return first if self.posterior else first.where(self.wsr(first) >= self.wsr(second), second)

    def actual(self) -> Self:
        """This system on the true channel."""
        return self if self.truth is None else replace(self, links=self.truth, truth=None)

    def true_wsr(self, design: Design) -> Float[Tensor, " B"]:
        """A design's objective on the true channel, in the objective's own unit."""
        return self.goal.value(self.actual().rates(design), abs2(design.beams).sum((2, 3)))

    def feasible(self, design: Design) -> Design:
        """The nearest design within the budgets, the range and the scheme. It is differentiable."""
        phases = unit(design.phases.to(self.phases)) if self.free_phases else self.phases
        shape = design.shape.to(self.shape).clamp(-self.reach, self.reach) if self.free_shape else self.shape
        return Design(limit_power(design.beams.to(torch.complex128)), phases, shape)

    def rounded(self, design: Design) -> Design:
        """The nearest design that the hardware can set."""
        if self.free_phases:
            design = replace(design, phases=self.hardware.round_phases(design.phases))
        if self.free_shape:
            design = replace(
                design, shape=self.hardware.round_shape(design.shape, self.d_max) * (self.reach > 0)
            )
        return design

    def rounded_start(self) -> Design:
        """The warm start, as the hardware can set it."""
        assert self.beams is not None
        return self.rounded(Design(self.beams, self.phases, self.shape))

    @property
    def free_surface(self) -> bool:
        return self.free_phases or self.free_shape

    @property
    def morphs(self) -> bool:
        """Whether each element may move regardless of its neighbours."""
        return self.free_shape and self.slope is None

    @property
    def discrete_phases(self) -> bool:
        return self.free_phases and self.hardware.phase_bits is not None

    @property
    def discrete_shape(self) -> bool:
        return self.free_shape and self.hardware.shape_levels is not None


def unit_beams(W: Complex[Tensor, "B L K M"], power: Float[Tensor, "B L"]) -> Complex[Tensor, "B L K M"]:
    """From √W to units of the power budget."""
    return W / floor(power).sqrt()[..., None, None]


def limit_power(beams: Complex[Tensor, "B L K M"]) -> Complex[Tensor, "B L K M"]:
    """Scale down each base station that exceeds unit power."""
    return beams * torch.view_as_real(beams).square().sum((2, 3, 4)).clamp_min(1).rsqrt()[..., None, None]


def best_of(wsr: Float[Tensor, " BS"], starts: int) -> Int[Tensor, " B"]:
    """The rows of a `scattered` system that won."""
    return wsr.view(-1, starts).argmax(1) + torch.arange(0, len(wsr), starts, device=wsr.device)


def power_without_interference(
    problem: Problem, theta: Complex[Tensor, "B N"], d: Float[Tensor, "B N"]
) -> Float[Tensor, "B L"]:
    """Watts that would meet all targets on this surface. Where there is no budget, it is the unit."""
    gain = abs2(served(problem.channel(theta, d).flatten(2, 3))).sum(3) / problem.noise
    needed = torch.where((problem.weights > 0) & (gain > 0), problem.objective.sinr / gain, 0).sum((1, 2))  # type: ignore[attr-defined]
    return torch.where(needed > 0, needed, 1)[:, None].expand_as(problem.power)
