"""A scenario as a Gymnasium environment. It needs the extra `rl`; `rl.make_env` explains it."""

from enum import Enum
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Float
from numpy.typing import NDArray

from fimtorch.errors import InputError, check_choice, check_integer
from fimtorch.learning.black_box import OUTPUTS, check_viewable, design_of, view
from fimtorch.model.feasible import Triple
from fimtorch.model.problem import Problem
from fimtorch.model.schemes import find_scheme
from fimtorch.model.tensors import as_tensor, choose
from fimtorch.scenarios.scenario import Scenario

Array = NDArray[Any]
Info = dict[str, Any]

DRAWN_AT_ONCE = 256  # drops: one alone costs nearly as much


class Episodes(VectorEnv):
    """A vector environment whose episodes advance together, as one batch of drops."""

    problem: Problem  # the present drops

    def __init__(
        self,
        source: Scenario | Problem,
        scheme: str | None,
        steps: int,
        count: int,
        autoreset_mode: Enum | str = AutoresetMode.SAME_STEP,
    ) -> None:
        check_integer("steps", steps, 1)
        check_integer("num_envs", count, 1, 10**6)
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [x.value for x in AutoresetMode])
        self.source = source
        self.scheme = scheme
        self.steps = steps
        self.num_envs = count
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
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
        self._drawn_by: np.random.Generator | None = None
        self._begun = False
        self._taken = np.zeros(count, int)  # the steps of each episode
        self._last: Array = np.zeros((count, actions))  # and its last action

    def observe(self, problem: Problem, actions: Array | None = None) -> Array:
        """Return an agent's observation of these drops after those actions."""
        seen = view(problem.double()).flatten(1).numpy(force=True)
        if self.steps == 1:
            return seen
        idle = np.zeros((len(problem), OUTPUTS * problem.sizes["N"]))
        return np.concatenate(
            [seen, idle if actions is None else _checked(actions, problem)], 1, dtype=np.float32
        )

    def design(self, problem: Problem, actions: Array) -> Triple:
        """Return the (W, theta, d) that these actions stand for."""
        outputs = torch.as_tensor(_checked(actions, problem), device=problem.device)
        return design_of(problem.double(), self.scheme, outputs.reshape(len(problem), -1, OUTPUTS))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Begin all episodes anew, or those that `options["reset_mask"]` marks."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise InputError(f"reset_mask: found {mask}, expected {self.num_envs} booleans, not all false")
        if not (mask.all() or self._begun):
            raise ResetNeeded("Reset all episodes once before a reset with reset_mask")
        super().reset(seed=seed)
        self._begin(mask)
        return self.observe(self.problem, self._last), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        acting = self._taken < self.steps
        if not self._begun or (self.autoreset_mode is AutoresetMode.DISABLED and not acting.all()):
            raise ResetNeeded("Call reset() before step(), and after an episode's end if autoreset is off")
        self._last = _checked(actions, self.problem)
        self._taken += 1
        value = np.where(acting, self._value(self._last), 0)
        reward = np.where(acting, value - self._idle, 0)
        ended = self._taken == self.steps
        info: Info = {"value": value, "_value": acting}
        if not acting.all():
            self._begin(~acting)
        elif self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            info |= self._final(value, ended)
            self._begin(ended)
        return self.observe(self.problem, self._last), reward, ended, np.zeros_like(ended), info

    def _final(self, value: Array, ended: Array) -> Info:
        """Return the last observation and information of the episodes that have ended, with their masks."""
        return {
            "final_obs": self.observe(self.problem, self._last),
            "_final_obs": ended.copy(),
            "final_info": {"value": value * ended, "_value": ended.copy()},
            "_final_info": ended.copy(),
        }

    def _begin(self, mask: Array) -> None:
        """Give these episodes new drops."""
        drops = self._next_drops()
        if not mask.all():
            drops = drops.map(partial(choose, torch.tensor(mask, device=drops.device)), self.problem)
        self.problem = drops
        self._begun = True
        self._taken[mask] = 0
        self._last[mask] = 0
        self._idle = self._value(np.zeros(self._last.shape))

    def _next_drops(self) -> Problem:
        """Return a new drop for each episode. Those that an earlier generator drew ahead are thrown away."""
        if not self._waiting or self._drawn_by is not self.np_random:
            count = self.num_envs * -(-DRAWN_AT_ONCE // self.num_envs)
            if isinstance(self.source, Problem):
                drops = self.source[self.np_random.integers(len(self.source), size=count)].double()
            else:
                drops = self.source.draw(count, int(self.np_random.integers(2**32, 2**62)))
            self._waiting = [drops[first : first + self.num_envs] for first in range(0, count, self.num_envs)]
            self._drawn_by = self.np_random
        return self._waiting.pop()

    @torch.no_grad()
    def _value(self, actions: Array) -> Array:
        return self.problem.value(*self.design(self.problem, actions)).numpy(force=True)


def _checked(actions: Array, problem: Problem) -> Float[np.ndarray, "B actions"]:
    """Validate the actions, and return one row for each drop, clipped to the action space."""
    given = as_tensor("actions", actions).numpy(force=True)
    drops, elements = len(problem), problem.sizes["N"]
    shapes = [(drops, OUTPUTS * elements), (drops, elements, OUTPUTS)]
    if given.squeeze().shape not in [tuple(x for x in shape if x > 1) for shape in shapes]:
        raise InputError(
            f"actions: found the shape {list(given.shape)}, expected {OUTPUTS * elements} numbers"
            + f" in each of {drops} rows" * (drops > 1)
        )
    if np.iscomplexobj(given) or not np.isfinite(given).all():
        raise InputError("actions: found numbers that are not finite and real")
    return np.clip(given, -1, 1).reshape(drops, -1)


class Episode(gymnasium.Env):
    """An environment that runs one episode at a time."""

    def __init__(self, source: Scenario | Problem, scheme: str | None, steps: int) -> None:
        self.batch = Episodes(source, scheme, steps, 1)
        self.observation_space = self.batch.single_observation_space
        self.action_space = self.batch.single_action_space
        self.observe, self.design = self.batch.observe, self.batch.design

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        self.batch.np_random = self.np_random
        return self.batch.reset()[0][0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        seen, reward, ended, _, info = self.batch.step(action)
        return (
            info.get("final_obs", seen)[0],
            float(reward[0]),
            bool(ended[0]),
            False,
            {"value": float(info["value"][0])},
        )
