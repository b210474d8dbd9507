"""A limit on each antenna as one budget for their priced sum, so that the beamformers can follow the channel.

Any prices relax the limits, and the right ones make the relaxed answer keep them (Yu and Lan, 2007). A price
only scales an antenna's channel, so each relaxed problem is an ordinary sum rate.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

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
from fimtorch.model.rates import amplitudes, signal_and_disturbance, user_rates
from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, choose, floor
from fimtorch.solvers.stages.stage import Composite, RetryCondition, under

# The exponent of the prices' update in each round. On a fixed surface, ½ is exact for maximum ratio. A free
# one turns towards whichever antenna is cheap, and would swing to and fro at that pace.
SURFACE_PACES, BEAM_PACES = (0.35, 0.35, 0.3, 0.3, 0.25, 0.2, 0.15), (0.5, 0.5, 0.7, 0.7, 0.7, 0.7)
LEAST_PRICE = 1e-4  # of the mean
MARGIN = 1e-7  # inside the limits, so that rounding errors leave them kept
WIDE_GAP = 0.01

UNSETTLED = RetryCondition(
    "for drops whose prices have not settled", lambda task, found: ~(found.gap < WIDE_GAP)
)


@dataclass(frozen=True, eq=False)
class Prices(Record):
    """The price of each antenna's watts. The base station's own budget sets one below which none falls."""

    of_antenna: Float[Tensor, "B L M"]
    of_budget: Float[Tensor, "B L 1"]
    limit: float  # watts
    budget: Float[Tensor, "B L 1"]

    @classmethod
    def even(cls, task: Task) -> Self:
        limit = min(10 ** (cast("AntennaPower", x).dbm / 10 - 3) for x in task.problem.constraints)
        budget = task.problem.power.double()[..., None]
        antennas = task.problem.sizes["M"]
        ones = torch.ones_like(budget)
        return cls(ones.repeat(1, 1, antennas), ones * (antennas * limit > budget), limit, budget)

    @property
    def allowance(self) -> Float[Tensor, "B L 1"]:
        """The highest priced sum of powers that a design within the limits can have."""
        beyond = (self.of_antenna - self.of_budget).sum(2, keepdim=True)
        return beyond * self.limit + self.of_budget * self.budget

    def after(self, W: Beams, pace: float) -> Self:
        """Return the next prices: each times the antenna's power over its limit, raised to the `pace`."""
        sent = abs2(W).sum(2)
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

    def kept(self, W: Beams) -> tuple[Beams, Beams]:
        """Scale W into the limits in two ways: antenna by antenna, and all alike, which keeps the nulls."""
        over = abs2(W).sum(2) / self.limit

        def scaled(over: Tensor) -> Beams:
            x = W * over.clamp_min(1).rsqrt()[:, :, None]
            spent = floor(abs2(x).sum((2, 3)))[..., None]
            return x * ((1 - MARGIN) * (self.budget / spent).clamp_max(1)).sqrt()[..., None]

        return scaled(over), scaled(over.amax(2, keepdim=True))


def relaxed_by(prices: Prices, task: Task, links: Links) -> Task:
    """Return the sum-rate task in which each antenna's channel is scaled by its price."""
    assert task.start is not None
    channel = task.problem.channel
    scale = prices.of_antenna.rsqrt()[:, :, None]
    priced = LinksChannel(
        direct=channel.direct.to(links.direct) * scale[:, :, None],
        **{name: getattr(links, name) for name in PARTS} | {"array": links.array * scale},
        **dict(zip(("ny", "nz"), channel.grid, strict=True)),
        d_max=channel.d_max if channel.can_morph else None,
        movable=channel.movable,
    )
    budget = prices.allowance[..., 0]
    return replace(
        task.unscored(),
        problem=task.problem.replace(channel=priced, power=budget, constraints=()),
        allowed=replace(task.allowed, budget=budget),
        start=replace(task.start, W=task.start.W / scale),
    )


class PricedAntennas(Composite):
    """Adjusts the prices between runs of two stages: one with the surface free, and one for W alone."""

    def outline(self) -> list[str]:
        return under("at a price for each antenna, which follows its power", *self.stages)

    def warm_up(self, task: Task) -> None:
        super().warm_up(task.unconstrained())

    @torch.no_grad()
    def __call__(self, task: Task) -> RankedSolution:
        problem = task.problem.double()
        prices = Prices.even(task)
        earlier: list[RankedSolution] = []
        links = cast("PathSum", problem.channel).links()

        def solve(stage: int, task: Task, pace: float) -> RankedSolution:
            """Update the prices from the task's start, and run a stage at them."""
            nonlocal prices
            assert task.start is not None
            prices = prices.after(task.start.W, pace)
            earlier.append(found := self.stages[stage](relaxed_by(prices, task, links)))
            return replace(found, W=found.W * prices.of_antenna.rsqrt()[:, :, None])

        found = cast("RankedSolution", task.start)
        for pace in SURFACE_PACES:
            found = solve(0, replace(task, start=found), pace)
        bound = found.merit  # no design near this one keeps the limits and does better

        theta, d = found.theta, found.d
        best = found.W
        highest = torch.full_like(found.wsr, -1)
        fixed = task.with_fixed_surface(theta, d)
        noise = problem.noise.flatten(1)[:, None, :, None]
        channel = links.displaced(d).effective(theta) * noise.rsqrt()
        for pace in BEAM_PACES:
            found = solve(1, replace(fixed, start=found), pace)
            for W in prices.kept(found.W):
                wsr = (problem.weights.flatten(1) * user_rates(channel, W)).sum(1)
                best, highest = choose(wsr > highest, W, best), torch.maximum(wsr, highest)

        answer = score_design(task, best, theta, d, 0 * found.iterations, torch.ones_like(found.converged))
        signal, disturbance = signal_and_disturbance(abs2(amplitudes(channel, best)))
        return replace(
            answer,
            history=answer.value[:, None] if task.history else None,
            merit=highest,
            signal=signal,
            disturbance=disturbance,
            gap=1 - highest / floor(bound),
        ).after(*earlier)
