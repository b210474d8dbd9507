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
from fimtorch.algorithms.free.records import Ask, Feedback, Freedom, ReceivedDesign
from fimtorch.algorithms.free.search import Search, SearchState, keep_best
from fimtorch.algorithms.scene.model import Heard, SceneDesign, Sent, scene_model
from fimtorch.model.groups import Members
from fimtorch.model.problem import Problem
from fimtorch.model.scene.limits import SceneLimits
from fimtorch.model.scene.scene import Scene
from fimtorch.model.tensors import floor

SURVIVING = 0.6  # of the starts, after each round with jumps
SLOW_TAIL = 0.2  # of the tolerance: the rounds' gains fall slowly, so those to come add up to several


class SceneClimber(Climber):
    threshold = 0.7

    def __init__(self, scene: Scene, real: torch.dtype, limits: SceneLimits) -> None:
        self.precise = Heard(scene.channel.routes(), scene.per_antenna().noise[:, 0])
        self.working = replace(self.precise, routes=self.precise.routes.cast(real))
        self.limits = replace(limits, channel=None)[:1]  # it only serves as a rule for the moves

    def within_limits(self, freedom: Freedom, W: Tensor, theta: Tensor, d: Tensor) -> SceneDesign:
        """The trial of the nearest design on continuous hardware, in double precision."""
        layout, members = self.limits.layout, Members(freedom.drop.shape[1])
        W, theta, d, budget = (
            x.flatten(0, 1) for x in (W, theta, d.clamp(freedom.low, freedom.high), freedom.budget)
        )
        W = layout.scaled(W, (budget / floor(layout.spent(W))).clamp_max(1))
        if freedom.pool is not None:
            spent = members.common(layout.spent(W))
            W = layout.scaled(W, (members.spread(freedom.pool[:, 0]) / floor(spent)).clamp_max(1))

        heard, W = self.precise[freedom.drop.flatten()], W[:, 0]
        routes, worst = (
            heard.routes.displaced(d),
            members.largest if "theta" in freedom.shared else torch.clone,
        )
        theta, amplified = routes.amplify(
            self.limits.coefficients(theta) if freedom.free_blocks else theta, W, worst
        )
        sent = Sent(W, theta, d, heard.channel(routes, theta)[1] @ W.mT, amplified, [])
        return sent.trial(members.size, layout.user_antennas > 1)

    def model_about(self, start: ReceivedDesign, told: Feedback, freedom: Freedom, ask: Ask) -> Any:
        return scene_model(start, told, self.working[freedom.drop.flatten()], self.limits, freedom, ask)


@dataclass(frozen=True)
class SceneSearch(Search):
    jumps = (0, 4, 8, 12)
    long_steps = 40  # a surface that holds nulls lies in a narrow valley, which L-BFGS takes time to learn

    def explore(self, state: SearchState, starts: int, jumps: bool) -> SearchState:
        """The race is long, since a start that serves more users gains later."""
        if starts == 1:
            return super().explore(state, starts, jumps)
        for rescale in (False, True):
            state = self.round(state, self.jumps * jumps, rescale)
            state, starts = keep_best(state, starts, math.ceil(SURVIVING * starts))
        return keep_best(self.round(state, rescale=False), starts, 1)[0]

    def receive(self, freedom: Freedom, W: Tensor, theta: Tensor, d: Tensor) -> ReceivedDesign:
        return cast("SceneDesign", self.climber.within_limits(freedom, W, theta, d))

    def least_gain(self, lagrangian: Lagrangian, value: Value) -> Value | float:
        """For the sum rate alone, it is a share of that rate, as on a single surface."""
        if lagrangian.criteria.objective.is_sum_rate and not lagrangian.criteria.constraints:
            return SLOW_TAIL * self.tolerance * value / lagrangian.value_unit
        return super().least_gain(lagrangian, value)


class SceneChunk(Chunk):
    searching: Callable[..., Search] = SceneSearch
    pools_in_score = False  # the model keeps each station's pooled budget

    def _climber(self, climbing: Callable[..., Any], problem: Problem, real: torch.dtype) -> SceneClimber:
        return climbing(problem, real, self.task.allowed)
