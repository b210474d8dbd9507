"""A problem under one scheme, scaled for solving."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.algorithms.beams import rule_of
from fimtorch.algorithms.beams.rule import BeamRule
from fimtorch.algorithms.common.blocks import Blocks, LevelBlock, PhaseBlock, ShapeBlock, ShareBlock
from fimtorch.algorithms.common.design import Design, Outcome
from fimtorch.model import draws
from fimtorch.model.block import Block
from fimtorch.model.element_links import AnyLinks
from fimtorch.model.ensemble import Posterior
from fimtorch.model.feasible import FeasibleSet, limit_power, unit_beams
from fimtorch.model.problem import Problem
from fimtorch.model.rates import user_rates
from fimtorch.model.record import Record
from fimtorch.model.schemes import Scheme
from fimtorch.model.solution import Solution
from fimtorch.model.tensors import cast, choose, total

__all__ = ["START_SPREAD", "Design", "Outcome", "System", "best_of"]

START_SPREAD = 2.5  # of the log powers of a random start


@dataclass(frozen=True, eq=False)
class System(Record):
    """A problem under one scheme, scaled to unit power, unit noise and path responses of order 1.

    Arrays with an element axis are in the working precision. The small antenna-sized ones are
    always double, because their matrices have a condition number as large as the SNR.
    """

    links: AnyLinks  # flat if the shape is free, else at the fixed shape
    truth: AnyLinks | None  # what the history is scored on, if not `links`
    goal: BeamRule
    allowed: FeasibleSet
    phases: Complex[Tensor, "B N"]  # the start, or the fixed value
    shape: Float[Tensor, "B N"]  # the start, or the fixed value
    beams: Complex[Tensor, "B L K M"] | None  # a warm start
    keys: Int[Tensor, " B"]
    free_phases: bool
    free_shape: bool
    problem: Problem | None = None  # for a network that works in physical units
    posterior: Posterior | None = None  # if it must allow for an error in `links`

    @classmethod
    def build(
        cls,
        problem: Problem,
        scheme: Scheme | FeasibleSet,
        real: torch.dtype,
        start: Solution | None = None,
        truth: Problem | None = None,
        shape: Float[Tensor, "B N"] | None = None,
    ) -> Self:
        """Set up `problem` with the paper's start: a flat surface and the phases `theta0`.

        `shape` stands in for the flat surface.
        """
        rule = rule_of(problem)
        problem = problem.double()
        allowed = scheme if isinstance(scheme, FeasibleSet) else FeasibleSet.of(problem, scheme)
        scheme = allowed.scheme
        phases, flat = allowed.start()
        shape = flat if shape is None or scheme.shape == "random" else allowed.clip(shape.to(flat))
        given = problem
        problem = rule.in_units(given, phases, shape)
        truth = truth if truth is None or problem is given else truth.replace(power=problem.power)
        beams = None
        if start is not None:
            beams = rule.limit(unit_beams(start.W, problem.power))
            if scheme.phases == "free":
                phases = torch.where(start.theta == 0, phases, allowed.coefficients(start.theta))
            if scheme.shape == "free":
                shape = allowed.clip(start.d)
        links = problem.unit_links().balanced(real)
        system = cls(
            links=links,
            truth=None if truth is None else truth.double().unit_links().balanced(real),
            goal=rule.build(problem, links.typical_snr()),
            allowed=replace(allowed, reach=allowed.reach.to(real)),
            phases=cast(phases, real),
            shape=shape.to(real),
            beams=beams,
            keys=problem.keys,
            free_phases=scheme.phases == "free",
            free_shape=True,
        )
        return system if scheme.shape == "free" and allowed.d_max > 0 else system.with_fixed_shape()

    # What a user's solver, network or loss may read of `goal` and `allowed`:
    weights = property(attrgetter("goal.weights"))
    wsr_unit = property(attrgetter("goal.wsr_unit"))
    reach = property(attrgetter("allowed.reach"))
    d_max = property(attrgetter("allowed.d_max"))
    hardware = property(attrgetter("allowed.hardware"))
    scheme = property(attrgetter("allowed.scheme"))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def blocks(self) -> Blocks:
        """The free variables: the surface's, and the powers of beamformers that follow the channel."""
        elements = self.shape.shape[1]
        _, cells, users, _ = self.links.direct.shape
        surface: list[Block] = [PhaseBlock(self.hardware), *self.allowed.blocks] if self.free_phases else []
        surface += [ShapeBlock(self.allowed, self.free_phases)] if self.free_shape else []
        powers = {ShareBlock(): users, LevelBlock(): cells}
        return Blocks({**dict.fromkeys(surface, elements), **powers}, self.shape.dtype)

    def with_fixed_shape(self) -> Self:
        """Return this system with the surface fixed at `shape`."""
        if not self.free_shape:
            return self
        truth = None if self.truth is None else self.truth.displaced(self.shape).frozen()
        return replace(self, links=self.at(self.shape).frozen(), truth=truth, free_shape=False)

    def starting_at(self, design: Design) -> Self:
        """Return this system with `design` as its warm start."""
        return replace(self, beams=design.beams, phases=design.phases, shape=design.shape)

    def scattered(self, starts: int) -> Self:
        """Repeat each drop `starts` times: once with its own start, then with random ones."""
        if starts == 1:
            return self
        keys = draws.subkeys(self.keys, "start", starts).flatten()
        elements = self.shape.shape[1]
        system = replace(self.repeat(starts), keys=keys)
        own = system.is_first_of(starts)
        phases, shape = system.phases, system.shape
        if self.free_phases:
            drawn = system.allowed.coefficients(draws.circle(keys, "phases", elements))
            phases = choose(own, phases, drawn.to(phases.dtype))
        if self.morphs:
            shape = choose(own, shape, system.allowed.random_shape(keys))
        return replace(system, phases=phases, shape=shape)

    def is_first_of(self, starts: int) -> Bool[Tensor, " B"]:
        """Return which rows of a `scattered` system kept their own start."""
        return torch.arange(len(self), device=self.keys.device) % starts == 0

    def random_log_powers(self) -> tuple[Float[Tensor, "B L K"], Float[Tensor, "B L"]]:
        """Draw a random start's log powers: offsets for the users' shares, and each base station's level.

        Uneven powers make different starts serve different users, and silence different cells.
        """
        _, cells, users, _ = self.links.direct.shape
        share = START_SPREAD * draws.normal(self.keys, "powers", cells, users // cells)
        level = START_SPREAD * draws.normal(self.keys, "levels", cells)
        return share, level - level.amax(1, keepdim=True)

    def at(self, shape: Float[Tensor, "B N"]) -> Any:
        """Return the links at a shape. A system whose shape is fixed ignores the argument."""
        return self.links.displaced(shape) if self.free_shape else self.links

    def on_grid(
        self, phases: Tensor, by_path: Tensor, grid: Float[Tensor, " G"], drops: slice = slice(None)
    ) -> Complex[Tensor, "_ G N"]:
        """Return each element's term at each displacement of `grid`, at its best phase if that is free.

        See `Links.terms_on_grid`.
        """
        links = self.links[drops]
        search = links.peaks_on_grid if self.free_phases else links.terms_on_grid
        return search(phases[drops], by_path[drops], grid)

    def rates(self, design: Design) -> Float[Tensor, "B U"]:
        """Return each user's rate under a design, in bit/s/Hz."""
        return user_rates(self.at(design.shape).effective(design.phases), design.beams)

    def weigh(self, rates: Float[Tensor, "B U"]) -> Float[Tensor, " B"]:
        """Return the weighted sum of `rates`."""
        return total(self.weights * rates, 1)

    def score(
        self, channel: Complex[Tensor, "B L U M"], beams: Complex[Tensor, "B L K M"]
    ) -> Float[Tensor, " B"]:
        """Return the goal's score of beamformers on a channel."""
        return self.goal.score_beams(channel, beams)

    def score_of(self, design: Design) -> Float[Tensor, " B"]:
        """Return a design's score. For the sum rate, that is the WSR in units of `wsr_unit`."""
        return self.goal.score_design(self.at(design.shape).effective(design.phases), design)

    def better(self, first: Design, second: Design) -> Design:
        """Return each drop's design with the higher score. Under a CSI error, return the first.

        An estimate cannot tell which is better.
        """
        return first if self.posterior else first.where(self.score_of(first) >= self.score_of(second), second)

    def actual(self) -> Self:
        """Return this system on the true channel."""
        return self if self.truth is None else replace(self, links=self.truth, truth=None)

    def true_value(self, design: Design) -> Float[Tensor, " B"]:
        """Return a design's objective on the true channel, in the objective's own unit."""
        return self.goal.value_of(self.actual().at(design.shape).effective(design.phases), design)

    wsr, true_wsr = score_of, true_value  # their released names

    def feasible(self, design: Design) -> Design:
        """Project a design onto the budgets, the range and the scheme. The result is differentiable."""
        phases = self.allowed.coefficients(design.phases.to(self.phases)) if self.free_phases else self.phases
        shape = self.allowed.clip(design.shape.to(self.shape)) if self.free_shape else self.shape
        return Design(limit_power(design.beams.to(torch.complex128)), phases, shape)

    def rounded(self, design: Design) -> Design:
        """Return the nearest design that the hardware can set."""
        values = self.blocks.read(design.phases, design.shape)
        values = {
            block.name: block.rounded(block.project(values[block.name])) for block in self.blocks.of_surface
        }
        return Design(design.beams, *self.blocks.write(values, design.phases, design.shape))

    def rounded_start(self) -> Design:
        """Return the warm start, rounded to what the hardware can set."""
        assert self.beams is not None
        return self.rounded(Design(self.beams, self.phases, self.shape))

    @property
    def free_surface(self) -> bool:
        return self.free_phases or self.free_shape

    @property
    def morphs(self) -> bool:
        """Whether the shape is free and has no slope limit, so that each element may move by itself."""
        return self.free_shape and self.allowed.slope is None

    @property
    def discrete_phases(self) -> bool:
        return self.free_phases and self.allowed.rounds_phases

    @property
    def discrete_shape(self) -> bool:
        return self.free_shape and self.hardware.shape_levels is not None


def best_of(score: Float[Tensor, " BS"], starts: int) -> Int[Tensor, " B"]:
    """Return the row of each drop's best start in a `scattered` system."""
    return score.view(-1, starts).argmax(1) + torch.arange(0, len(score), starts, device=score.device)
