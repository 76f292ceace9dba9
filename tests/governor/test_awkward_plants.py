"""Plants on which a governor that suits the fuel cell can break limits or stall."""

import numpy as np
import pytest
from support import lag

import rg_gym
from rg_gym import Plant, ReferenceGovernor, Uniform, profiles
from rg_gym.envs import PlantEnv
from rg_gym.wrappers import GovernAction


def follow(plant, demands, hold, seed=0, **settings):
    env = GovernAction(PlantEnv(plant, profiles.steps(demands, hold)), **settings)
    return rg_gym.rollout(env, seed=seed)


@pytest.mark.parametrize("seed", range(3))
def test_an_aircraft_that_first_responds_the_wrong_way(seed):
    a, c = [[-0.313, 1.134, 0.232], [-1.39, -0.926, -2.03], [0, 0, -20]], [[1, 0, 0], [0, 0, -20]]
    options = {"dt": 0.02, "reference_range": (-0.4, 0.4), "disturbance": Uniform([1e-4, 1e-4, 0])}
    plant = Plant.linear(a, [0, 0, 20], c, [0, 20], limits={"alpha": (-0.2, 0.25), "rate": (-1, 1)}, **options)
    assert follow(plant, [0.2, -0.16, 0.16, -0.2, 0.16, -0.4, 0.4, -0.4], 4, seed).violations == 0


def servo(gain, dt):
    return Plant(
        dynamics=lambda x, v: [x[1], np.clip(gain**2 * (v[0] - x[0]) - 2 * gain * x[1], -1, 1)],
        outputs=lambda x, v: {"position": x[0]},
        limits={"position": (-1, 1)},
        dt=dt,
        nominal_state=[0, 0],
        nominal_reference=0,
        reference_range=(-1, 1),
    )


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_horizon_allows_for_saturation(calibrated):
    plant = servo(20, 0.01)
    run = follow(plant, [-0.9, 0.9, -0.9], [1, 15, 15], **(rg_gym.calibrate(plant) if calibrated else {}))
    assert run.violations == 0
    assert run.reference[-1] == pytest.approx(-0.9)


def test_a_tight_saturation_loses_no_steady_state():
    assert servo(200, 0.001).steady_range == pytest.approx((-0.95, 0.95))


def test_corners_last_as_long_as_a_delay():
    plant = lag(
        step=lambda x, v: [0.8 * x[0] + 0.2 * x[1], *x[2:], v[0] + 0.5 * (v[0] - x[0])],
        nominal_state=np.zeros(11),
        disturbance=Uniform([0.02] + [0] * 10),
        horizon=None,
    )
    assert ReferenceGovernor(plant).settings.vertex_steps == 11
    assert follow(plant, [2, -2] * 25, 100).violations == 0


def test_steps_far_finer_than_the_refined_grid():
    limits = {"position": (-100, 100), "rate": (-0.1, 0.1)}
    plant = Plant.linear([[-1]], [1], [[1], [-1]], [0, 1], limits=limits, dt=0.1, reference_range=(-100, 100))
    run = follow(plant, [-50, 90], [0.1, 100])
    assert run.violations == 0
    assert 5 < run.state[-1, 0] + 50 <= 10  # each step is at least half of what the rate limit allows
    assert (
        ReferenceGovernor(rg_gym.plants.fuel_cell()).decide(rg_gym.plants.fuel_cell().nominal_state, 200, 1e5).reference
        > 204
    )


def test_an_infinite_slope_at_the_guess_is_no_steady_state():
    plant = lag(step=None, dynamics=lambda x, v: [v[0] - np.sqrt(x[0])], dt=0.1, nominal_reference=0.5)
    assert plant.nominal_state == pytest.approx([0.25])


def test_a_bias_in_the_noise_counts_once_in_calibration():
    plant = lag(disturbance=rg_gym.Recorded([0.09, 0.1, 0.11]))
    assert rg_gym.calibrate(plant)["epsilon"] == pytest.approx(0.2 + 6 * 0.0094, abs=0.03)
