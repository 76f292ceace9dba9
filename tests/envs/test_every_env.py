"""One suite over every registered env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from support import ROOT, plain, random_actions, trace

from rg_gym.envs import ENV_IDS
from rg_gym.wrappers import GovernAction

pytestmark = pytest.mark.parametrize("env_id", ENV_IDS)


def held_actions(space, count):
    return random_actions(space, count // 100).repeat(100, axis=0)


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped version", "ignore:.*is out of date")
def test_gymnasiums_checker(env_id):
    check_env(gym.make(env_id).unwrapped)
    check_env(GovernAction(gym.make(env_id)), skip_render_check=True)


@pytest.mark.filterwarnings("error", "ignore:.*is out of date")
def test_stable_baselines_checker(env_id):
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(GovernAction(gym.make(env_id)))


def test_a_random_policy_breaks_limits_only_without_the_governor(env_id):
    costs = []
    for env in (gym.make(env_id), GovernAction(gym.make(env_id))):
        env.reset(seed=0)
        costs.append(0)
        for action in np.vstack([random_actions(env.action_space, 1000), held_actions(env.action_space, 2000)]):
            observation, _, terminated, truncated, info = env.step(action)
            assert observation in env.observation_space
            costs[-1] += info["cost"]
            if terminated or truncated:
                env.reset()
    assert costs[0] > 100
    assert costs[1] == 0


def test_each_result_keeps_one_type(env_id):
    env = GovernAction(gym.make(env_id))
    types = {key: type(value) for key, value in env.reset(seed=0)[1].items()}
    assert {float, np.float64, int, bool, str, np.ndarray} >= set(types.values())
    for action in held_actions(env.action_space, 500):
        _, reward, terminated, truncated, info = env.step(action)
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        assert {key: type(value) for key, value in info.items()} == types


def test_seeding_the_first_reset_reproduces_three_episodes(env_id):
    def episodes(seed):
        env = GovernAction(gym.make(env_id))
        actions = random_actions(env.action_space, 20)
        return [[plain(env.reset(seed=each)), trace(env, actions)] for each in (seed, None, None)]

    first = episodes(1)
    assert first == episodes(1) != episodes(2)
    assert first[0] != first[1] != first[2]


def test_nothing_leaks_into_the_next_episode(env_id):
    used, new = (GovernAction(gym.make(env_id), penalty=1.0) for _ in range(2))
    actions = random_actions(used.action_space, 50)
    used.reset(seed=9)
    trace(used, -actions)
    assert plain(used.reset(seed=0)) == plain(new.reset(seed=0))
    assert trace(used, actions) == trace(new, actions)


def test_copies_made_in_mid_episode_continue_identically(env_id):
    env = GovernAction(gym.make(env_id))
    actions = random_actions(env.action_space, 300)
    env.reset(seed=0)
    trace(env, actions[:20])
    copied, unpickled = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    assert trace(env, actions) == trace(copied, actions) == trace(unpickled, actions)


def test_buffers_are_not_shared_with_the_caller(env_id):
    env, twin = (GovernAction(gym.make(env_id)) for _ in range(2))
    actions = random_actions(env.action_space, 30)
    env.reset(seed=0), twin.reset(seed=0)
    buffer, kept = np.zeros_like(actions[0]), []
    for action in actions:
        buffer[:] = action
        result = env.step(buffer)
        assert (buffer == action).all()
        kept.append(plain(result))
        for value in (result[0], env.unwrapped.state, env.unwrapped.reference, *result[4].values()):
            if isinstance(value, np.ndarray):
                value[:] = np.nan
        result[4].clear()
    assert kept == trace(twin, actions)


def test_a_stored_spec_keeps_its_settings(env_id):
    env = GovernAction(gym.make(env_id, normalize=False), n_scenarios=5, refinements=2, penalty=0.5)
    stored = EnvSpec.from_json((ROOT / "tests" / "stored" / f"{env_id}.json").read_text())
    envs = [env, gym.make(env.spec), gym.make(EnvSpec.from_json(env.spec.to_json())), gym.make(stored)]
    first, *others = ([plain(each.reset(seed=0)), trace(each, random_actions(env.action_space, 10))] for each in envs)
    assert all(other == first for other in others)
    assert envs[-1].governor.settings == env.governor.settings


def test_frames_hold_nothing_of_the_previous_episode(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    trace(env, [0.1 * env.action_space.high] * 20)
    later = env.render()
    env.reset(seed=0)
    assert (first.shape, first.dtype) == ((480, 800, 3), np.uint8)
    assert (later != first).any()
    assert (env.render() == first).all()
