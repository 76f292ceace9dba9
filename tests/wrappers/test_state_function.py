"""However a function reaches its env, a copy reads its own state, refuses, or warns."""

import copy
import ctypes
import functools
import pickle
import sys
import types

import gymnasium as gym
import numpy as np
import pytest

from rg_gym.checks import GovernorWarning
from rg_gym.wrappers.state_function import StateFunction

pytestmark = pytest.mark.filterwarnings("error::rg_gym.checks.GovernorWarning")

QPOS = None


class Data:
    __slots__ = ("joints",)

    def __init__(self):
        self.joints = {"arm": [types.SimpleNamespace(qpos=np.zeros(4))]}

    def read(self, _):
        return self.joints["arm"][0].qpos


class Arm(gym.Env):
    action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self):
        self.data = Data()


class Sensor:
    def __init__(self, source):
        self.source = source

    def __call__(self, _):
        return self.source() if callable(self.source) else self.source


def qpos_of(env):
    return env.data.read(None)


def from_a_global(_):
    return QPOS


def holding(array):
    return lambda _: array


def first(array, _):
    return array


READERS = {
    "argument": (lambda env: qpos_of, [1, 2, 3, 4]),
    "deep array": (lambda env: holding(qpos_of(env)), [1, 2, 3, 4]),
    "view": (lambda env: holding(qpos_of(env)[1:3]), [2, 3]),
    "reversed view": (lambda env: holding(qpos_of(env)[::-2]), [4, 2]),
    "partial": (lambda env: functools.partial(first, qpos_of(env)[2:]), [3, 4]),
    "bound method": (lambda env: env.data.read, [1, 2, 3, 4]),
    "object with a view": (lambda env: Sensor(qpos_of(env)[:2]), [1, 2]),
    "object with an array's method": (lambda env: Sensor(qpos_of(env).copy), [1, 2, 3, 4]),
    "global view": (lambda env: from_a_global, [1, 2, 3]),
}


def through_a_spec(pair):
    _, function = pair
    env = Arm()
    return env, StateFunction("state", pickle.loads(pickle.dumps(function.packed())), env)


@pytest.fixture(params=[copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair)), through_a_spec])
def copier(request):
    return request.param


@pytest.mark.parametrize("kind", READERS)
def test_a_copy_and_its_copy_read_their_own_state(kind, copier, monkeypatch):
    make_reader, expected = READERS[kind]
    env = Arm()
    monkeypatch.setattr(sys.modules[__name__], "QPOS", qpos_of(env)[:3])
    original = StateFunction("state", make_reader(env), env)
    pair = env, original
    for factor in (1, 10):
        twin, read = pair = copier(pair)
        read()
        qpos_of(twin)[:] = factor * np.arange(1, 5)
        assert read().tolist() == [factor * each for each in expected]
    assert not original().any()


class Rebuilt(Arm, gym.utils.EzPickle):
    """As Gymnasium's MuJoCo envs: a copy is made anew from the constructor's arguments."""

    def __init__(self):
        Arm.__init__(self)
        gym.utils.EzPickle.__init__(self)


def test_a_sensor_follows_an_env_that_is_made_anew():
    env = Rebuilt()
    twin, read = copy.deepcopy((env, StateFunction("state", Sensor(qpos_of(env)), env)))
    qpos_of(twin)[:] = 7
    assert read().tolist() == [7] * 4


def test_a_copy_of_a_batch_reads_its_own_envs():
    envs = gym.vector.SyncVectorEnv([Arm] * 2)
    views = [qpos_of(env)[:1] for env in envs.envs]
    twin, read = copy.deepcopy((envs, StateFunction("state", lambda _: np.array(views), envs)))
    qpos_of(twin.envs[1])[:] = 7
    assert read().tolist() == [[0], [7]]


def test_memory_of_which_the_env_holds_only_a_piece_is_refused(copier):
    env = Arm()
    memory = np.zeros(8)
    env.data.joints["arm"][0].qpos = memory[:4]
    with pytest.raises(ValueError, match="state= cannot move"):
        copier((env, StateFunction("state", holding(memory), env)))[1]()


@pytest.mark.parametrize("name", ["state", "measured"])
@pytest.mark.parametrize("make_reader", [holding, Sensor, lambda array: functools.partial(first, array)])
def test_a_function_with_no_tie_to_its_env_gets_a_warning(name, make_reader, copier):
    env = Arm()
    with pytest.warns(GovernorWarning, match=f"{name}= reads neither"):
        copier((env, StateFunction(name, make_reader(np.zeros(2)), env)))


def test_a_simulators_memory_is_refused_or_beside_the_argument_warned_of(copier):
    env = Arm()
    outside = np.ctypeslib.as_array((ctypes.c_double * 2)())
    with pytest.warns(GovernorWarning, match="another library's memory"):
        copier((env, StateFunction("state", lambda env: [*outside, *qpos_of(env)], env)))
    with pytest.raises(ValueError, match="state= cannot move"):
        copier((env, StateFunction("state", holding(outside), env)))[1]()


def test_a_constant_measurement_needs_no_tie(copier):
    env = Arm()
    ambient = 20.0
    _, read = copier((env, StateFunction("measured", lambda _: {"ambient": np.float64(ambient)}, env)))
    assert read() == {"ambient": 20.0}
