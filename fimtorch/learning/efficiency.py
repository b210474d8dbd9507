"""Energy efficiency for a network that sees only rates and powers, and so not what a shape costs to hold."""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.beams.rule import BeamRule
from fimtorch.algorithms.common.system import Design, System
from fimtorch.learning.network import Prediction
from fimtorch.model.objectives import EnergyEfficiency
from fimtorch.model.rates import user_rates
from fimtorch.model.tensors import choose, floor
from fimtorch.solvers.stages.energy import AtFixedCost

RANGES = (0.25, 0.5, 1.0)  # the shares of the range that are tried
FIRST_POWER = 0.5  # the power that the first layers assume, over the part of the consumption that is fixed
HEADROOM = 1.3  # the layers lower a base station's power, but cannot raise it


@torch.no_grad()
def _efficient_power(system: System, design: Design) -> Float[Tensor, "B 1"]:
    """Return the transmit power that is most efficient, over the fixed consumption, with headroom.

    Where the rate grows as power^e, the best ratio is e/(1 − e).
    """
    channel = system.at(design.shape).effective(design.phases)
    now, doubled = (system.weigh(user_rates(channel, x * design.beams)) for x in (1, 2**0.5))
    e = (floor(doubled) / floor(now)).log2().clamp(0.05, 0.99)
    return (HEADROOM * e / (1 - e))[:, None]


def best_range(network: Callable[[System, bool], Prediction], system: System, trace: bool) -> Prediction:
    """Run the network within some shares of the range, each at its usual cost, and keep the best answer.

    Each run shows how much power pays, which sets the budget of the next.
    """
    objective = system.goal.objective
    best = None
    highest = None
    assert isinstance(objective, EnergyEfficiency)
    elements = system.shape.shape[1] * (system.scheme.phases != "off")
    shares = RANGES if system.free_shape and objective.holding_w else (1.0,)
    paying = torch.full_like(system.goal.power[:, :1], FIRST_POWER)
    for share in (shares[-1], *shares):
        simpler = AtFixedCost.near(objective, elements, share * system.d_max * system.free_shape)
        # The layers start at full power, so their budget is about the power that pays.
        budget = system.goal.power
        worth = max(simpler.fixed_w, 1e-6) * objective.efficiency * paying / budget.shape[1]
        scale = (worth / floor(budget)).clamp_max(1)
        goal = replace(BeamRule(**vars(system.goal)), objective=simpler, power=budget * scale)
        allowed = replace(system.allowed, d_max=share * system.d_max, reach=share * system.reach)
        gains = scale.sqrt(), torch.ones_like(system.weights).to(system.shape)
        links, truth = system.links.scaled(*gains), system.truth and system.truth.scaled(*gains)
        part = replace(system, goal=goal, allowed=allowed, links=links, truth=truth, beams=None)
        found = network(replace(part, shape=allowed.clip(system.shape)) if system.free_shape else part, trace)

        design = replace(found.design, beams=found.design.beams * scale.sqrt()[..., None, None])
        score = system.score_of(design)
        paying = _efficient_power(system, design).to(paying)
        if best is not None and highest is not None:
            design, score = design.where(score > highest, best), choose(score > highest, score, highest)
        best, highest = design, score
    assert best is not None
    return replace(found, design=best)
