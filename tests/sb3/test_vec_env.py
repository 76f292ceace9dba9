import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, plain

import rg_gym
from rg_gym.envs import FuelCellAirPathEnv
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import env_util
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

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
        assert plain(batched.reset_infos) == plain(singles.reset_infos)


def test_an_untrained_ppo_asks_for_the_middle_of_the_range():
    run = rg_gym.rollout(make_env(), PPO("MlpPolicy", make_env(), seed=0), seed=0)
    assert run.desired == pytest.approx(200, abs=5)


def test_a_replay_buffer_stores_what_the_agent_asked_for():
    env = GovernAction(gym.make(FUEL_CELL))
    model = SAC("MlpPolicy", env, buffer_size=100, learning_starts=100, seed=0).learn(50)
    buffer = model.replay_buffer
    assert np.abs(buffer.actions[:50, 0, 0] - buffer.next_observations[:50, 0, 4]).max() > 0.5


def batch(n_envs=2, **settings):
    return make_vec_env(FUEL_CELL, n_envs, seed=0, hold=10, env_kwargs=SHORT, **settings)


def rewards(envs, steps=6):
    return [envs.step(np.ones((envs.num_envs, 1), np.float32))[1].tolist() for _ in range(steps)]


class Bonus(FuelCellAirPathEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + 100, *rest


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (Bonus, "subclass Bonus"),
        (lambda: gym.wrappers.TransformReward(gym.make(FUEL_CELL), lambda reward: reward + 100), "TransformReward"),
    ],
)
def test_what_a_batch_would_lose_is_stepped_one_by_one(make, name):
    with pytest.warns(UserWarning, match=name):
        envs = make_vec_env(make(), 2, seed=0)
    usual = make_vec_env(FUEL_CELL, 2, seed=0)
    for each in (envs, usual):
        each.reset()
        each.penalty = [1.0, 2.0]
        each.set_attr("penalty", 3.0, indices=0)
        assert each.penalty.tolist() == [3, 2]
        with pytest.raises(AttributeError, match="hold"):
            each.hold = 2
    assert np.array(rewards(envs)) == pytest.approx(np.array(rewards(usual)) + 100)


@pytest.mark.filterwarnings("ignore:A batch would lose")
def test_each_copy_is_governed_from_its_own_state():
    template = Bonus()
    tied = make_vec_env(template, 2, seed=0, state=lambda _: template.state)
    usual = make_vec_env(template, 2, seed=0)
    tied.reset(), usual.reset()
    assert rewards(tied) == rewards(usual)


def test_copies_continue_identically():
    envs = batch(penalty=1.0)
    envs.reset()
    rewards(envs, 2)
    assert rewards(copy.deepcopy(envs)) == rewards(pickle.loads(pickle.dumps(envs))) == rewards(envs)


def test_the_spec_of_one_env_is_governed_and_held():
    envs = batch(penalty=1.0)
    envs.reset()
    env = gym.make(envs.get_attr("spec")[0])
    env.reset(seed=0)
    assert env.step([1.0])[1] == pytest.approx(rewards(envs)[0][0])


def test_a_penalty_can_be_set_for_some_envs():
    envs, free, charged = batch(), batch(), batch(penalty=5.0)
    envs.set_attr("penalty", 5.0, indices=1)
    for each in (envs, free, charged):
        each.reset()
    assert rewards(envs, 1) == [[rewards(free, 1)[0][0], rewards(charged, 1)[0][1]]]
    for name in ("profile", "n_scenarios", "hold"):
        with pytest.raises(AttributeError, match=name):
            envs.set_attr(name, 1)
        with pytest.raises(AttributeError, match=name):
            setattr(envs, name, 1)


def test_options_reach_each_env():
    envs = batch()
    envs.set_options([{"reference": 150.0}, {"reference": 250.0, "parameters": {"V_sm": 0.03}}])
    envs.reset()
    assert [info["reference"] for info in envs.reset_infos] == [150, 250]
    assert [each["V_sm"] for each in envs.get_attr("parameters")] == [0.02, 0.03]


VEC_ENVS = {
    "ours": batch,
    "SB3's": lambda: env_util.make_vec_env(make_env, 2),
    "under VecMonitor": lambda: VecMonitor(DummyVecEnv([make_env] * 2)),
}


