import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, plain

import rg_gym
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import env_util

from rg_gym.sb3 import make_vec_env

SHORT = {"profile": rg_gym.profiles.random_steps(180, 280, (0.1, 0.2), 0.35)}  # ends inside a hold


def make_env():
    return HoldAction(GovernAction(gym.make(FUEL_CELL, **SHORT), penalty=1.0), 10)


def test_the_batched_vec_env_equals_the_recipe_of_single_envs():
    batched = make_vec_env(FUEL_CELL, 3, seed=1, hold=10, env_kwargs=SHORT, penalty=1.0)
    singles, returns = env_util.make_vec_env(make_env, 3, seed=1), 0.0
    assert (batched.reset() == singles.reset()).all()
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (10, 3, 1))):
        (*ours, our_infos), (*theirs, their_infos) = batched.step(actions), singles.step(actions)
        returns += ours[1][0]
        if step % 4 == 3:  # both monitors log the reward with its penalty
            assert [infos[0]["episode"]["r"] for infos in (our_infos, their_infos)] == pytest.approx([returns] * 2)
            returns = 0.0
        for info in (*our_infos, *their_infos):
            info.pop("episode", None)
        assert plain([ours, our_infos]) == plain([theirs, their_infos])


def test_an_untrained_ppo_asks_for_the_middle_of_the_range():
    run = rg_gym.rollout(make_env(), PPO("MlpPolicy", make_env(), seed=0), seed=0)
    assert run.desired == pytest.approx(200, abs=5)


def test_a_replay_buffer_stores_what_the_agent_asked_for():
    env = GovernAction(gym.make(FUEL_CELL))
    model = SAC("MlpPolicy", env, buffer_size=100, learning_starts=100, seed=0).learn(50)
    buffer = model.replay_buffer
    assert np.abs(buffer.actions[:50, 0, 0] - buffer.next_observations[:50, 0, 4]).max() > 0.5
