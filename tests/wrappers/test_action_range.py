"""Someone else's env, whose action box maps linearly onto the plant's reference."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag, random_actions

from rg_gym.wrappers import GovernAction, vector

PLANT = lag(epsilon=0.0)


class Scaled(gym.Env):
    """x' = (x + v) / 2, where the ends of the box stand for v = -2 and v = 6."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, low=-1.0, high=1.0, dtype=np.float32):
        self.action_space = gym.spaces.Box(low, high, (1,), dtype)
        self.low = low
        self.width = high - low

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        assert action in self.action_space
        v = -2 + 8 * (float(action[0]) - self.low) / self.width
        self.x = (self.x + v) / 2
        return self.x, 0.0, False, False, {"v": v}


def governed(env, **options):
    return GovernAction(env, plant=PLANT, state=lambda env: env.unwrapped.x, **{"action_range": (-2, 6)} | options)


@pytest.mark.parametrize("box", [(-1.0, 1.0, np.float32), (0.0, 10.0, np.float64), (-1.0, 1.0, np.float16)])
def test_the_env_rests_just_inside_its_limit(box):
    env = governed(Scaled(*box))
    env.reset(seed=0)
    for end, limit in ((env.action_space.high, 1.0), (env.action_space.low, -1.0)):
        for _ in range(40):
            x, *_, info = env.step(end)
            assert abs(x[0]) <= 1 and abs(info["v"]) <= 1
        assert info["v"] == pytest.approx(limit, abs=0.01)
        assert info["desired"] == pytest.approx(2 * limit, abs=0.01)  # the plant's own range ends there


def test_a_safe_action_arrives_unchanged():
    env = governed(Scaled())
    env.reset(seed=0)
    info = env.step(np.array([-0.375], np.float32))[4]
    assert (info["v"], info["desired"], info["intervened"]) == (0.5, 0.5, False)


def test_a_batch_equals_single_envs():
    singles = gym.vector.SyncVectorEnv([lambda: governed(Scaled(), penalty=1.0)] * 3)
    batch = vector.GovernAction(
        gym.vector.SyncVectorEnv([Scaled] * 3),
        plant=PLANT,
        state=lambda envs: envs.get_attr("x"),
        action_range=(-2, 6),
        penalty=1.0,
    )
    singles.reset(seed=0), batch.reset(seed=0)
    for actions in random_actions(batch.action_space, 30):
        for ours, theirs in zip(batch.step(actions)[:2], singles.step(actions)[:2], strict=True):
            assert (ours == theirs).all()


def test_it_lets_gymnasiums_rescaling_stand_inside():
    rescale = functools.partial(gym.wrappers.RescaleAction, min_action=np.float32(0), max_action=np.float32(1))
    with pytest.raises(ValueError, match="RescaleAction is inside"):
        governed(rescale(Scaled()), action_range=None)
    env = governed(rescale(Scaled()))
    env.reset(seed=0)
    assert 0.99 < max(env.step([1.0])[0][0] for _ in range(40)) <= 1


@pytest.mark.parametrize("action_range", [(6, -2), (0, np.inf), 3.0, ([0, 1], [2, 3]), (0, 1, 2), (5, 6)])
def test_a_bad_range_is_refused(action_range):
    with pytest.raises(ValueError, match="action_range"):
        governed(Scaled(), action_range=action_range)


def test_a_forgotten_range_is_pointed_out():
    with pytest.warns(UserWarning, match="look scaled.*action_range") as caught:
        governed(Scaled(), action_range=None)
    assert caught[0].filename == __file__


def test_our_envs_know_their_own_range():
    with pytest.raises(ValueError, match="Leave it out"):
        GovernAction(gym.make(FUEL_CELL), action_range=(0, 1))


class Collector(gym.Wrapper):
    def step(self, action):
        assert action in self.action_space
        return self.env.step(action)


class BatchCollector(gym.vector.VectorWrapper):
    def step(self, actions):
        assert actions in self.action_space
        return self.env.step(actions)


@pytest.mark.parametrize("normalize", [True, False])
def test_every_action_passed_inward_lies_in_the_space(normalize):
    single = GovernAction(Collector(gym.make(FUEL_CELL, normalize=normalize)))
    batch = vector.GovernAction(BatchCollector(gym.make_vec(FUEL_CELL, 2, normalize=normalize)))
    for env in (single, batch):
        env.reset(seed=0)
        for action in 1.5 * random_actions(env.action_space, 50).astype(float):
            assert not np.any(env.step(action)[4]["cost"])
