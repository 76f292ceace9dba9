"""A rollout's violations, margins and outputs are those of the env."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag

import rg_gym
from rg_gym import profiles, rollout
from rg_gym.envs import PlantEnv
from rg_gym.wrappers import GovernAction, HoldAction

RISING = profiles.steps([180, 250], 0.1)


def capped():
    """A lag whose level, read through an uncertain gain, must stay under a measured cap."""
    return lag(
        step=lambda x, v, p: [0.5 * x[0] + 0.5 * v[0]],
        outputs=lambda x, v, p: {"room": p["cap"] - p["gain"] * x[0]},
        limits={"room": (0.0, None)},
        parameters={"cap": 1.0, "gain": 1.0},
        measured={"cap": rg_gym.Measured(0.5, 1.5)},
    )


class Lag(gym.Env):
    """Someone else's env, with no end."""

    action_space = observation_space = gym.spaces.Box(-2, 2, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.zeros(1)
        self.levels = [0.0]
        return self.level, {}

    def step(self, action):
        self.level = 0.5 * self.level + 0.5 * action
        self.levels.append(self.level.item())
        return self.level, 1.0, False, False, {}


@pytest.mark.filterwarnings("ignore:.*faster than its declared rate")
def test_margins_follow_the_episodes_parameters_and_measured_signals():
    env = PlantEnv(capped(), profiles.steps([0.7], 8), measured={"cap": profiles.steps([1.5, 0.75], 4)})
    run = rollout(env, seed=0, options={"parameters": {"gain": 1.2}})
    caps = np.repeat([1.5, 0.75], 4)
    assert run.start_outputs["room"] == pytest.approx(caps - 1.2 * run.state[:-1, 0])
    assert run.cost.tolist() == (run.margins["room"] < 0).tolist()
    assert run.violations >= 4


def test_another_env_is_judged_with_its_measured_signals():
    def signals(env):
        return {"cap": 1.5 if len(env.unwrapped.levels) <= 4 else 0.5}

    inner = gym.wrappers.TimeLimit(Lag(), 8)
    env = GovernAction(inner, plant=capped(), state=lambda env: env.unwrapped.level, measured=signals)
    run = rollout(env, lambda _: [1.2], seed=0)
    levels = np.array(inner.unwrapped.levels)
    caps = np.repeat([1.5, 0.5], 4)
    assert run.state[:, 0].tolist() == levels.tolist()
    assert run.outputs["room"] == pytest.approx(caps - levels[1:])
    assert run.cost.tolist() == (np.maximum(levels[:-1], levels[1:]) > caps).tolist()
    assert run.violations > 0
    assert run.demand.tolist() == [1.2] * 8


def test_an_env_without_an_end_gets_a_warning(monkeypatch):
    monkeypatch.setattr("rg_gym.evaluation.run._SUSPICIOUSLY_LONG", 5)

    class Ending(Lag):
        def step(self, action):
            observation, reward, *_ = super().step(action)
            return observation, reward, len(self.levels) > 10, False, {}

    env = GovernAction(Ending(), plant=lag(), state=lambda env: env.unwrapped.level)
    with pytest.warns(UserWarning, match="no time limit"):
        assert rollout(env, lambda _: [0.5]).steps == 10


def test_an_env_that_resets_itself_gives_one_episode():
    plain = rollout(gym.make(FUEL_CELL, profile=RISING), lambda _: [0.5], seed=0)
    held = HoldAction(gym.wrappers.Autoreset(gym.make(FUEL_CELL, profile=RISING)), 7)
    run = rollout(held, lambda _: [0.5], seed=0)
    assert run.state.tolist() == plain.state.tolist()
    assert run.violations == plain.violations > 0


def test_a_long_episode_is_recorded_across_blocks():
    env = gym.make(FUEL_CELL, profile="paper")
    report = rg_gym.evaluate(lambda: env, lambda observation: [np.sign(observation[0])], 1, progress=False)
    (run,) = report.rollouts
    observation, _ = env.reset(seed=0)
    infos = []
    for _ in range(run.steps):
        observation, *_, info = env.step(np.sign(observation[:1]))
        infos.append(info)
    assert run.steps > 2000
    assert run.outputs["surge"].tolist() == [info["surge"] for info in infos]
    assert report.violations == infos[-1]["total_violations"] > 0
    assert report.worst_margins["oer"] == run.margins["oer"].min()


def test_wrappers_outside_do_not_notice_the_recording():
    class Schedule(gym.Wrapper):
        def step(self, action):
            self.env.penalty += 1.0
            self.specs = [wrapper.name for wrapper in self.spec.additional_wrappers]
            return self.env.step(action)

    def make_env():
        return Schedule(GovernAction(gym.make(FUEL_CELL, profile=RISING)))

    by_hand = make_env()
    by_hand.reset(seed=0)
    rewards = [by_hand.step([0.5])[1] for _ in range(20)]
    env = make_env()
    assert rollout(env, lambda _: [0.5], seed=0).reward.tolist() == rewards
    assert env.env.penalty == 20
    assert env.specs == by_hand.specs


def test_a_policy_may_look_ahead_in_a_copy_of_the_env():
    env = HoldAction(GovernAction(gym.make(FUEL_CELL, profile=RISING)), 5)

    def looking_ahead(_):
        copy.deepcopy(env).step([1.0])
        return [0.5]

    assert rollout(env, looking_ahead, seed=0).state.tolist() == rollout(env, lambda _: [0.5], seed=0).state.tolist()
