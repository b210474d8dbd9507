"""Fading blocks that share a drop's positions and angles."""

import math

from fimtorch.errors import check_integer, check_number
from fimtorch.model import draws
from fimtorch.model.problem import Problem
from fimtorch.scenarios.scenario import Scenario


def fading_blocks(
    scenario: Scenario, problem: Problem, blocks: int, correlation: float, stream: str
) -> Problem:
    """`blocks` consecutive drops for each drawn drop, with new path gains and direct channels.

    Each gain is √ρ·(the drop's own) + √(1 − ρ)·(a new draw), so two blocks have correlation ρ and
    each has the scenario's distribution. Blocks of different `stream`s are drawn independently.
    """
    check_integer("blocks", blocks, 1)
    check_number("block_correlation", correlation, 0, 1)
    powers = scenario.mean_gains(problem.keys.repeat_interleave(blocks))
    keys = draws.subkeys(problem.keys, f"{stream} blocks", blocks).flatten()
    repeated = problem.map(lambda x: x.repeat_interleave(blocks, 0))
    changes = {}
    for name, power in powers.items():
        shared = getattr(repeated.channel, name)
        new = power.to(problem.device).sqrt() * draws.complex_normal(keys, name, *shared.shape[1:])
        changes[name] = math.sqrt(correlation) * shared + math.sqrt(1 - correlation) * new
    return repeated.replace(channel=repeated.channel.replace(**changes), keys=keys, theta0=None)
