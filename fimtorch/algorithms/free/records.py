"""The records that the search and a climb hand to each other.

There are G groups of S members. A drop by itself is a group of one.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Self, TypeVar

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from fimtorch.model.record import Record
from fimtorch.model.tensors import abs2, floor


@dataclass(frozen=True, eq=False)
class ReceivedDesign(Record):
    """A design in physical units with what is heard of it, or a gradient in these.

    The leading axes are the groups and their members [G, S], or one axis of both. U and K count antennas and
    streams. A gradient in `amplitudes` is all of it, and `by_station` then only says how much the score
    cares for each power.
    """

    W: Complex[Tensor, "*B L K M"]
    theta: Complex[Tensor, "*B N"]
    d: Float[Tensor, "*B D"]  # the moves, and then the shares of any variables of a user's own
    by_station: Float[Tensor, "*B L U K"]
    amplitudes: Complex[Tensor, "*B L U _"]  # of which that is the power; empty unless the score needs them
    amplified: Float[Tensor, "*B amplifiers"]  # the watts that each amplifying surface sends

    @classmethod
    def of(
        cls, W: Tensor, theta: Tensor, d: Tensor, amplitudes: Tensor, amplified: Tensor, combines: bool
    ) -> Self:
        return cls(W, theta, d, abs2(amplitudes), amplitudes if combines else amplitudes[..., :0], amplified)


@dataclass(frozen=True, eq=False)
class Feedback(Record):
    """The score of a trial design, with its value and its gradients."""

    score: Float[Tensor, " G"]
    value: Float[Tensor, " G"]  # the objective alone; −inf where a constraint is missed
    gradients: tuple[Tensor | None, ...]  # of S times the score, by each field of the trial that it reads


@dataclass(frozen=True, eq=False)
class Bounds(Record):
    """The limits within which a search may change a design, and what a group's members share."""

    drop: Int[Tensor, "G S"]  # whose channel each member has
    turns: Bool[Tensor, "G S N"]  # the phases that are free
    low: Float[Tensor, "G S D"]  # the bounds on d
    high: Float[Tensor, "G S D"]
    budget: Float[Tensor, "G S stations"]  # watts
    shared: tuple[str, ...]  # of W, theta and d: what a group's members have in common
    pool: Float[Tensor, "G 1 stations"] | None = None  # a budget for the members' mean power
    sets_response: bool = True  # whether the scheme leaves theta free


def within_pool(spent: Float[Tensor, "*S"], pool: Float[Tensor, "*S"]) -> Float[Tensor, "*S"]:
    """Return the factor on the powers that brings the members' mean power `spent` within the pool."""
    return floor(pool) / torch.maximum(spent, floor(pool))


Jumps = Mapping[int, float]  # by step: an element jumps if it gains this much of what the best one does
Result = TypeVar("Result")
Scorer = Callable[[ReceivedDesign], Feedback]  # the function that a climb maximises


class AnyClimber:
    """The base of every engine's `Climber`. The torch engine's, in `climb`, explains its methods."""

    keeps_pool: bool

    def receive(
        self, drop: Tensor, W: Tensor, theta: Tensor, d: Tensor, shares_theta: bool = False
    ) -> ReceivedDesign:
        raise NotImplementedError

    def climb(
        self, start: ReceivedDesign, bounds: Bounds, scorer: Scorer, steps: int, jumps: Jumps
    ) -> tuple[ReceivedDesign, ReceivedDesign]:
        raise NotImplementedError

    def by_row(
        self,
        name: Hashable,
        function: Callable[..., Result],
        drop: Int[Tensor, "G S"],
        *arguments: object,
        steps: int = 0,
        jumps: Jumps | None = None,
    ) -> Result:
        """Return `function(climber, *arguments)`, in which no row of the arguments affects another.

        An engine may compile the function under its `name`. `steps` and `jumps` are those of its one climb.
        """
        return function(self, *arguments)
