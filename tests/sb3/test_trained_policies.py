"""A model acts in `rollout` and `evaluate` as it does in the envs that it was trained in."""

import functools
import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation, TransformObservation
from support import FUEL_CELL

import rg_gym
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

from rg_gym.sb3 import load_policy

STEPS = 8
SEED = 5


def plain():
    return GovernAction(gym.make(FUEL_CELL, max_episode_steps=STEPS))


def stacked(env, padding="zero"):
    return FlattenObservation(FrameStackObservation(env, 3, padding_type=padding))


def normalized():
    return NormalizeObservation(plain())


def clipped():
    return TransformObservation(normalized(), lambda observation: observation.clip(-1, 1), None)


def one(make_env):
    return DummyVecEnv([make_env])


def trained(envs, policy="MlpPolicy"):
    model = PPO(policy, envs, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    with torch.no_grad():  # a new policy barely heeds what it sees
        model.policy.action_net.weight *= 30
    return model


def own_commands(model):
    """What the model asks for in its own envs, with their statistics frozen."""
    envs = model.get_env()
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = False
    envs.env_method("set_wrapper_attr", "update_running_mean", False)
    envs.seed(SEED)
    observations = envs.reset()
    commands = []
    for _ in range(STEPS):
        observations, _, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
        commands.append(infos[0]["desired"])
    return pytest.approx(commands, abs=1e-2)


def commands(policy, make_env=plain):
    return rg_gym.evaluate(make_env, policy, 1, SEED, progress=False).rollouts[0].desired


# The envs of training, and those that a user might then evaluate in.
SETUPS = {
    "VecNormalize": (lambda: VecNormalize(one(plain), clip_obs=1.5), [plain]),
    "rewards only": (lambda: VecNormalize(one(plain), norm_obs=False), [plain]),
    "VecFrameStack": (lambda: VecFrameStack(one(plain), 3), [plain, lambda: stacked(plain(), "reset")]),
    "stack outside": (lambda: VecFrameStack(VecNormalize(one(plain)), 3), [plain, lambda: stacked(plain())]),
    "stack inside": (lambda: VecNormalize(VecFrameStack(one(plain), 3)), [plain, lambda: stacked(plain())]),
    "NormalizeObservation": (lambda: one(normalized), [plain, normalized]),
    "normalized and clipped": (lambda: one(clipped), [clipped]),
    "FrameStackObservation": (lambda: one(lambda: stacked(normalized(), "reset")), [plain, normalized]),
    "both libraries": (lambda: VecFrameStack(VecNormalize(one(normalized)), 2), [plain, normalized]),
}


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.filterwarnings("error")
def test_the_policy_sees_what_it_saw_in_training(setup):
    training_envs, makers = SETUPS[setup]
    model = trained(training_envs())
    results = [commands(model, make_env) for make_env in makers]
    results.append(commands(model.predict, makers[0]))
    results.append(rg_gym.rollout(makers[0](), model.predict, SEED).desired)
    expected = own_commands(model)
    for result in results:
        assert result == expected


@pytest.mark.parametrize("setup", ["stack outside", "stack inside"])
def test_so_does_a_loaded_policy(tmp_path, setup):
    model = trained(SETUPS[setup][0]())
    model.save(tmp_path / "model")
    model.get_vec_normalize_env().save(tmp_path / "statistics.pkl")
    policy = load_policy(tmp_path / "model", tmp_path / "statistics.pkl")
    expected = own_commands(model)
    assert commands(policy, lambda: stacked(plain())) == expected
    if setup == "stack outside":
        assert commands(policy) == expected
    else:  # the files do not say that the wider observation is a stack
        with pytest.raises(ValueError, match="stack of 3 frames"):
            commands(policy)


def test_dict_observations_are_normalised_and_stacked_by_key(tmp_path):
    def timed():
        return gym.wrappers.TimeAwareObservation(plain(), flatten=False, normalize_time=True)

    model = trained(VecFrameStack(VecNormalize(one(timed)), 2), "MultiInputPolicy")
    model.save(tmp_path / "model")
    model.get_vec_normalize_env().save(tmp_path / "statistics.pkl")
    expected = own_commands(model)
    assert commands(model, timed) == expected
    assert commands(load_policy(tmp_path / "model", tmp_path / "statistics.pkl"), timed) == expected


def test_wrappers_that_are_left_out_get_a_warning(tmp_path):
    tripled = trained(one(lambda: TransformObservation(plain(), lambda observation: 3 * observation, None)))
    with pytest.warns(UserWarning, match="trained under TransformObservation, but this env has none"):
        commands(tripled)
    trained(one(normalized)).save(tmp_path / "model")
    with pytest.warns(UserWarning, match="such as NormalizeObservation"):
        commands(load_policy(tmp_path / "model"))


@pytest.mark.slow
def test_workers_get_the_statistics_too():
    model = trained(SETUPS["both libraries"][0]())
    alone, together = (rg_gym.evaluate(plain, model, 2, n_jobs=n_jobs, progress=False) for n_jobs in (1, 2))
    assert alone == together


def test_a_stochastic_policy_repeats_with_the_seed():
    model = trained(one(plain))
    sampling = functools.partial(model.predict, deterministic=False)
    assert commands(sampling).tolist() == commands(sampling).tolist() != commands(model).tolist()


def test_evaluating_changes_neither_the_model_nor_torchs_generator():
    model = trained(SETUPS["both libraries"][0]())
    model.policy.set_training_mode(True)

    def snapshot():
        moments = (model.get_vec_normalize_env().obs_rms, model.get_env().get_attr("obs_rms"))
        return pickle.dumps(moments), model.policy.training, torch.get_rng_state().tolist()

    before = snapshot()
    commands(functools.partial(model.predict, deterministic=False))
    rg_gym.rollout(plain(), model)
    rg_gym.rollout(model.get_env().unwrapped.envs[0], model, SEED)
    assert snapshot() == before


def test_what_cannot_be_repeated_is_named():
    with pytest.raises(ValueError, match="trained under NormalizeObservation, TransformObservation"):
        commands(trained(one(clipped)))
    with pytest.raises(ValueError, match="env that it was trained on"):
        commands(trained(one(plain)), lambda: gym.make("TwoTanks-v0"))

    class Halved(VecEnvWrapper):
        def reset(self):
            return self.venv.reset() / 2

        def step_wait(self):
            observations, *rest = self.venv.step_wait()
            return observations / 2, *rest

    with pytest.warns(UserWarning, match="trained under Halved"):
        assert np.isfinite(commands(trained(Halved(one(plain))))).all()


@pytest.mark.filterwarnings("error")
def test_a_function_that_hides_the_statistics_gets_a_warning():
    envs = VecNormalize(one(plain))
    model = trained(envs)
    with pytest.warns(UserWarning, match="raw observations"):
        commands(lambda observation: model.predict(observation, deterministic=True)[0])
    by_hand = commands(lambda observation: model.predict(envs.normalize_obs(observation), deterministic=True)[0])
    assert by_hand == own_commands(model)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_wrappers_of_envs_in_other_processes_are_known():
    envs = SubprocVecEnv([clipped], multiprocessing.get_all_start_methods()[0])
    model = trained(envs)
    with pytest.raises(ValueError, match="trained under NormalizeObservation, TransformObservation"):
        commands(model)
    assert commands(model, clipped).tolist() == own_commands(model)
    envs.close()


def test_frames_that_were_stacked_inside_a_hold_are_not_stacked_outside_it():
    model = trained(one(lambda: HoldAction(stacked(plain()), 2)))
    with pytest.warns(UserWarning, match="FrameStackObservation"), pytest.raises(ValueError, match="3 frames"):
        commands(model, lambda: HoldAction(plain(), 2))


def test_a_loaded_model_warns_of_observations_on_another_scale(tmp_path):
    trained(one(lambda: gym.wrappers.RescaleObservation(plain(), np.float32(-1), np.float32(1)))).save(tmp_path / "a")
    with pytest.warns(UserWarning, match="from -1 to 1, but this env's are from -10 to 10"):
        commands(load_policy(tmp_path / "a"))
    trained(VecNormalize(one(plain))).save(tmp_path / "b")
    with pytest.warns(UserWarning, match="trained under a VecNormalize"):
        commands(PPO.load(tmp_path / "b", env=plain()))
