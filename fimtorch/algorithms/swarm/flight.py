"""Particle swarm optimisation within a box, with one swarm for each drop.

Each particle is pulled towards its own best position and the swarm's. Of two positions, the one that misses
the constraints by less is better, and between equal misses the one with the higher merit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from fimtorch.model import draws
from fimtorch.model.record import Record

Positions = Float[Tensor, "P B X"]  # by particle, drop and coordinate
Scores = Float[Tensor, "P B"]
Judge = Callable[[Positions], tuple[Scores, Scores]]  # returns each particle's miss and merit


@dataclass(frozen=True)
class Tuning:
    """The settings of a swarm, which `fimtorch.PSO` explains."""

    particles: int
    iterations: int
    inertia: float
    cognitive: float
    social: float
    max_speed: float


@dataclass(frozen=True, eq=False)
class Box(Record):
    """The range of each coordinate, and where the particles begin. One with no bounds is an angle."""

    low: Float[Tensor, "B X"]
    high: Float[Tensor, "B X"]
    start: Float[Tensor, "B X"]  # the first particle's position
    spread: Float[Tensor, "B X"]  # the others begin at most this far from it

    def towards(self, goal: Float[Tensor, "*P B X"], position: Positions) -> Positions:
        """Return the shortest move to the goal. An angle goes the short way round."""
        move = goal - position
        return move - self.high.isinf() * (math.tau * (move / math.tau).round())


def fly(judge: Judge, box: Box, keys: Int[Tensor, " B"], tuning: Tuning) -> Iterator[Float[Tensor, "B X"]]:
    """Yield each drop's best position after each iteration. A drop's random numbers follow from its key."""

    def random(stream: str) -> Positions:
        return draws.uniform(keys, f"swarm {stream}", tuning.particles, box.start.shape[1]).transpose(0, 1)

    least = torch.maximum(box.start - box.spread, box.low)
    most = torch.minimum(box.start + box.spread, box.high)
    position = torch.lerp(least, most, random("start"))
    position[0] = box.start
    top_speed = tuning.max_speed * (most - least)
    velocity = top_speed * (2 * random("velocity") - 1)
    best = position
    best_miss, best_merit = judge(position)
    leader = _leader(best, best_miss, best_merit)
    for step in range(tuning.iterations):
        velocity = (
            tuning.inertia * velocity
            + tuning.cognitive * random(f"cognitive {step}") * box.towards(best, position)
            + tuning.social * random(f"social {step}") * box.towards(leader, position)
        ).clamp(-top_speed, top_speed)
        moved = position + velocity
        position = moved.clamp(box.low, box.high)
        velocity = velocity * (position == moved)  # a wall stops a particle

        miss, merit = judge(position)
        better = (miss < best_miss) | ((miss == best_miss) & (merit > best_merit))
        best = torch.where(better[..., None], position, best)
        best_miss = torch.where(better, miss, best_miss)
        best_merit = torch.where(better, merit, best_merit)
        leader = _leader(best, best_miss, best_merit)
        yield leader


def _leader(position: Positions, miss: Scores, merit: Scores) -> Float[Tensor, "B X"]:
    """Return the position with the highest merit among those with the smallest miss."""
    lowest = torch.finfo(merit.dtype).min
    particle = torch.where(miss == miss.amin(0), merit.clamp_min(lowest), -math.inf).argmax(0)
    return position.take_along_dim(particle[None, :, None], 0)[0]