@pytest.mark.parametrize(
    ("trained_in", "tested_in"),
    [*(("ours", kind) for kind in VEC_ENVS), ("SB3's", "ours")],
)
def test_eval_callback_copies_the_statistics(trained_in, tested_in):
    training, testing = VecNormalize(VEC_ENVS[trained_in]()), VecNormalize(VEC_ENVS[tested_in](), training=False)
    callback = EvalCallback(testing, n_eval_episodes=1, eval_freq=8, verbose=0)
    PPO("MlpPolicy", training, n_steps=8, batch_size=16, n_epochs=1, seed=0).learn(16, callback)
    assert (testing.obs_rms.mean == training.obs_rms.mean).all()
    assert np.isfinite(callback.last_mean_reward)


def test_an_agent_can_be_watched():
    pytest.importorskip("matplotlib").use("Agg")
    envs = make_vec_env(FUEL_CELL, env_kwargs={"render_mode": "human", "max_episode_steps": 3})
    _, lengths = evaluate_policy(PPO("MlpPolicy", envs), envs, 1, render=True, return_episode_rewards=True)
    envs.close()
    assert lengths == [3]


def test_making_and_seeding_leave_the_global_generator_alone():
    before = plain(np.random.get_state())  # noqa: NPY002
    envs = make_vec_env(FUEL_CELL, 2)
    envs.seed()
    envs.reset()
    assert plain(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_it_counts_as_a_vec_monitor_does():
    ours, theirs = batch(penalty=1.0), VecMonitor(batch(penalty=1.0))
    assert VecNormalize(ours).penalty == 1
    for each in (ours, theirs):
        each.reset()
        rewards(each)
    assert ours.episode_count == theirs.episode_count == 2
    assert ours.episode_returns == pytest.approx(theirs.episode_returns)
    ours.env_method("reset", indices=0)
    assert ours.episode_lengths.tolist() == [0, theirs.episode_lengths[1]]


@pytest.mark.filterwarnings("ignore:A batch would lose")
def test_a_wrappers_function_reads_its_own_copy():
    inner = gym.make(FUEL_CELL)
    envs = make_vec_env(gym.wrappers.TransformReward(inner, lambda _: inner.unwrapped.reference), 2, seed=0)
    envs.reset()
    _, paid, _, infos = envs.step(np.ones((2, 1), np.float32))
    assert paid == pytest.approx([info["reference"] for info in infos])


def test_a_function_tied_to_the_given_env_is_not_batched():
    template = FuelCellAirPathEnv()
    with pytest.warns(UserWarning, match="state="):
        tied = make_vec_env(template, 2, seed=0, state=lambda _: template.state, penalty=1.0)
    usual = make_vec_env(template, 2, seed=0, penalty=1.0)
    tied.reset(), usual.reset()
    assert rewards(tied) == rewards(usual)


@pytest.mark.filterwarnings("ignore:A batch would lose")
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TransformReward(env, abs)])
def test_each_envs_spec_has_its_own_penalty(wrap):
    envs = make_vec_env(wrap(gym.make(FUEL_CELL)), 2, penalty=[1.0, 2.0])
    assert [gym.make(spec).penalty for spec in envs.get_attr("spec")] == [1, 2]


@pytest.mark.filterwarnings("ignore:A batch would lose")
@pytest.mark.parametrize("more", [{}, {"allow_early_resets": False}], ids=["batched", "one by one"])
def test_monitor_files_are_those_of_sb3(tmp_path, more):
    options = {"info_keywords": ("total_interventions",), **more}
    ours = make_vec_env(
        FUEL_CELL, 2, seed=1, hold=10, env_kwargs=SHORT, penalty=1.0, monitor_dir=tmp_path / "a", monitor_kwargs=options
    )
    theirs = env_util.make_vec_env(make_env, 2, seed=1, monitor_dir=str(tmp_path / "b"), monitor_kwargs=options)
    assert isinstance(ours, DummyVecEnv) == bool(more)
    for envs in (ours, theirs):
        envs.reset()
        for _ in range(8):
            envs.step(np.ones((2, 1)))
        envs.close()
    for name in ("0.monitor.csv", "1.monitor.csv"):
        found, expected = (np.genfromtxt(tmp_path / each / name, delimiter=",", skip_header=2) for each in "ab")
        assert found.shape == (2, 4)
        assert found[:, [0, 1, 3]] == pytest.approx(expected[:, [0, 1, 3]])
        header, names = (tmp_path / "a" / name).read_text().splitlines()[:2]
        assert (FUEL_CELL in header, names) == (True, "r,l,t,total_interventions")
    with pytest.raises(TypeError, match="Did you mean 'info_keywords'"):
        make_vec_env(FUEL_CELL, monitor_kwargs={"info_keyword": ()})
