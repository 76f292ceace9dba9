"""Predictions against an independent solver of the same equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import lag, pendulum

from rg_gym.plants import fuel_cell, stirred_tank, two_tanks


def ringing(x, v):
    return [x[1], 400 * (v[0] - x[0]) - 0.8 * x[1]]


def hardening(x, v):
    """Slow at the nominal point, and fast only far from it."""
    return [x[1], 400 * v[0] - x[0] - 2000 * x[0] ** 3 - x[1]]


def stiff_far_out(x, v):
    return [(1 + 40 * v[0] ** 2) * (v[0] - x[0])]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dynamics", "reference"), [(ringing, 0.3), (hardening, 0.2)])
def test_the_chosen_substeps_follow_the_true_transient(dynamics, reference):
    plant, state, angles = pendulum(dynamics=dynamics, dt=0.1, horizon=None, disturbance=None), np.zeros(2), []
    for _ in range(30):
        angles.append(state[0])
        state = plant.step(state, reference)
    times = 0.1 * np.arange(30)
    exact = solve_ivp(lambda _, x: dynamics(x, [reference]), (0, 3), [0, 0], t_eval=times, rtol=1e-10, atol=1e-12)
    assert plant.substeps > 1
    assert angles == pytest.approx(exact.y[0], abs=0.01 * 0.6)


@pytest.mark.parametrize("dynamics", [ringing, hardening])
def test_given_substeps_that_are_too_coarse_are_named(dynamics):
    with pytest.warns(UserWarning, match="substeps=1"):
        pendulum(dynamics=dynamics, dt=0.1, substeps=1)


def test_no_part_of_the_range_is_lost_in_silence():
    arguments = {"step": None, "dynamics": stiff_far_out, "dt": 0.2}
    assert lag(**arguments).steady_range == pytest.approx((-0.95, 0.95))
    with pytest.warns(UserWarning, match="substeps=1 is unstable in part of the reference range"):
        lag(**arguments, substeps=1)


def test_when_even_the_most_substeps_are_too_few():
    with pytest.raises(ValueError, match=r"substeps=64.*lower dt"):
        pendulum(dynamics=lambda x, v: [x[1], 1e8 * (v[0] - x[0]) - x[1]], dt=1.0)


def test_an_accurate_step_is_left_alone():
    assert [plant().substeps for plant in (pendulum, fuel_cell, stirred_tank, two_tanks)] == [1, 1, 1, 1]
