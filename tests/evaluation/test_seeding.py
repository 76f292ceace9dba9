"""One seed gives one report, and the caller's generators stay as they were."""

import functools
import pickle
import random
import sys
import threading
import types

import gymnasium as gym
import joblib
import numpy as np
import pytest
from support import FUEL_CELL

import rg_gym
from rg_gym.wrappers import GovernAction

SPACE = gym.spaces.Box(-1, 1, (1,))


def make_env():
    return GovernAction(gym.make(FUEL_CELL, max_episode_steps=10))


class Agent:
    def __init__(self):
        self.noise = {"source": np.random.RandomState(3)}
        self.calls = 0

    def predict(self, observation):
        self.calls += 1
        return self.noise["source"].uniform(-1, 1, 1)


class Slotted:
    __slots__ = ("generator", "unset")

    def __init__(self):
        self.generator = np.random.default_rng()

    def __call__(self, _):
        return self.generator.uniform(-1, 1, 1)


SLOTTED = Slotted()


def from_a_global_with_slots(observation):
    return SLOTTED(observation)


def from_far_down_a_list():
    items = [*range(1000), np.random.default_rng()]
    return lambda _: items[-1].uniform(-1, 1, 1)


def from_generator(generator, observation):
    return generator.uniform(-1, 1, 1)


def from_closure():
    space = gym.spaces.Box(-1, 1, (1,), seed=7)
    return lambda _: space.sample()


def from_torch():
    torch = pytest.importorskip("torch")
    return lambda _: (2 * torch.rand(1) - 1).numpy()


RANDOM_POLICIES = {
    "random": lambda: lambda _: [random.uniform(-1, 1)],
    "numpy": lambda: lambda _: np.random.uniform(-1, 1, 1),  # noqa: NPY002
    "torch": from_torch,
    "global space": lambda: lambda _: SPACE.sample(),
    "seeded space": from_closure,
    "partial": lambda: functools.partial(from_generator, np.random.default_rng()),
    "object": Agent,
    "slots": Slotted,
    "global with slots": lambda: from_a_global_with_slots,
    "long list": from_far_down_a_list,
    "predict": lambda: Agent().predict,
}


def evaluate(policy, **options):
    return rg_gym.evaluate(make_env, policy, **{"episodes": 3, "progress": False} | options)


def global_states():
    return pickle.dumps((random.getstate(), np.random.get_state(), SPACE.np_random))  # noqa: NPY002


@pytest.mark.parametrize("kind", RANDOM_POLICIES)
def test_a_random_policy_repeats_with_the_seed_and_differs_between_episodes(kind):
    policy = RANDOM_POLICIES[kind]()
    before = global_states()
    report = evaluate(policy)
    assert global_states() == before
    assert report == evaluate(policy)
    assert len({tuple(run.desired) for run in report.rollouts}) == 3
    assert evaluate(policy, seed=2, episodes=1).rollouts[0].desired.tolist() == report.rollouts[2].desired.tolist()


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "loky"])
def test_every_back_end_gives_the_same_report(backend):
    space = gym.spaces.Box(-0.3, 0.3, (1,))

    def policy(_):
        return space.sample() + random.uniform(-0.3, 0.3) + np.random.uniform(-0.3, 0.3)  # noqa: NPY002

    before = global_states()
    with joblib.parallel_config(backend=backend):
        report = evaluate(policy, n_jobs=2)
    assert global_states() == before
    assert report == evaluate(policy)


def test_another_thread_that_draws_meanwhile_disturbs_nothing_and_is_not_disturbed(monkeypatch):
    """As Dask's threads do."""
    monkeypatch.setitem(sys.modules, "distributed", sys.modules.get("distributed", types.ModuleType("distributed")))
    drawn = []

    def quiet(_):
        return [random.uniform(-1, 1)]

    def interrupted(observation):
        thread = threading.Thread(target=lambda: drawn.append(random.randrange(1000)))
        thread.start()
        thread.join()
        return quiet(observation)

    twin = random.Random()
    twin.setstate(random.getstate())
    first, second = (rg_gym.rollout(make_env(), policy, seed=0) for policy in (quiet, interrupted))
    assert first.desired.tolist() == second.desired.tolist()
    assert [*drawn, random.randrange(1000)] == [twin.randrange(1000) for _ in range(11)]


def test_without_dask_nothing_in_random_is_replaced(monkeypatch):
    monkeypatch.delitem(sys.modules, "distributed", raising=False)
    before = global_states()
    seen = []

    def watching(_):
        seen.extend(vars(random.random.__self__))
        return [random.random()]

    rg_gym.rollout(make_env(), watching, seed=0)
    assert set(seen) == set(vars(random.Random()))
    assert global_states() == before


def test_noise_that_the_users_env_adds_is_seeded_too():
    noise = np.random.default_rng(1)

    def noisy_env():
        return gym.wrappers.TransformObservation(make_env(), lambda seen: seen + noise.normal(), None)

    first, second = (rg_gym.evaluate(noisy_env, lambda seen: np.tanh(seen[:1]), 2, progress=False) for _ in range(2))
    assert first == second
    assert noise.normal() == np.random.default_rng(1).normal()


def test_the_policy_that_was_given_is_not_changed():
    agent = Agent()
    evaluate(agent)
    assert pickle.dumps(agent) == pickle.dumps(Agent())


def test_a_policy_that_does_not_pickle_runs_here_and_is_refused_for_workers():
    agent = Agent()
    agent.lock = threading.Lock()
    assert evaluate(agent) == evaluate(agent)
    assert agent.predict(None) == Agent().predict(None)
    with pytest.raises(ValueError, match="n_jobs=1"):
        evaluate(agent, n_jobs=2)


def test_a_policy_that_fails_leaves_the_generators_and_the_env_as_they_were():
    def failing(_):
        raise KeyError(random.random())

    env = gym.wrappers.RecordEpisodeStatistics(inner := make_env())
    before = global_states()
    with pytest.raises(KeyError):
        evaluate(failing)
    with pytest.raises(KeyError):
        rg_gym.rollout(env, failing, seed=0)
    assert global_states() == before
    assert env.env is inner


def test_the_seed_of_a_rollout_covers_the_global_generators():
    policy = RANDOM_POLICIES["numpy"]()
    before = global_states()
    first, again, other = (rg_gym.rollout(make_env(), policy, seed).desired.tolist() for seed in (1, 1, 2))
    assert first == again != other
    assert global_states() == before


def test_a_scripts_own_class_keeps_seeing_the_scripts_variables():
    script = {"__name__": "__main__", "gain": 0.1, "calls": []}
    exec("class Constant:\n    def __call__(self, _):\n        calls.append(1)\n        return [gain]", script)
    policy = script["Constant"]()
    assert evaluate(policy).rollouts[0].desired == pytest.approx(210)
    script["gain"] = 0.5
    assert evaluate(policy).rollouts[0].desired == pytest.approx(250)
    assert not script["calls"]
    assert policy(None) == [0.5]
