"""A swarm on a chunk of drops: what its particles are judged by, and its rounds in a group."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.swarm.encoding import Encoding
from fimtorch.algorithms.swarm.flight import Positions, Scores, Tuning, fly
from fimtorch.model.axes import drop_entries
from fimtorch.model.chunks import drops_within_memory
from fimtorch.model.constraints import slack_of
from fimtorch.model.groups import Members
from fimtorch.model.problem import Problem


class Judge:
    """Scores particles by the problem's own objective and constraints, as many at once as fit in memory."""

    def __init__(self, problem: Problem, scheme: str, particles: int) -> None:
        fit = drops_within_memory(len(problem) * drop_entries(problem.channel.link_sizes), problem.device)
        self.at_once = max(n for n in range(1, min(fit, particles) + 1) if particles % n == 0)
        copies = problem[torch.arange(len(problem), device=problem.device).repeat(self.at_once)]
        self.encoding = Encoding(copies, scheme)

    def __call__(self, position: Positions) -> tuple[Scores, Scores]:
        """Return the sum by which each particle misses the constraints, and its merit."""
        scores = torch.cat([self._scores(x.flatten(0, 1)) for x in position.split(self.at_once)])
        miss, merit = scores.view(*position.shape[:2], 2).unbind(2)
        return miss, merit

    def _scores(self, position: Float[Tensor, "rows X"]) -> Float[Tensor, "rows 2"]:
        problem, design, _ = self.encoding.decode(position)
        x = problem.reception(*design)
        merit = problem.objective.merit(x)
        short = -slack_of((*problem.constraints, *problem.objective.constraints), x).clamp_max(0).sum(1)
        miss = torch.where(problem.meets(x), 0, torch.where(short > 0, short, 1))
        return torch.stack([miss.masked_fill(merit.isnan(), math.inf), merit.nan_to_num(-math.inf)], 1)


def rounds(problem: Problem) -> list[int]:
    """Return, for each round of the search, how many consecutive drops one swarm serves.

    One swarm for a group has too many coordinates to settle. So further rounds hold what the members share,
    and give each band, and then each member, its own swarm. An amplifier's budget ties a band together.
    """
    groups = problem.groups
    sizes = {groups.size, groups.of_phases.size, *[1] * (not problem.channel.layout.amplifiers)}
    return sorted(sizes, reverse=True)


@torch.no_grad()
def search(problem: Problem, scheme: str, tuning: Tuning) -> Iterator[tuple[Tensor, ...]]:
    """Yield the best (W, theta, d) after each iteration, with the shares of any variables."""
    groups = problem.groups
    encoding = Encoding(problem, scheme)
    judge = Judge(problem, scheme, tuning.particles)
    box = encoding.box()
    keys = problem.keys + torch.arange(len(problem), device=problem.device) % groups.size

    for size in rounds(problem):
        known = groups.subcarriers if size == groups.size and not groups.predicted else size

        def together(position: Positions, size: int = size, known: int = known) -> tuple[Scores, Scores]:
            # In single precision, the last bits that depend on the batch decide no comparison.
            miss, merit = (x.T.unflatten(0, (-1, size))[:, :known].mean(1).float() for x in judge(position))
            return Members(size).spread(miss).T, Members(size).spread(merit).T

        held = replace(box, spread=box.spread.masked_fill(encoding.shared_by() > size, 0))
        for best in fly(together, held, keys, tuning):
            _, design, shares = encoding.decode(best)
            yield design if shares is None else (*design, shares)
        box = replace(box, start=best)
