"""Train an agent of Stable-Baselines3 to set the surface: python examples/agent.py [EPISODES]"""

import sys
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

import fimtorch


class Batched(VecEnv):
    """Stable-Baselines3 has an interface of its own for a batch of episodes."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        seen, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()  # a seed serves once, or every `learn` would replay the same episodes
        self._reset_options()
        return seen

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        seen, reward, ended, _, info = self.env.step(self.actions)
        infos = [{"value": x, "TimeLimit.truncated": False} for x in info["value"]]
        for i in np.flatnonzero(ended):
            infos[i]["terminal_observation"] = info["final_obs"][i]
        return seen, reward.astype(np.float32), ended, infos

    def close(self) -> None:
        self.env.close()

    # One environment holds all episodes, so these four reach them all at once.
    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def main(episodes: int, scenario: fimtorch.Scenario) -> tuple[float, float]:
    """The mean WSR on test drops, before and after the training."""
    env, test = fimtorch.make_env(scenario, num_envs=1024), scenario.draw(1024, seed=1)
    policy = {"net_arch": {"pi": [], "vf": [64]}, "log_std_init": -1.0}  # deeper policies learn more slowly
    agent = PPO(
        "MlpPolicy", Batched(env), 1e-3, n_steps=4, batch_size=1024, n_epochs=2, policy_kwargs=policy, seed=0
    )

    def rate() -> float:
        actions = agent.predict(env.observe(test), deterministic=True)[0]
        return test.wsr(*env.design(test, actions)).mean().item()

    before = rate()
    agent.learn(episodes)
    print(f"untrained {before:.2f}, trained {rate():.2f}, bcd {fimtorch.BCD()(test).wsr.mean():.2f} bit/s/Hz")
    return before, rate()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000, fimtorch.Scenario())
