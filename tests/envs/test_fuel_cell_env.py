import warnings

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, NOISE, X0, lag, plain, python, trace

import rg_gym
from rg_gym import profiles
from rg_gym.envs import PlantEnv
from rg_gym.wrappers import GovernAction, HoldAction


def physical(**options):
    return gym.make(FUEL_CELL, **{"normalize": False, "disturbance": False, "profile": "paper"} | options)


def test_the_id_can_name_its_module():
    assert python(f"import gymnasium; print(gymnasium.make('rg_gym:{FUEL_CELL}').action_space.shape)") == "(1,)"


def test_a_step_is_the_published_one():
    env = physical()
    env.reset(options={"state": X0, "reference": 200.0})
    observation, reward, _, _, info = env.step([250.0])
    assert env.unwrapped.state == pytest.approx([208204.5373, 8540.446187, 223524.4342, -0.0153915427], rel=5e-9)
    assert observation == pytest.approx([*env.unwrapped.state, 250, 180, 180, 180, 180, 180])
    assert reward == pytest.approx(-(0.7**2))
    expected = {"reference": 250, "demand": 180, "oer": 1.6244935476, "surge": 0.6998606201, "choke": 0.6880203407}
    assert info == pytest.approx(expected | {"cost": 1.0, "diverged": False, "total_violations": 1})


def test_cost_counts_the_start_of_a_step_too():
    env = physical()
    env.reset(options={"reference": 200.0})
    info = env.step([210.7])[4]
    assert info["oer"] > 1.9 > 2 * 200 / 210.7
    assert info["cost"] == 1


def test_the_preview_and_the_end_of_the_profile():
    env = physical(profile=profiles.ramp(150, 250, 4.0))
    assert env.reset()[0][4:] == pytest.approx([150, 150, 156.25, 162.5, 175, 200])
    assert [result[3] for result in trace(env, [[150.0]] * 400)] == [False] * 399 + [True]


def test_reset_starts_at_the_nearest_admissible_steady_state():
    env = physical(profile="steps")
    assert env.reset()[1]["reference"] == pytest.approx(139.2, abs=0.05)
    assert env.unwrapped.state == pytest.approx(env.unwrapped.plant.steady_state(env.unwrapped.reference))


def test_the_noise_is_the_plants_and_the_same_with_and_without_the_governor():
    noises = []
    for env in (gym.make(FUEL_CELL), GovernAction(gym.make(FUEL_CELL), seed=0)):
        env.reset(seed=0, options={"reference": 200.0})
        base, rows = env.unwrapped, []
        for _ in range(600):
            before = base.state
            reference = env.step([0.5])[4]["reference"]
            rows.append(base.state - base.plant.step(before, reference))
        noises.append(np.array(rows))
    np.testing.assert_allclose(*noises, atol=1e-8)
    assert np.abs(noises[0]).max(axis=0) == pytest.approx(NOISE, rel=0.02, abs=1e-12)


def test_divergence_ends_the_episode_and_never_pays():
    env = gym.make(FUEL_CELL, profile=profiles.steps([300], 20))
    run = rg_gym.rollout(HoldAction(env, 50), lambda observation: [-np.sign(observation[4])], seed=0)
    assert run.diverged
    assert run.steps < 2000
    assert run.reward[-1] <= -4 * (2000 - run.steps)  # 4 is the worst of a step

    env.reset(seed=0)
    for reference in run.reference:
        observation, _, terminated, _, info = env.step([(reference - 200) / 100])
    assert (terminated, info["diverged"], info["cost"]) == (True, True, 1)
    assert observation in env.observation_space


@pytest.mark.parametrize("wrap", [lambda env: env, GovernAction])
def test_bad_input_changes_nothing(wrap):
    env, twin = (wrap(gym.make(FUEL_CELL, disable_env_checker=True)) for _ in range(2))
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    env.reset(seed=0), twin.reset(seed=0)
    for action in ([np.nan], np.array([np.inf]), [0.1, 0.2], [[0.1]], "a", None):
        with pytest.raises(ValueError, match="action must"):
            env.step(action)
    for options in ({"state": X0[:3]}, {"state": X0 * np.nan}, {"reference": 0.5}, {"stat": X0}):
        with pytest.raises(ValueError, match=r"state|reference"):
            env.reset(seed=1, options=options)
    with pytest.raises(ValueError, match="shape"):
        env.unwrapped.state = [1.0]
    assert trace(env, [[1.0]] * 300) == trace(twin, [[1.0]] * 300)
    assert plain(env.reset()) == plain(twin.reset())


@pytest.mark.parametrize(("wrap", "key"), [(lambda env: env, "reference"), (GovernAction, "desired")])
def test_actions_are_clipped_and_amperes_warn_once(wrap, key):
    env = wrap(gym.make(FUEL_CELL, disable_env_checker=True))
    env.reset(seed=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [env.step([action])[4][key] for action in (-3.0, 1.5, 250.0, 250.0)] == [100, 300, 300, 300]
    assert ["normalize=False" in str(warning.message) for warning in caught] == [True]


def test_a_demand_outside_the_range_is_reported(tmp_path):
    (tmp_path / "load.csv").write_text("time,current\n0,150\n1,400\n2,400\n")
    with pytest.warns(UserWarning, match="150.0 to 400.0, outside"):
        gym.make(FUEL_CELL, profile=tmp_path / "load.csv")


def test_an_output_cannot_take_an_info_key():
    with pytest.raises(ValueError, match="cannot be named 'cost'"):
        PlantEnv(lag(outputs=lambda x, v: {"cost": x[0]}, limits={"cost": (-1, 1)}))


@pytest.mark.parametrize(("hold", "frames"), [(1, 41), (10, 5)])
def test_a_recording_plays_in_real_time(tmp_path, hold, frames):
    moviepy = pytest.importorskip("moviepy")
    env = GovernAction(gym.make(FUEL_CELL, profile=profiles.steps([200], 0.4), render_mode="rgb_array"))
    with gym.wrappers.RecordVideo(HoldAction(env, hold), str(tmp_path), lambda episode: True) as recorder:
        rg_gym.rollout(recorder)
    (path,) = tmp_path.glob("*.mp4")
    with moviepy.VideoFileClip(path) as clip:
        assert (clip.fps, clip.duration) == pytest.approx((100 / hold, frames * hold / 100))


def test_human_mode_opens_and_closes_a_figure():
    import matplotlib.pyplot as plt

    before = plt.get_fignums()
    with gym.make(FUEL_CELL, render_mode="human") as env:
        env.reset(seed=0)
        env.step([0.0])
        assert len(plt.gcf().axes) == 3
        assert env.render() is None
    assert plt.get_fignums() == before
