"""Setting a public attribute takes effect or raises."""

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL

from rg_gym.wrappers import GovernAction, HoldAction, vector


def single(penalty=0.0):
    return HoldAction(GovernAction(gym.make(FUEL_CELL), penalty=penalty), 2)


def batch(penalty=0.0):
    return vector.HoldAction(vector.GovernAction(gym.make_vec(FUEL_CELL, 2), penalty=penalty), 2)


def reward(env):
    env.reset(seed=0, options={"reference": 150.0})
    return np.asarray(env.step(np.ones(env.action_space.shape))[1]).tolist()


def test_a_new_penalty_counts_from_the_next_step_and_reaches_the_spec():
    env, envs = single(), batch()
    assert env.spec is not None
    env.set_wrapper_attr("penalty", 10.0)
    envs.env.penalty = [10.0, 0.0]
    assert reward(env) == reward(single(10.0)) == reward(gym.make(env.spec)) < reward(single()) - 10
    assert reward(envs) == reward(gym.make_vec(envs.spec)) == [reward(batch(10.0))[0], reward(batch())[1]]


@pytest.mark.parametrize("penalty", [-1.0, np.nan, "1", [1.0, 2.0, 3.0]])
def test_a_bad_penalty_leaves_the_old_one(penalty):
    for env in (single(2.0).env, batch(2.0).env):
        with pytest.raises(ValueError, match="penalty"):
            env.penalty = penalty
        assert env.penalty == 2


@pytest.mark.parametrize("name", ["profile", "normalize", "plant", "reward", "randomize", "measured", "parameters"])
def test_an_argument_cannot_be_set_later(name):
    env, envs = single(), batch()
    for owner in (env, env.env, env.unwrapped, envs, envs.env, envs.unwrapped):
        with pytest.raises(AttributeError, match=name):
            setattr(owner, name, None)
    with pytest.raises(AttributeError, match=name):
        env.set_wrapper_attr(name, None)


@pytest.mark.parametrize("name", ["n_scenarios", "horizon", "governor", "steps"])
def test_a_setting_cannot_be_set_later(name):
    env = single()
    for change in (lambda: env.set_wrapper_attr(name, 3), lambda: setattr(batch(), name, 3)):
        with pytest.raises(AttributeError, match=name):
            change()
    # Under a wrapper of someone else's too, which would otherwise store the value.
    with pytest.raises(AttributeError, match=name):
        gym.wrappers.RecordEpisodeStatistics(env).set_wrapper_attr(name, 3)


def test_a_penalty_needs_a_governor():
    with pytest.raises(AttributeError, match="penalty"):
        gym.make(FUEL_CELL).set_wrapper_attr("penalty", 1.0)


def test_the_state_can_be_set_through_the_wrappers():
    env = single()
    env.reset(seed=0)
    state = env.unwrapped.plant.steady_state(250.0)
    env.set_wrapper_attr("state", state)
    env.set_wrapper_attr("reference", 250.0)
    assert (env.unwrapped.state == state).all()
    assert not env.step([0.5])[4]["intervened"]


def test_a_render_mode_set_later_draws():
    env = single()
    env.reset(seed=0)
    env.unwrapped.render_mode = "rgb_array"
    assert env.render().shape == (480, 800, 3)
