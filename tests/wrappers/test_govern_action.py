import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag, pendulum, random_actions, trace

import rg_gym
from rg_gym.envs import PlantEnv
from rg_gym.wrappers import GovernAction, HoldAction
from rg_gym.wrappers.govern_action import last_step_of


def started(env, reference=200.0):
    env.reset(seed=0, options={"reference": reference})
    return env


@pytest.mark.slow
def test_no_hostile_policy_breaks_a_limit():
    ours, paper = (
        rg_gym.stress(rg_gym.plants.fuel_cell(), 12_000, progress=False, **settings)
        for settings in ({}, {"preset": "paper", "n_scenarios": 64, "horizon": 64})
    )
    assert ours.violations == 0 < paper.violations
    assert ours.command_error <= paper.command_error


def test_info_and_penalty():
    env = started(GovernAction(gym.make(FUEL_CELL, profile="paper"), penalty=2.0))
    assert isinstance(env, gym.ActionWrapper)
    _, reward, _, _, info = env.step([1.0])
    applied = info["reference"]
    assert applied == pytest.approx(200 + 100 * info["kappa"])
    assert 209 < applied < 200 * 2 / 1.9
    assert (info["desired"], info["intervened"], info["feasible"], info["recovered"]) == (300, True, True, False)
    assert reward == pytest.approx(-(((applied - 180) / 100) ** 2) - 2 * ((300 - applied) / 100) ** 2)

    info = env.step([0.05])[4]
    assert (info["reference"], info["kappa"], info["intervened"]) == (205, 1, False)
    assert (info["total_decisions"], info["total_interventions"]) == (2, 1)


def test_asking_for_the_action_changes_nothing():
    env = started(GovernAction(gym.make(FUEL_CELL, normalize=False), vertex_steps=0, refinements=3))
    assert env.action([100.0]) == env.action([100.0]) == env.step([100.0])[4]["reference"]


@pytest.mark.parametrize(("settings", "recovered"), [({}, True), ({"preset": "paper", "n_scenarios": 8}, False)])
def test_an_infeasible_step_says_so_and_never_passes_the_raw_action(settings, recovered):
    env = started(GovernAction(gym.make(FUEL_CELL), **settings))
    env.unwrapped.reference = 230.0
    info = env.step([1.0])[4]
    assert (info["feasible"], info["recovered"], info["intervened"]) == (False, recovered, True)
    assert info["reference"] <= 230
    assert info["cost"] == (not recovered)


def test_the_governor_never_sees_the_plants_noise():
    """If its one scenario were the noise to come, it would never be wrong."""
    plant = lag(step=lambda x, v: [v[0]], disturbance=rg_gym.Uniform([0.5]), horizon=1)
    env, costs = GovernAction(PlantEnv(plant), n_scenarios=1, vertex_steps=0, reserve=0), []
    for seed in range(200):
        env.reset(seed=seed, options={"reference": 0.0})
        costs.append(env.step([1.0])[4]["cost"])
    assert 0.25 < np.mean(costs) < 0.45  # the mean of min(u, 0.45), for u uniform in 0 to 1, is 0.35


def test_an_action_wrapper_outside_works():
    env = started(gym.wrappers.RescaleAction(GovernAction(gym.make(FUEL_CELL)), np.float32(0), np.float32(10)))
    info = env.step(np.array([10], np.float32))[4]
    assert (info["desired"], info["cost"]) == (300, 0)


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (gym.wrappers.ClipAction, "ClipAction"),
        (lambda env: gym.wrappers.TransformAction(env, np.negative, None), "TransformAction"),
        (lambda env: gym.Wrapper(HoldAction(env, 2)), "HoldAction"),
        (gym.wrappers.Autoreset, "Autoreset"),
        (GovernAction, "only once"),
    ],
)
def test_an_action_wrapper_inside_is_refused_by_name(wrap, name):
    with pytest.raises(ValueError, match=name):
        GovernAction(wrap(gym.make(FUEL_CELL)))


def test_an_undeclared_change_inside_is_caught_at_the_first_step():
    class Doubling(gym.Wrapper):
        def step(self, action):
            return self.env.step(2 * action)

    with pytest.raises(RuntimeError, match="Doubling"):
        started(GovernAction(Doubling(gym.make(FUEL_CELL)))).step([0.01])


def test_a_hold_loses_no_violation():
    held, single = started(HoldAction(gym.make(FUEL_CELL), 50)), started(gym.make(FUEL_CELL))
    steps = trace(single, [[0.15]] * 50)
    _, reward, _, _, info = held.step([0.15])
    assert steps[-1][4]["cost"] == 0 < info["cost"] == sum(step[4]["cost"] for step in steps)
    assert reward == pytest.approx(sum(step[1] for step in steps))


def test_a_parameter_ten_per_cent_off():
    def violations(model):
        env = started(GovernAction(PlantEnv(real), plant=model), 0.0)
        return sum(step[4]["cost"] for step in trace(env, np.tile([1.0, -1.0], 10).repeat(100)[:, None]))

    def spring(gain, **options):
        functions = {"step": lambda x, v, p: [0.5 * x[0] + 0.5 * p["gain"] * v[0]]}
        return lag(**functions, outputs=lambda x, v, p: {"level": x[0]}, parameters={"gain": gain}, **options)

    real = spring(1.1)
    assert violations(spring(1.0)) > 0 == violations(spring(1.0, uncertainty={"gain": rg_gym.Uniform(0.1)}))


def test_someone_elses_env_gets_exactly_the_certified_value():
    from examples.foreign_env import PLANT, make_env, state_of

    env = GovernAction(make_env(), plant=PLANT, state=state_of)
    env.reset(seed=0)
    for action in random_actions(env.action_space, 50):
        governed = env.action(action)
        assert governed in env.action_space
        info = env.step(action)[4]
        assert info["feasible"] or info["recovered"]
        assert last_step_of(env).reference.item() == governed.item()


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        ("Pendulum-v1", {}, "plant=.*state="),
        ("Pendulum-v1", {"plant": pendulum(), "state": [0, 0]}, "state must be a function"),
        ("CartPole-v1", {"plant": pendulum(), "state": print}, "Box of 1"),
        (
            FUEL_CELL,
            {"plant": lag(nominal_reference=200, reference_range=(100, 300), limits={"level": (0, 400)})},
            "dt",
        ),
        (FUEL_CELL, {"penalty": -1}, "penalty must be"),
        (FUEL_CELL, {"plant": pendulum()}, "reference range"),
    ],
)
def test_bad_arguments(env_id, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GovernAction(gym.make(env_id), **arguments)
