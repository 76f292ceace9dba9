"""Deepcopy, pickle and specs give an env that is governed, and from its own state."""

import copy
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import FUEL_CELL, plain, random_actions, trace

from rg_gym import profiles
from rg_gym.wrappers import GovernAction, HoldAction, vector

COPIERS = {"deepcopy": copy.deepcopy, "pickle": lambda env: pickle.loads(pickle.dumps(env))}


def episode(env):
    return [plain(env.reset(seed=0)), trace(env, random_actions(env.action_space, 10))]


def through_json(spec):
    return EnvSpec.from_json(spec.to_json())


class Sensor:
    def __init__(self, env, lock=None):
        self.env = env
        self.lock = lock

    def read(self, _):
        return self.env.unwrapped.state


class Probe:
    """A plain copy of it would share its function, and so read the old env."""

    def __init__(self, env):
        self.read = lambda: env.unwrapped.state

    def __call__(self, _):
        return self.read()


READERS = {
    "argument": lambda inner: lambda env: env.unwrapped.state,
    "closure": lambda inner: lambda _: inner.unwrapped.state,
    "object": lambda inner: Sensor(inner).read,
    "object with a closure": Probe,
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("batched", [False, True])
def test_a_copy_reads_its_own_state(reader, batched):
    if batched:
        inner = gym.make_vec(FUEL_CELL, 2)
        env = vector.HoldAction(vector.GovernAction(inner, state=READERS[reader](inner), penalty=1.0), 2)
    else:
        inner = gym.make(FUEL_CELL)
        env = HoldAction(GovernAction(inner, state=READERS[reader](inner), penalty=1.0), 2)
    expected = episode(env)
    twins = [copier(env) for copier in COPIERS.values()]
    actions = np.ones((20, *env.action_space.shape))
    assert [trace(twin, actions) for twin in twins] == [trace(env, actions)] * 2
    rebuild = gym.make_vec if batched else gym.make
    assert episode(rebuild(env.spec)) == episode(rebuild(COPIERS["pickle"](env.spec))) == expected


def test_a_sensor_that_cannot_be_copied_is_accepted():
    inner = gym.make(FUEL_CELL)
    env = GovernAction(inner, state=Sensor(inner, threading.Lock()).read)
    expected = episode(GovernAction(gym.make(FUEL_CELL)))
    assert episode(env) == expected
    assert episode(gym.make(env.spec)) == expected
    assert episode(copy.deepcopy(env)) == expected


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_own_reward_and_a_view_travel(make, copier):
    env = make(FUEL_CELL, reward=lambda outputs, reference, demand: outputs["oer"], render_mode="rgb_array")
    episode(env)
    env.render()
    twin = COPIERS[copier](env)
    assert episode(make(env.spec))[1][0][1] == episode(make(twin.spec))[1][0][1]
    actions = random_actions(env.action_space, 5)
    assert trace(twin, actions) == trace(env, actions)
    assert np.array_equal(twin.render(), env.render())


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_vector_spec_keeps_the_governor_and_the_hold(mode):
    inner = gym.make_vec(FUEL_CELL, 2, mode, normalize=False)
    envs = vector.HoldAction(vector.GovernAction(inner, n_scenarios=5, penalty=[1.0, 2.0]), 3)
    rebuilt = gym.make_vec(envs.spec)
    for twin in (rebuilt, gym.make_vec(rebuilt.spec), gym.make_vec(through_json(envs.spec))):
        assert episode(twin) == episode(envs)


def test_a_vector_spec_refuses_to_lose_a_wrapper():
    envs = vector.GovernAction(gym.wrappers.vector.NormalizeReward(gym.make_vec(FUEL_CELL, 2)))
    with pytest.raises(ValueError, match="NormalizeReward"):
        gym.make_vec(envs.spec)
    with pytest.raises(ValueError, match="make_vec"):
        gym.make(envs.spec)


def test_json_takes_numpy_numbers_and_paths(tmp_path):
    path = tmp_path / "cycle.csv"
    path.write_text("time,current\n0,200\n0.05,260\n1,260\n")
    governed = GovernAction(gym.make(FUEL_CELL, profile=path), n_scenarios=np.int64(5), penalty=np.float32(0.5))
    env = HoldAction(governed, np.int64(2))
    assert episode(gym.make(through_json(env.spec))) == episode(env)


def test_json_names_what_it_cannot_hold():
    with pytest.raises(TypeError, match="argument profile="):
        GovernAction(gym.make(FUEL_CELL, profile=profiles.steps([200.0], 1.0))).spec.to_json()
    with pytest.raises(TypeError, match="argument state="):
        GovernAction(gym.make(FUEL_CELL), state=lambda env: env.unwrapped.state).spec.to_json()
