import json

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, plain

import rg_gym
from rg_gym.cli import main
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import env_util
from stable_baselines3.common.vec_env import VecNormalize

from rg_gym.sb3 import GovernorCallback, load_policy, make_vec_env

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


def test_an_untrained_ppo_asks_for_the_middle_of_the_range():
    run = rg_gym.rollout(make_env(), PPO("MlpPolicy", make_env(), seed=0), seed=0)
    assert run.desired == pytest.approx(200, abs=5)


def test_a_replay_buffer_stores_what_the_agent_asked_for():
    env = GovernAction(gym.make(FUEL_CELL))
    model = SAC("MlpPolicy", env, buffer_size=100, learning_starts=100, seed=0).learn(50)
    buffer = model.replay_buffer
    assert np.abs(buffer.actions[:50, 0, 0] - buffer.next_observations[:50, 0, 4]).max() > 0.5


def test_a_policy_trained_under_vec_normalize_evaluates_as_it_acted(tmp_path, capsys):
    envs = VecNormalize(make_vec_env(FUEL_CELL, 2, seed=0, hold=10, env_kwargs=SHORT))
    model = PPO("MlpPolicy", envs, n_steps=32, learning_rate=0.01, seed=0).learn(64)
    model.save(tmp_path / "model")
    envs.save(tmp_path / "statistics.pkl")
    action = model.predict(envs.normalize_obs(make_env().reset(seed=0)[0]), deterministic=True)[0]

    policies = [model, load_policy(tmp_path / "model", tmp_path / "statistics.pkl"), load_policy(tmp_path / "model")]
    live, loaded, raw = (rg_gym.evaluate(make_env, policy, 1) for policy in policies)
    assert live == loaded != raw
    assert live.rollouts[0].desired[0] == pytest.approx(200 + 100 * action.item())

    with pytest.raises(ValueError, match="not a saved VecNormalize"):
        load_policy(tmp_path / "model.zip", tmp_path / "model.zip")
    files = ["--policy", str(tmp_path / "model.zip"), "--vec-normalize", str(tmp_path / "statistics.pkl")]
    assert main(["run", *files, "--hold", "10", "--json", "-o", str(tmp_path / "run")]) == 0
    assert json.loads(capsys.readouterr().out)["violations"] == 0


def test_a_file_that_is_no_model(tmp_path):
    (tmp_path / "model.zip").write_text("hello")
    with pytest.raises(ValueError, match="not a saved PPO"):
        load_policy(tmp_path / "model.zip")
