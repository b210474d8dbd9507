"""One round of a search with a free W: the ascent of a score that the caller evaluates."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.free.model import FreeLinks, FreeModel
from fimtorch.algorithms.free.records import Ask, Feedback, Freedom, ReceivedDesign
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record

THRESHOLD = 0.5  # an element jumps if it gains this much of what the best one does


@dataclass(frozen=True, eq=False)
class Highest(Record):
    trial: ReceivedDesign
    score: Float[Tensor, " G"]
    value: Float[Tensor, " G"]


class Climber:
    """On the channels of a problem's drops.

    Args:
        problem: In double precision.
        real: The precision of the arrays that grow with the surface.
        grid: The displacements that a jump compares.
    """

    threshold = THRESHOLD

    def __init__(self, problem: Problem, real: torch.dtype, grid: Float[Tensor, " points"]) -> None:
        self.combines = problem.user_antennas > 1
        self.exact = problem.replace(power=1.0).unit_links()
        self.links, self.real, self.grid = self.exact.balanced(real), real, grid

    def receive(self, drop: Tensor, W: Tensor, theta: Tensor, d: Tensor) -> ReceivedDesign:
        """The trial of a design, in double precision."""
        channel = self.exact[drop.flatten()].displaced(d.flatten(0, 1)).effective(theta.flatten(0, 1))
        return ReceivedDesign.of(W, theta, d, channel.unflatten(0, drop.shape) @ W.mT, self.combines)

    def climb(
        self, start: ReceivedDesign, freedom: Freedom, ask: Ask, steps: int, jumps: Collection[int]
    ) -> tuple[ReceivedDesign, ReceivedDesign]:
        """The trial of the highest score, and that of the highest value. The steps in `jumps` are jumps."""
        told = ask(start)
        best = kept = Highest(start, told.score, told.value)

        def ask_and_note(trial: ReceivedDesign) -> Feedback:
            nonlocal best, kept
            answer = ask(trial)
            new = Highest(trial, answer.score, answer.value)
            best, kept = new.where(new.score > best.score, best), new.where(new.value > kept.value, kept)
            return answer

        model, point = self.model_about(start, told, freedom, ask_and_note)
        opening = tuple(self.threshold if step in jumps else None for step in range(steps))
        Ascent(tolerance=0, max_iterations=steps, opening=opening).from_point(model, point)
        return best.trial, kept.trial

    def model_about(self, start: ReceivedDesign, told: Feedback, freedom: Freedom, ask: Ask) -> Any:
        """A model, and its point at the start."""
        links = FreeLinks(self.links[freedom.drop.flatten()], self.real, self.combines)
        return FreeModel.about(start, told, links, freedom, self.grid, ask)
