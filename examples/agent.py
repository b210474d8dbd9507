"""Train an agent of Stable-Baselines3 to set the surface: python examples/agent.py [EPISODES]"""

import sys
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

import fimtorch


class Batched(VecEnv):
    """Stable-Baselines3 has an interface of its own for a batch of episodes."""

    def __init__(self, env: Any) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        return self.env.reset(seed=self._seeds[0])[0]

    def step_async(self, actions: Any) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        seen, reward, ended, *_ = self.env.step(self.actions)
        return seen, reward, ended, [{} for _ in ended]

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, name)] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = lambda *_, **__: []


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
