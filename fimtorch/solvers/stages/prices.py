"""Constraints as prices in an ordinary sum rate, so that the beamformers can follow the channel.

Any prices relax the constraints, and the right ones make the relaxed answer keep them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.common.ranked import RankedSolution
from fimtorch.algorithms.common.scoring import score_design
from fimtorch.algorithms.common.task import Task
from fimtorch.algorithms.plain import PARTS, LinksChannel
from fimtorch.model.channel import PathSum
from fimtorch.model.constraints import AntennaPower
from fimtorch.model.feasible import Beams
from fimtorch.model.links import Links
from fimtorch.model.rates import amplitudes, rate, signal_and_disturbance, user_rates
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, choose, floor
from fimtorch.solvers.stages.floors import rate_floor
from fimtorch.solvers.stages.stage import Composite, RetryCondition, Stage

MARGIN = 1e-7  # inside the constraints, so that rounding errors leave them kept
WIDE_GAP = 0.01
LEAST_PRICE = 1e-4  # of an antenna, over the mean
AIM_ABOVE = 0.004  # of the floor, since the rates mostly approach their aim from below
# A user's stride grows while its rate stays on one side of the aim, and shrinks when it crosses.
GROWTH, SHRINKAGE, LONGEST_STRIDE = 1.2, 0.6, 3.0

UNSETTLED = RetryCondition(
    "for drops whose prices have not settled", lambda task, found: ~(found.gap < WIDE_GAP)
)


class Prices(Record):
    """Each drop's prices for one kind of constraint."""

    heading: ClassVar[str]  # for the printed plan
    # How far the prices move before each round: first with the surface free, and then for W alone.
    surface_paces: ClassVar[tuple[float, ...]]
    beam_paces: ClassVar[tuple[float, ...]]

    @classmethod
    def first(cls, task: Task) -> Self:
        """Return the prices at which the relaxed problem is the one without the constraints."""
        raise NotImplementedError

    def after(self, found: RankedSolution, pace: float) -> Self:
        """Return the prices that follow from the last answer."""
        raise NotImplementedError

    def solve(self, stage: Stage, task: Task) -> RankedSolution:
        """Run a stage on the relaxed problem, from the task's start.

        No design near the answer keeps the constraints and has a higher sum rate than its merit.
        """
        raise NotImplementedError

    def kept(self, W: Beams) -> tuple[Beams, ...]:
        """Return beamformers near W that may keep the constraints."""
        return (W,)

    def miss(self, rates: Float[Tensor, "B U"]) -> Float[Tensor, " B"]:
        """Return the `RankedSolution.miss` of a design from `kept`."""
        return torch.zeros_like(rates[:, 0])


@dataclass(frozen=True, eq=False)
class AntennaPrices(Prices):
    """A limit on each antenna as one budget for their priced sum (Yu and Lan, 2007).

    A price only scales an antenna's channel. The station's own budget sets one below which none falls.
    """

    heading = "at a price for each antenna, which follows its power"
    # On a fixed surface, ½ is exact for maximum ratio. A free one turns towards whichever antenna is cheap,
    # and would swing to and fro at that pace.
    surface_paces = (0.35, 0.35, 0.3, 0.3, 0.25, 0.2, 0.15)
    beam_paces = (0.5, 0.5, 0.7, 0.7, 0.7, 0.7)

    of_antenna: Float[Tensor, "B L M"]
    of_budget: Float[Tensor, "B L 1"]
    limit: float  # watts
    budget: Float[Tensor, "B L 1"]
    links: Links  # without prices

    @classmethod
    def first(cls, task: Task) -> Self:
        problem = task.problem
        limit = min(10 ** (cast("AntennaPower", x).dbm / 10 - 3) for x in problem.constraints)
        budget = problem.power[..., None]
        antennas = problem.sizes["M"]
        ones = torch.ones_like(budget)
        links = cast("PathSum", problem.channel).links()
        return cls(ones.repeat(1, 1, antennas), ones * (antennas * limit > budget), limit, budget, links)

    @property
    def allowance(self) -> Float[Tensor, "B L 1"]:
        """The highest priced sum of powers that a design within the limits can have."""
        beyond = (self.of_antenna - self.of_budget).sum(2, keepdim=True)
        return beyond * self.limit + self.of_budget * self.budget

    def after(self, found: RankedSolution, pace: float) -> Self:
        """Return the next prices: each times the antenna's power over its limit, raised to the `pace`."""
        sent = abs2(found.W).sum(2)
        spent = (self.of_antenna * sent).sum(2, keepdim=True)
        sent = sent * self.allowance / floor(spent)  # as if the base station spent all that it may
        # The factor on the powers at which those that stay below the limit use up the budget:
        at_limit = torch.arange(sent.shape[2], device=sent.device).flip(0) * self.limit
        room = ((self.budget - at_limit) / floor(sent.sort(2).values.cumsum(2))).amax(2, keepdim=True)
        of_budget = self.of_budget * floor(room) ** -pace
        of_antenna = (self.of_antenna * (sent / self.limit) ** pace).maximum(of_budget)
        mean = floor(of_antenna.mean(2, keepdim=True))
        return replace(
            self,
            of_antenna=torch.where(spent > 0, (of_antenna / mean).clamp_min(LEAST_PRICE), self.of_antenna),
            of_budget=torch.where(spent > 0, of_budget / mean, self.of_budget),
        )

    def kept(self, W: Beams) -> tuple[Beams, ...]:
        """Scale W into the limits in two ways: antenna by antenna, and all alike, which keeps the nulls."""
        over = abs2(W).sum(2) / self.limit

        def scaled(over: Tensor) -> Beams:
            x = W * over.clamp_min(1).rsqrt()[:, :, None]
            spent = floor(abs2(x).sum((2, 3)))[..., None]
            return x * ((1 - MARGIN) * (self.budget / spent).clamp_max(1)).sqrt()[..., None]

        return scaled(over), scaled(over.amax(2, keepdim=True))

    def solve(self, stage: Stage, task: Task) -> RankedSolution:
        assert task.start is not None
        channel, links = task.problem.channel, self.links
        scale = self.of_antenna.rsqrt()[:, :, None]
        priced = LinksChannel(
            direct=channel.direct * scale[:, :, None],
            **{name: getattr(links, name) for name in PARTS} | {"array": links.array * scale},
            **dict(zip(("ny", "nz"), channel.grid, strict=True)),
            d_max=channel.d_max if channel.can_morph else None,
            movable=channel.movable,
        )
        budget = self.allowance[..., 0]
        relaxed = replace(
            task,
            problem=task.problem.replace(channel=priced, power=budget, constraints=()),
            allowed=replace(task.allowed, budget=budget),
            start=replace(task.start, W=task.start.W / scale),
        )
        found = stage(relaxed)
        return replace(found, W=found.W * scale)


