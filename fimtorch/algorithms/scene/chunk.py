"""The search with a free W, on a scene."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from fimtorch.algorithms.free.chunk import Chunk
from fimtorch.algorithms.free.climb import Climber
from fimtorch.algorithms.free.lagrangian import Lagrangian, Value
from fimtorch.algorithms.free.model import ChartModel
from fimtorch.algorithms.free.records import Bounds, Feedback, ReceivedDesign, Scorer
from fimtorch.algorithms.free.search import Search, SearchState, keep_best
from fimtorch.algorithms.joint.evaluation import Point
from fimtorch.algorithms.scene.model import ForwardPass, NoisyRoutes, SceneDesign, scene_model
from fimtorch.model.groups import Members
from fimtorch.model.problem import Problem
from fimtorch.model.scene.limits import SceneLimits
from fimtorch.model.scene.scene import Scene
from fimtorch.model.tensors import floor

SURVIVING = 0.6  # of the starts, after each round with jumps
SLOW_TAIL = 0.2  # of the tolerance: the rounds' gains fall slowly, so those to come add up to several


class SceneClimber(Climber):
    """Runs one round of the search on a scene, in torch."""

    threshold = 0.7

    def __init__(self, scene: Scene, real: torch.dtype, limits: SceneLimits) -> None:
        self.precise = NoisyRoutes(scene.channel.routes(), scene.per_antenna().noise[:, 0])
        self.working = replace(self.precise, routes=self.precise.routes.cast(real))
        self.limits = replace(limits, channel=None)[:1]  # it only serves as a rule for the moves

    def within_limits(self, bounds: Bounds, W: Tensor, theta: Tensor, d: Tensor) -> SceneDesign:
        """Project a design onto the continuous limits, and compute what is received, in double precision."""
        layout = self.limits.layout
        members = Members(bounds.drop.shape[1])
        W, theta, d, budget = (
            x.flatten(0, 1) for x in (W, theta, d.clamp(bounds.low, bounds.high), bounds.budget)
        )
        W = layout.scaled(W, (budget / floor(layout.spent(W))).clamp_max(1))
        if bounds.pool is not None:
            spent = members.common(layout.spent(W))
            W = layout.scaled(W, (members.spread(bounds.pool[:, 0]) / floor(spent)).clamp_max(1))

        W = W[:, 0]
        noisy = self.precise[bounds.drop.flatten()]
        routes = noisy.routes.displaced(d)
        worst = members.largest if "theta" in bounds.shared else torch.clone
        theta, amplified = routes.amplify(
            self.limits.coefficients(theta) if bounds.free_blocks else theta, W, worst
        )
        received = noisy.channel(routes, theta)[1] @ W.mT
        forward = ForwardPass(W, theta, d, received, amplified, channels=[])
        return forward.trial(members.size, layout.user_antennas > 1)

    def model_about(
        self, start: ReceivedDesign, feedback: Feedback, bounds: Bounds, scorer: Scorer
    ) -> tuple[ChartModel, Point]:
        return scene_model(start, feedback, self.working[bounds.drop.flatten()], self.limits, bounds, scorer)


@dataclass(frozen=True)
class SceneSearch(Search):
    jumps = (0, 4, 8, 12)
    long_steps = 40  # a surface that holds nulls lies in a narrow valley, which L-BFGS takes time to learn

    def explore(self, state: SearchState, starts: int, jumps: bool) -> SearchState:
        """Race the starts for three rounds, since one that serves more users gains later."""
        if starts == 1:
            return super().explore(state, starts, jumps)
        for rescale in (False, True):
            state = self.round(state, self.jumps * jumps, rescale)
            state, starts = keep_best(state, starts, math.ceil(SURVIVING * starts))
        return keep_best(self.round(state, rescale=False), starts, 1)[0]

    def receive(self, bounds: Bounds, W: Tensor, theta: Tensor, d: Tensor) -> ReceivedDesign:
        return cast("SceneClimber", self.climber).within_limits(bounds, W, theta, d)

    def least_gain(self, lagrangian: Lagrangian, value: Value) -> Value | float:
        """Return what a round must gain: for the sum rate alone, a share of it, as on one surface."""
        if lagrangian.criteria.objective.is_sum_rate and not lagrangian.criteria.constraints:
            return SLOW_TAIL * self.tolerance * value / lagrangian.value_unit
        return super().least_gain(lagrangian, value)


class SceneChunk(Chunk):
    searching: Callable[..., Search] = SceneSearch
    pools_in_score = False  # the model keeps each station's pooled budget

    def _climber(self, climbing: Callable[..., Any], problem: Problem, real: torch.dtype) -> SceneClimber:
        return climbing(problem, real, self.task.allowed)
