"""Envs around plants that integrate."""

import gymnasium as gym
import numpy as np
import pytest
from support import lag, trace

import rg_gym
from rg_gym.envs import PlantEnv, PlantVectorEnv
from rg_gym.wrappers import GovernAction, vector


def tank():
    """x' = x + v / 100, which must stay within ±1."""
    return lag(step=lambda x, v: [x[0] + 0.01 * v[0]], reference_range=(-1.0, 1.0), horizon=4)


def test_a_tank_fills_at_full_speed_and_stops_short_of_its_limit():
    env, envs = GovernAction(PlantEnv(tank())), vector.GovernAction(PlantVectorEnv(PlantEnv(tank()), 2))
    info = env.reset(seed=0)[1]
    envs.reset(seed=0)
    assert (info["level"], info["reference"]) == (0, 0)
    expected = np.minimum(0.01 * np.arange(1, 121), 0.95)  # at rest it keeps epsilon of its margin
    assert [step[4]["level"] for step in trace(env, [[1.0]] * 120)] == pytest.approx(expected, abs=1e-3)
    levels = [step[4]["level"] for step in trace(envs, [[[1.0], [-1.0]]] * 120)]
    assert np.array(levels) == pytest.approx(np.outer(expected, [1, -1]), abs=1e-3)


def test_the_default_demand_lasts_long_enough_to_reach_a_limit():
    assert rg_gym.rollout(PlantEnv(tank()), seed=0).violations > 0
    run = rg_gym.rollout(GovernAction(PlantEnv(tank())), seed=0)
    assert run.violations == 0 < run.intervened.sum()


def test_the_cell_counts_its_charge_and_meets_each_limit_in_turn():
    env = gym.make("FastCharge-v0", profile=rg_gym.profiles.steps([20.0], 1800))
    run = rg_gym.rollout(GovernAction(env), seed=0)
    assert run.outputs["charge"] == pytest.approx(0.1 + np.cumsum(run.reference) * 2.0 / (3600 * 5))
    assert run.violations == 0 and run.outputs["charge"][-1] > 0.9
    plating = np.argmax(run.outputs["anode_potential"] < 0.003)
    hot = np.argmax(run.outputs["temperature"] > 44.9)
    full = np.argmax(run.outputs["voltage"] > 4.195)
    assert 0 < plating < hot < full
