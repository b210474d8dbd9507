"""One round of a search with a free W: the ascent of a score that the caller evaluates."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from fimtorch.algorithms.free.fitting import model_about
from fimtorch.algorithms.free.model import FreeModel
from fimtorch.algorithms.free.records import AnyClimber, Bounds, Feedback, Jumps, ReceivedDesign, Scorer
from fimtorch.algorithms.joint.ascent import Ascent
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.model.data import needs_amplitudes
from fimtorch.model.groups import Members
from fimtorch.model.problem import Problem
from fimtorch.model.record import Record
from fimtorch.model.routes.noisy import AnyRoutes


@dataclass(frozen=True, eq=False)
class ScoredTrial(Record):
    """A trial design with its score and its value; see `Feedback`."""

    trial: ReceivedDesign
    score: Float[Tensor, " G"]
    value: Float[Tensor, " G"]


class BestTrials:
    """A scorer that keeps the trial of the highest score as `best`, and of the highest value as `kept`."""

    best: ScoredTrial
    kept: ScoredTrial

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer

    def __call__(self, trial: ReceivedDesign) -> Feedback:
        feedback = self.scorer(trial)
        new = ScoredTrial(trial, feedback.score, feedback.value)
        is_first = not hasattr(self, "best")
        self.best = new if is_first else new.where(new.score > self.best.score, self.best)
        self.kept = new if is_first else new.where(new.value > self.kept.value, self.kept)
        return feedback


class Climber(AnyClimber):
    """Runs one round of the search on the channels of a problem's drops, in torch.

    Args:
        problem: The drops, in double precision.
        real: The precision of the arrays that grow with the surface.
    """

    keeps_pool = True  # whether its trials keep a pooled budget; if not, the score must scale them

    def __init__(self, problem: Problem, real: torch.dtype) -> None:
        self.layout = problem.channel.layout
        self.combines = needs_amplitudes(problem)
        self.exact = problem.routes()
        self.working = problem.routes(real)

    def receive(
        self, drop: Tensor, W: Tensor, theta: Tensor, d: Tensor, shares_theta: bool = False
    ) -> ReceivedDesign:
        """Return a design with what is received of it on the channels `drop`, in double precision.

        Each amplifying surface is first brought within its budget.
        """
        routes = self._select(self.exact, drop).displaced(d.flatten(0, 1))
        worst = Members(drop.shape[1] if shares_theta else 1).largest
        theta, amplified = routes.amplify(theta.flatten(0, 1), W.flatten(0, 1), worst)
        channel, theta, amplified = (
            x.unflatten(0, drop.shape) for x in (routes.channel(theta)[1], theta, amplified)
        )
        return ReceivedDesign.of(W, theta, d, channel @ W.mT, amplified, self.combines)

    def climb(
        self, start: ReceivedDesign, bounds: Bounds, scorer: Scorer, steps: int, jumps: Jumps
    ) -> tuple[ReceivedDesign, ReceivedDesign]:
        """Ascend from `start`, and return the trial of the highest score and that of the highest value.

        The steps whose numbers are in `jumps` are jumps.
        """
        trials = BestTrials(scorer)
        routes = self._select(self.working, bounds.drop)
        model, point = model_about(start, trials(start), routes, self.layout, bounds, trials)
        self._ascend(model, point, trials, steps, jumps)
        return trials.best.trial, trials.kept.trial

    def _select(self, routes: AnyRoutes, drop: Tensor) -> AnyRoutes:
        return routes[drop.flatten()]

    def _ascend(self, model: FreeModel, point: Point, trials: BestTrials, steps: int, jumps: Jumps) -> None:
        opening = tuple(jumps.get(step) for step in range(steps))
        Ascent(tolerance=0, max_iterations=steps, opening=opening).from_point(model, point)