@dataclass(frozen=True, eq=False)
class RatePrices(Prices):
    """A floor on the rates as a higher weight for each user who would fall below it."""

    heading = "at a weight for each user, which follows its rate"
    # Under water-filling, a weight that doubles adds one bit, so log 2 is exact. A free surface adds more.
    surface_paces = (0.5,) * 6
    beam_paces = (0.69,) * 5

    own: Float[Tensor, "B L K"]  # the weights of the objective
    raised: Float[Tensor, "B L K"]
    shortfall: Float[Tensor, "B L K"]  # of the last answer's rates from the aim
    stride: Float[Tensor, "B L K"]  # a factor on the pace
    least_rate: float

    @classmethod
    def first(cls, task: Task) -> Self:
        weights = task.problem.weights
        return cls(weights, weights, torch.zeros_like(weights), torch.ones_like(weights), rate_floor(task))

    def after(self, found: RankedSolution, pace: float) -> Self:
        """Return the next weights: each grows exponentially in its user's shortfall, at most e-fold."""
        shortfall = self.least_rate * (1 + AIM_ABOVE) - found.rates
        crossed = shortfall * self.shortfall < 0
        stride = (self.stride * torch.where(crossed, SHRINKAGE, GROWTH)).clamp_max(LONGEST_STRIDE)
        raised = self.raised * (pace * stride * shortfall).clamp(-1, 1).exp()
        return replace(self, raised=raised.maximum(self.own), shortfall=shortfall, stride=stride)

    def solve(self, stage: Stage, task: Task) -> RankedSolution:
        found = stage(task.changed(weights=self.raised, constraints=()))
        return replace(found, merit=found.wsr - self.least_rate * (self.raised - self.own).sum((1, 2)))

    def miss(self, rates: Float[Tensor, "B U"]) -> Float[Tensor, " B"]:
        short = (self.least_rate * (1 + MARGIN) / floor(rates)).log().clamp_min(0)
        return (short * (self.own.flatten(1) > 0)).amax(1)


class Priced(Composite):
    """Adjusts prices between runs of two stages: one with the surface free, and one for W alone."""

    def __init__(self, kind: type[Prices], surface: Stage, beams: Stage) -> None:
        super().__init__(surface, beams)
        self.kind, self.heading = kind, kind.heading

    def warm_up(self, task: Task) -> None:
        super().warm_up(task.unconstrained())

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem.double()
        free = replace(task.unscored(), problem=problem)
        prices = self.kind.first(free)
        # The start's rates may be those on the true channel.
        found = cast("RankedSolution", task.start)
        found = replace(found, rates=rate(found.signal, found.disturbance).view_as(found.rates))
        earlier: list[RankedSolution] = []
        for pace in prices.surface_paces:
            prices = prices.after(found, pace)
            earlier.append(found := prices.solve(self.stages[0], replace(free, start=found)))

        bound, theta, d = found.merit, found.theta, found.d
        fixed = free.with_fixed_surface(theta, d)
        channel = problem.channel(theta, d).flatten(2, 3) * problem.noise.flatten(1).rsqrt()[:, None, :, None]
        best = found.W
        highest = torch.full_like(bound, -torch.inf)  # the sum rate, or the miss negated
        for pace in prices.beam_paces:
            prices = prices.after(found, pace)
            earlier.append(found := prices.solve(self.stages[1], replace(fixed, start=found)))
            for W in prices.kept(found.W):
                rates = user_rates(channel, W)
                miss = prices.miss(rates)
                rank = torch.where(miss > 0, -miss, (problem.weights.flatten(1) * rates).sum(1))
                best, highest = choose(rank > highest, W, best), torch.maximum(rank, highest)

        answer = score_design(task, best, theta, d, 0 * found.iterations, torch.ones_like(found.converged))
        signal, disturbance = signal_and_disturbance(abs2(amplitudes(channel, best)))
        merit = highest.masked_fill(highest < 0, -torch.inf)
        return replace(
            answer,
            history=answer.value[:, None] if task.history else None,
            merit=merit,
            miss=(-highest).clamp_min(0),
            signal=signal,
            disturbance=disturbance,
            gap=1 - merit / floor(bound),
        ).after(*earlier)
