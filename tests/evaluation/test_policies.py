"""Policies that need no Stable-Baselines3."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, NormalizeReward
from support import FUEL_CELL

import rg_gym


def make_env():
    return gym.make(FUEL_CELL, max_episode_steps=4)


def actions(policy, env=None):
    return (rg_gym.rollout(env or make_env(), policy, seed=0).desired - 200) / 100


class Counting:
    """Has the signature of Stable-Baselines3, and counts its steps in the recurrent state."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert episode_start.tolist() == [state is None]
        count = (state or 0) + 1
        return np.array([count / 10 if deterministic else -count / 10]), count


def test_predict_is_deterministic_and_gets_its_state_back():
    assert actions(Counting()) == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=1e-6)
    assert actions(Counting().predict) == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=1e-6)


def test_a_partial_chooses_the_options_of_predict():
    policy = functools.partial(Counting().predict, deterministic=False)
    assert actions(policy) == pytest.approx([-0.1, -0.2, -0.3, -0.4], abs=1e-6)
    assert rg_gym.evaluate(make_env, policy, 1, progress=False).rollouts[0].desired[0] == pytest.approx(190)


def test_a_function_may_give_the_action_with_an_empty_state():
    assert actions(lambda _: (np.array([0.5]), None)) == pytest.approx([0.5] * 4)


def test_statistics_are_frozen_during_a_rollout_and_unchanged_after_it():
    normalizer = NormalizeObservation(make_env())
    env = NormalizeReward(normalizer)
    for seed in range(5):
        env.reset(seed=seed)
        env.step(np.array([0.5], np.float32))
    mean = normalizer.obs_rms.mean.copy()
    spread = np.sqrt(normalizer.obs_rms.var + normalizer.epsilon)
    counts = (normalizer.obs_rms.count, env.return_rms.count)

    def observations(env):
        seen = []
        rg_gym.rollout(env, lambda observation: seen.append(observation) or [0.5], seed=0)
        return np.array(seen)

    assert observations(env) == pytest.approx((observations(make_env()) - mean) / spread, rel=1e-4, abs=1e-4)
    assert (normalizer.obs_rms.count, env.return_rms.count) == counts
    assert normalizer.update_running_mean


def test_a_normalizer_without_statistics_gets_a_warning():
    with pytest.warns(UserWarning, match="no statistics"):
        actions(lambda _: [0.0], NormalizeObservation(make_env()))
