import pytest
from support import FUEL_CELL

import rg_gym

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO

from rg_gym.sb3 import GovernorCallback, make_vec_env

SHORT = {"profile": rg_gym.profiles.random_steps(180, 280, (0.1, 0.2), 0.35)}  # ends inside a hold


@pytest.mark.parametrize("governed", [True, False])
def test_the_callback_counts_every_plant_step(governed):
    envs, costs = make_vec_env(FUEL_CELL, 2, seed=0, hold=10, env_kwargs=SHORT, governed=governed), []
    model, callback = PPO("MlpPolicy", envs, n_steps=16, batch_size=16, n_epochs=1, seed=0), GovernorCallback()
    wait = envs.step_wait

    def spy():
        result = wait()
        costs.extend(info["cost"] for info in result[3])
        return result

    envs.step_wait = spy
    model.learn(32, callback, log_interval=None)
    logged = model.logger.name_to_value
    assert logged["governor/violations"] == callback.violations == sum(costs)
    assert (callback.violations == 0) == governed
    if governed:
        assert 0.5 < logged["governor/intervention_rate"] <= 1
        assert 1 < logged["governor/mean_correction"] < 200
