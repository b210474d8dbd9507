"""The entry to reinforcement learning. Gymnasium is imported only when an environment is made."""

import importlib.util
from enum import Enum
from typing import TYPE_CHECKING

from fimtorch.errors import InputError
from fimtorch.model.problem import Problem
from fimtorch.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from fimtorch.learning.environment import Episode, Episodes


def make_env(
    source: Scenario | Problem,
    scheme: str | None = None,
    *,
    steps: int = 1,
    num_envs: int | None = None,
    autoreset_mode: Enum | str | None = None,
) -> "Episode | Episodes":
    """Build a `gymnasium.Env` in which each episode is a new drop, and an action sets the whole surface.

    The agent sees what `model=mlp` sees, and its beams are regularised zero forcing. Its reward is the
    objective less that of the action 0, and `info["value"]` is the objective itself. To test an agent on
    drops of your own, use `env.observe(problem)` and `env.design(problem, actions)`.

    Examples:
        >>> env = fimtorch.make_env(fimtorch.Scenario())
        >>> observation, _ = env.reset(seed=0)
        >>> observation, reward, ended, _, info = env.step(env.action_space.sample())

    Args:
        source: Draws the drops. Or a problem, whose drops and objective are taken.
        scheme: As for a solver.
        steps: The actions in one episode. With several, the agent also sees its last.
        num_envs: Gives a `gymnasium.vector.VectorEnv` of so many episodes, which are computed as one batch.
        autoreset_mode: When that resets an episode that has ended: a `gymnasium.vector.AutoresetMode`, or
            its value. The default is "SameStep". Some of Gymnasium's wrappers need "NextStep".
    """
    if importlib.util.find_spec("gymnasium") is None:
        raise InputError('make_env: needs Gymnasium; install it with pip install ".[rl]"')
    from fimtorch.learning.environment import Episode, Episodes

    if num_envs is not None:
        return Episodes(
            source, scheme, steps, num_envs, "SameStep" if autoreset_mode is None else autoreset_mode
        )
    if autoreset_mode is not None:
        raise InputError("autoreset_mode: has no effect without num_envs")
    return Episode(source, scheme, steps)
