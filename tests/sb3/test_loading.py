import json
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL

import rg_gym
from rg_gym.cli import main
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
import torch
from stable_baselines3 import A2C, DDPG, PPO, SAC, ppo, sac
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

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

    policies = [model, load_policy(tmp_path / "model", tmp_path / "statistics.pkl")]
    with pytest.warns(UserWarning, match="trained under a VecNormalize"):
        policies.append(load_policy(tmp_path / "model"))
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


def subclass_of(policy_class):
    class Own(policy_class):
        """Stands for a policy class in a training script."""

    return Own


MODELS = {
    "A2C": lambda env: A2C("MlpPolicy", env, seed=1),
    "DDPG": lambda env: DDPG("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [8]}, seed=1),
    "PPO with gSDE": lambda env: PPO("MlpPolicy", env, use_sde=True, learning_rate=lambda left: left / 100, seed=1),
    "SAC with gSDE": lambda env: SAC("MlpPolicy", env, use_sde=True, buffer_size=10, seed=1),
    "own PPO policy": lambda env: PPO(subclass_of(ppo.MlpPolicy), env, seed=1),
    "own SAC policy": lambda env: SAC(subclass_of(sac.MlpPolicy), env, buffer_size=10, seed=1),
}


def global_states():
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))  # noqa: NPY002


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("error")
def test_a_loaded_policy_acts_as_the_model_and_loading_reseeds_nothing(tmp_path, name):
    env = gym.make(FUEL_CELL)
    model = MODELS[name](env)
    model.save(tmp_path / "model")
    random.random()  # or seeding again would change nothing
    before = global_states()
    policy = load_policy(tmp_path / "model")
    assert global_states() == before
    observation, _ = env.reset(seed=0)
    assert policy.predict(observation, deterministic=True)[0] == model.predict(observation, deterministic=True)[0]


def test_the_command_stacks_frames_or_says_how(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = PPO("MlpPolicy", VecFrameStack(make_vec_env(FUEL_CELL, 1), 3), seed=0)
    model.save("model")
    command = ["run", "--policy", "model.zip", "--hold", "100", "--json"]
    assert main(command) == 2
    assert "--frame-stack 3" in capsys.readouterr().err
    assert main([*command, "--frame-stack", "3"]) == 0
    expected = rg_gym.rollout(HoldAction(GovernAction(gym.make(FUEL_CELL, profile="paper")), 100), model, seed=0)
    assert json.loads(capsys.readouterr().out)["mean_return"] == pytest.approx(expected.episode_return)
