"""One round of a search with a free W: the ascent of a score that the caller evaluates."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.free.model import ChartModel, FreeLinks, FreeModel
from fimtorch.algorithms.free.records import Bounds, Feedback, ReceivedDesign, Scorer
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record

THRESHOLD = 0.5  # an element jumps if it gains this much of what the best one does


@dataclass(frozen=True, eq=False)
class ScoredTrial(Record):
    """A trial design with its score and its value; see `Feedback`."""

    trial: ReceivedDesign
    score: Float[Tensor, " G"]
    value: Float[Tensor, " G"]


class Climber:
    """Runs one round of the search on the channels of a problem's drops, in torch.

    Args:
        problem: The drops, in double precision.
        real: The precision of the arrays that grow with the surface.
        grid: The displacements that a jump compares.
    """

    threshold = THRESHOLD

    def __init__(self, problem: Problem, real: torch.dtype, grid: Float[Tensor, " points"]) -> None:
        self.combines = problem.user_antennas > 1
        self.exact = problem.replace(power=1.0).unit_links()
        self.links = self.exact.balanced(real)
        self.real = real
        self.grid = grid

    def receive(self, drop: Tensor, W: Tensor, theta: Tensor, d: Tensor) -> ReceivedDesign:
        """Return a design with what is received of it on the channels `drop`, in double precision."""
        channel = self.exact[drop.flatten()].displaced(d.flatten(0, 1)).effective(theta.flatten(0, 1))
        return ReceivedDesign.of(W, theta, d, channel.unflatten(0, drop.shape) @ W.mT, self.combines)

    def climb(
        self, start: ReceivedDesign, bounds: Bounds, scorer: Scorer, steps: int, jumps: Collection[int]
    ) -> tuple[ReceivedDesign, ReceivedDesign]:
        """Ascend from `start`, and return the trial of the highest score and that of the highest value.

        The steps whose numbers are in `jumps` are jumps.
        """
        feedback = scorer(start)
        best = kept = ScoredTrial(start, feedback.score, feedback.value)

        def score_and_keep(trial: ReceivedDesign) -> Feedback:
            nonlocal best, kept
            answer = scorer(trial)
            new = ScoredTrial(trial, answer.score, answer.value)
            best = new.where(new.score > best.score, best)
            kept = new.where(new.value > kept.value, kept)
            return answer

        model, point = self.model_about(start, feedback, bounds, score_and_keep)
        opening = tuple(self.threshold if step in jumps else None for step in range(steps))
        Ascent(tolerance=0, max_iterations=steps, opening=opening).from_point(model, point)
        return best.trial, kept.trial

    def model_about(
        self, start: ReceivedDesign, feedback: Feedback, bounds: Bounds, scorer: Scorer
    ) -> tuple[ChartModel, Point]:
        """Return the model whose variables are 0 at `start`, and its point there."""
        links = FreeLinks(self.links[bounds.drop.flatten()], self.real, self.combines)
        return FreeModel.about(start, feedback, links, bounds, self.grid, scorer)
