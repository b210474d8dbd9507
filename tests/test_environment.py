"""The environments under Gymnasium's conventions, and the example's agent under Stable-Baselines3's."""

import runpy
import warnings

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector
from helpers import ROOT, small

import fimtorch
from fimtorch import InputError, Scenario

SCENARIO = Scenario(ny=3, nz=2)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_environment_passes_the_checker(steps):
    with warnings.catch_warnings(action="error"):
        check_env(fimtorch.make_env(Scenario(ny=3), steps=steps), skip_render_check=True)


def test_the_environment_rewards_the_objective():
    problem = small(1).replace(objective=fimtorch.MaxMin())
    env = fimtorch.make_env(problem, num_envs=3)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = env.action_space.sample() * np.array([[0], [1], [1]], np.float32)
    _, reward, ended, _, info = env.step(actions)
    value = problem[[0] * 3].value(*env.design(problem[[0] * 3], actions)).numpy()
    np.testing.assert_allclose(info["value"], value)
    np.testing.assert_allclose(reward, value - value[0], atol=1e-12)
    assert ended.all()
    with pytest.raises(InputError, match="neither groups nor constraints"):
        fimtorch.make_env(small().replace(groups=2))


@pytest.mark.slow
def test_the_agent_learns():
    before, after = runpy.run_path(str(ROOT / "examples" / "agent.py"))["main"](150_000, Scenario(ny=4))
    assert after > 1.02 * before


@pytest.mark.parametrize(
    ("count", "spoil", "cause"),
    [
        (None, lambda x: x[:3], r"shape \[3\], expected 18 numbers"),
        (2, lambda x: x.T, r"shape \[18, 2\]"),
        (2, lambda x: x[0], "in each of 2 rows"),
        (None, lambda x: x * np.nan, "not finite"),
        (2, lambda x: x + np.inf, "not finite"),
    ],
)
def test_a_wrong_action_is_refused(count, spoil, cause):
    env = fimtorch.make_env(SCENARIO, num_envs=count)
    env.reset(seed=0)
    with pytest.raises(InputError, match=cause):
        env.step(spoil(np.ones(env.action_space.shape)))


@pytest.mark.parametrize("count", [None, 2])
def test_the_drops_follow_the_environments_generator(count):
    env = fimtorch.make_env(SCENARIO, num_envs=count)
    with pytest.raises(ResetNeeded):
        env.step(np.ones(env.action_space.shape))
    first = env.reset(seed=5)[0]
    assert (env.reset()[0] != first).any()
    env.np_random = np.random.default_rng(5)
    np.testing.assert_array_equal(env.reset()[0], first)


def test_a_masked_reset_keeps_the_other_drops():
    env = fimtorch.make_env(SCENARIO, num_envs=2)
    before = env.reset(seed=0)[0]
    after = env.reset(options={"reset_mask": np.array([True, False])})[0]
    assert (before == after).all(1).tolist() == [False, True]
    with pytest.raises(InputError, match="reset_mask"):
        env.reset(options={"reset_mask": np.array([1, 0])})


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.sweep
def test_the_batch_behaves_like_gymnasiums_own_vector_of_environments(mode):
    """All episodes have the same drop, and a masked reset puts them out of step."""
    drop, random = small(1), np.random.default_rng(0)
    ours = fimtorch.make_env(drop, steps=2, num_envs=2, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: fimtorch.make_env(drop, steps=2)] * 2, autoreset_mode=mode)
    np.testing.assert_allclose(ours.reset(seed=0)[0], theirs.reset(seed=0)[0], atol=1e-6)
    for step in range(6):
        actions = random.uniform(-1, 1, ours.action_space.shape)
        (*found, info), (*expected, their_info) = ours.step(actions), theirs.step(actions)
        for x, y in zip(found, expected, strict=True):
            np.testing.assert_allclose(x, y, atol=1e-6)
        assert info.keys() >= their_info.keys()
        for i in np.flatnonzero(their_info.get("_final_obs", [])):
            np.testing.assert_allclose(info["final_obs"][i], their_info["final_obs"][i], atol=1e-6)
            np.testing.assert_allclose(info["final_info"]["value"], their_info["final_info"]["value"])
        mask = np.array([True, False]) if step == 0 else found[2] & (mode is AutoresetMode.DISABLED)
        for env in (ours, theirs) if mask.any() else ():
            env.reset(options={"reset_mask": mask})


def test_gymnasiums_vector_wrappers_take_the_batch():
    env = vector.NormalizeObservation(fimtorch.make_env(SCENARIO, num_envs=2, autoreset_mode="NextStep"))
    env.reset(seed=0)
    assert [env.step(np.ones(env.action_space.shape))[1].all() for _ in range(3)] == [True, False, True]
    with pytest.raises(InputError, match="autoreset_mode: found 'next', expected one of NextStep"):
        fimtorch.make_env(SCENARIO, num_envs=2, autoreset_mode="next")


@pytest.mark.slow
def test_the_agents_batch_uses_a_seed_once_and_gives_the_last_observation():
    env = runpy.run_path(str(ROOT / "examples" / "agent.py"))["Batched"](
        fimtorch.make_env(SCENARIO, num_envs=3)
    )
    env.seed(0)
    first, second = env.reset(), env.reset()
    assert (first != second).any()
    infos = env.step(np.ones((3, 18)))[3]
    np.testing.assert_array_equal([x["terminal_observation"] for x in infos], second)
    assert env.get_attr("steps", [0, 2]) == [1, 1]
    assert env.env_is_wrapped(object) == [False] * 3
