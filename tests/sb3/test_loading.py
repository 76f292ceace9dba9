import json

import gymnasium as gym
import pytest
from support import FUEL_CELL

import rg_gym
from rg_gym.cli import main
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from rg_gym.sb3 import load_policy, make_vec_env

SHORT = {"profile": rg_gym.profiles.random_steps(180, 280, (0.1, 0.2), 0.35)}  # ends inside a hold


def make_env():
    return HoldAction(GovernAction(gym.make(FUEL_CELL, **SHORT), penalty=1.0), 10)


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
