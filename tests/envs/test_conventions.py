"""What Gymnasium's envs and vector envs offer works on ours."""

import gc
import random
import sys
import weakref

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag, plain, random_actions, trace

from rg_gym import Uniform, profiles, rollout
from rg_gym.envs import FuelCellAirPathEnv, PlantEnv, PlantVectorEnv
from rg_gym.wrappers import GovernAction, HoldAction, vector


def test_reset_seeds_the_generator_of_a_batch():
    draws = []
    for seed in (3, 3, 4):
        envs = vector.GovernAction(gym.make_vec(FUEL_CELL, 2, disable_env_checker=True))
        envs.reset(seed=seed)
        draws.append(envs.np_random.random())
        assert envs.np_random_seed == seed
    assert draws[0] == draws[1] != draws[2]


def test_an_assigned_generator_decides_the_episodes():
    for make in (lambda: gym.make(FUEL_CELL), lambda: gym.make_vec(FUEL_CELL, 2)):
        starts = []
        for seed in (0, 0, 1):
            env = make()
            env.np_random = np.random.default_rng(seed)
            starts.append(plain(env.reset()))
        assert starts[0] == starts[1] != starts[2]


def test_render_and_step_need_a_reset():
    for env in (FuelCellAirPathEnv(render_mode="rgb_array"), gym.make_vec(FUEL_CELL, 2, render_mode="rgb_array")):
        with pytest.raises(gym.error.ResetNeeded, match=r"before render\(\)"):
            env.render()
        with pytest.raises(gym.error.ResetNeeded):
            env.step(env.action_space.sample())


def test_a_batch_renders_each_env_as_a_single_one_does():
    envs, env = gym.make_vec(FUEL_CELL, 2, render_mode="rgb_array"), gym.make(FUEL_CELL, render_mode="rgb_array")
    envs.reset(seed=0), env.reset(seed=1)
    trace(envs, [[[0.0], [0.5]]] * 5), trace(env, [[0.5]] * 5)
    assert (envs.render()[1] == env.render()).all()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_time_limits(make):
    env = make(FUEL_CELL, max_episode_steps=3)
    env.reset(seed=0)
    assert [np.any(step[3]) for step in trace(env, np.zeros((3, *env.action_space.shape)))] == [False, False, True]
    with pytest.warns(UserWarning, match="max_episode_steps=3000 is never reached.*2000 steps"):
        make(FUEL_CELL, max_episode_steps=3000)


def test_the_attributes_of_each_env():
    ours, theirs = (gym.make_vec(FUEL_CELL, 2, mode) for mode in ("vector_entry_point", "sync"))
    for envs in (ours, theirs):
        envs.reset(seed=0)
        envs.set_attr("reference", [150.0, 250.0])
    for name in ("state", "reference", "parameters", "render_mode"):
        assert plain(ours.get_attr(name)) == plain(theirs.get_attr(name))
    with pytest.raises(AttributeError, match="SyncVectorEnv"):
        ours.set_attr("colour", "red")


def test_a_batch_names_what_it_would_lose():
    class Bonus(FuelCellAirPathEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + 100, *rest

    class Preset(FuelCellAirPathEnv):
        def __init__(self):
            super().__init__(profile=profiles.steps([222.0], 1.0))

    patched = FuelCellAirPathEnv()
    patched.reset = print
    with pytest.raises(TypeError, match="`step` of the subclass Bonus"):
        PlantVectorEnv(Bonus(), 2)
    with pytest.raises(TypeError, match="`reset` that was set"):
        PlantVectorEnv(patched, 2)
    with pytest.raises(TypeError, match="no wrappers"):
        PlantVectorEnv(gym.make(FUEL_CELL), 2)
    assert PlantVectorEnv(Preset(), 2).reset()[1]["demand"].tolist() == [222, 222]


def lines_run(function):
    count = 0

    def note(frame, event, argument):
        nonlocal count
        count += 1
        return note

    before = sys.gettrace()
    sys.settrace(note)
    try:
        function()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize("interface", ["gymnasium", "sb3"])
def test_a_step_runs_no_more_python_for_more_envs(interface):
    counts = []
    for n_envs in (2, 64):
        if interface == "sb3":
            envs = pytest.importorskip("rg_gym.sb3").make_vec_env(FUEL_CELL, n_envs, hold=2, penalty=1.0, threads=1)
        else:
            envs = vector.HoldAction(vector.GovernAction(gym.make_vec(FUEL_CELL, n_envs), penalty=1.0, threads=1), 2)
        envs.reset()
        actions = np.ones((n_envs, 1), np.float32)
        envs.step(actions)
        counts.append(lines_run(lambda: envs.step(actions)))  # noqa: B023
    assert counts[0] == counts[1]


def test_nothing_of_the_callers_changes():
    options = {"reference": 200.0, "parameters": {"V_sm": 0.021}}
    batch_options = options | {"reset_mask": np.ones(2, bool)}
    before = plain([np.random.get_state(), random.getstate(), options, batch_options])  # noqa: NPY002
    template = FuelCellAirPathEnv()
    template.reset(seed=0)
    state = template.state

    env = HoldAction(GovernAction(gym.make(FUEL_CELL)), 2)
    env.reset(options=options)
    env.step([1.0])
    for inner in (PlantVectorEnv(template, 2), gym.make_vec(FUEL_CELL, 2, "sync")):
        envs = vector.HoldAction(vector.GovernAction(inner), 2)
        envs.reset(options=options)
        envs.reset(options=batch_options)
        trace(envs, random_actions(envs.action_space, 2))
    assert plain([np.random.get_state(), random.getstate(), options, batch_options]) == before  # noqa: NPY002
    assert (template.state == state).all()


def test_each_env_of_a_batch_has_its_own_generator_and_seed():
    results = []
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec(FUEL_CELL, 2, mode)
        envs.reset(seed=3)
        seeds = envs.get_attr("np_random_seed")
        envs.set_attr("np_random", [np.random.default_rng(seed) for seed in (7, 8)])
        results.append(plain([seeds, envs.get_attr("np_random_seed"), envs.reset()[0]]))
    assert results[0] == results[1]


def test_following_the_demand_gives_actions_of_the_space_and_loses_no_digits():
    class Strict(gym.Wrapper):
        def step(self, action):
            assert self.action_space.contains(action)
            return self.env.step(action)

    inner = Strict(gym.make(FUEL_CELL, max_episode_steps=6))
    run = rollout(Strict(HoldAction(Strict(GovernAction(inner)), 2)), seed=0)
    assert run.desired == pytest.approx(run.demand, rel=1e-14)


@pytest.mark.parametrize(("demands", "advice"), [([0.0, -200.0], "scale=-1"), ([-20.0, 200.0], "map_to=")])
def test_a_profile_out_of_range_gets_the_advice_that_fits(demands, advice):
    with pytest.warns(UserWarning, match=advice):
        gym.make(FUEL_CELL, profile=profiles.steps(demands, 1.0))


def test_a_dropped_plant_is_not_kept_for_its_undisturbed_twin():
    plant = lag(disturbance=Uniform([0.01]))
    first, second = (PlantEnv(plant, disturbance=False) for _ in range(2))
    assert first.plant is second.plant
    kept = [weakref.ref(plant), weakref.ref(first.plant)]
    del plant, first, second
    gc.collect()
    assert [each() for each in kept] == [None, None]
