"""A scenario as a Gymnasium environment. It needs the extra `rl`; `rl.make_env` explains it."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from fimtorch.errors import InputError, check_integer
from fimtorch.learning.black_box import OUTPUTS, check_viewable, design_of, view
from fimtorch.model.feasible import Triple
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import find_scheme
from fimtorch.scenarios.scenario import Scenario

Array = NDArray[Any]

DRAWN_AT_ONCE = 256  # drops: one alone costs nearly as much


class Episodes(VectorEnv):
    """All episodes advance together, as one batch of drops. One that ends is reset within the same step."""

    def __init__(self, source: Scenario | Problem, scheme: str | None, steps: int, count: int) -> None:
        check_integer("steps", steps, 1)
        check_integer("num_envs", count, 1, 10**6)
        self.source, self.scheme, self.steps, self.num_envs = source, scheme, steps, count
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        sample = source.double() if isinstance(source, Problem) else source.draw(1)
        check_viewable("make_env", sample)
        find_scheme(scheme, sample)
        if sample.groups or sample.has_constraints:
            raise InputError("make_env: takes neither groups nor constraints; put a penalty in the objective")

        actions = OUTPUTS * sample.sizes["N"]
        inputs = view(sample[:1]).numel() + actions * (steps > 1)
        self.single_observation_space = gymnasium.spaces.Box(-5, 5, (inputs,), np.float32)
        self.single_action_space = gymnasium.spaces.Box(-1, 1, (actions,), np.float32)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self._waiting: list[Problem] = []

    def observe(self, problem: Problem, actions: Array | None = None) -> Array:
        """What an agent sees of these drops after those actions."""
        last = np.zeros((len(problem), *self.single_action_space.shape)) if actions is None else actions  # type: ignore[misc]
        seen = view(problem.double()).flatten(1).numpy(force=True)
        return np.concatenate([seen, *[np.clip(last, -1, 1)] * (self.steps > 1)], 1, dtype=np.float32)

    def design(self, problem: Problem, actions: Array) -> Triple:
        """The (W, theta, d) that these actions stand for."""
        outputs = torch.as_tensor(np.clip(actions, -1, 1), device=problem.device).view(
            len(problem), -1, OUTPUTS
        )
        return design_of(problem.double(), self.scheme, outputs)

    def _drawn(self) -> list[Problem]:
        count = self.num_envs * -(-DRAWN_AT_ONCE // self.num_envs)
        if isinstance(self.source, Problem):
            drops = self.source[self.np_random.integers(len(self.source), size=count)].double()
        else:
            drops = self.source.draw(count, int(self.np_random.integers(2**32, 2**62)))
        return [drops[first : first + self.num_envs] for first in range(0, count, self.num_envs)]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._waiting = self._waiting if self._waiting and seed is None else self._drawn()
        self.problem, self._taken = self._waiting.pop(), 0
        self._idle = self._value(np.zeros(self.action_space.shape))  # type: ignore[arg-type]
        return self.observe(self.problem), {}

    @torch.no_grad()
    def _value(self, actions: Array) -> Array:
        return self.problem.value(*self.design(self.problem, actions)).numpy(force=True)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        value, every = self._value(actions), np.ones(self.num_envs, bool)
        reward, self._taken = value - self._idle, self._taken + 1
        seen, info = self.observe(self.problem, actions), {"value": value, "_value": every}
        if self._taken < self.steps:
            return seen, reward, ~every, ~every, info
        return self.reset()[0], reward, every, ~every, info | {"final_obs": seen, "_final_obs": every}


class Episode(gymnasium.Env):
    """One episode at a time."""

    def __init__(self, source: Scenario | Problem, scheme: str | None, steps: int) -> None:
        self.batch = Episodes(source, scheme, steps, 1)
        self.observation_space, self.action_space = (
            self.batch.single_observation_space,
            self.batch.single_action_space,
        )
        self.observe, self.design = self.batch.observe, self.batch.design

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        return self.batch.reset(seed=seed)[0][0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        seen, reward, ended, _, info = self.batch.step(np.asarray(action)[None])
        return (
            info.get("final_obs", seen)[0],
            float(reward[0]),
            bool(ended[0]),
            False,
            {"value": float(info["value"][0])},
        )
