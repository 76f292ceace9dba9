"""Predictions against an independent solver of the same equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm
from support import lag, pendulum

from rg_gym import Uniform
from rg_gym.plants import fuel_cell, stirred_tank, two_tanks


def ringing(x, v):
    return [x[1], 400 * (v[0] - np.sin(x[0])) - 0.8 * x[1]]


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
        pendulum(dynamics=lambda x, v: [x[1], 1e8 * (v[0] - np.sin(x[0])) - x[1]], dt=1.0)


def test_an_accurate_step_is_left_alone():
    assert [plant().substeps for plant in (pendulum, fuel_cell, stirred_tank, two_tanks)] == [1, 1, 1, 1]


@pytest.mark.filterwarnings("ignore:The limits are only checked")
@pytest.mark.parametrize("seed", range(4))
def test_dynamics_that_are_linear_in_the_state_are_stepped_exactly(seed):
    """However stiff they are, whatever their units, and however the reference enters."""
    rng = np.random.default_rng(seed)
    modes = rng.normal(size=(4, 4))
    a = modes @ block_diag([[-0.05, 30], [-30, -0.05]], -1e4, -0.5) @ np.linalg.inv(modes)
    b = rng.normal(size=4)
    units = 10.0 ** rng.integers(-5, 6, 4)
    plant = pendulum(
        dynamics=lambda x, v: units * (a @ (x / units) + b * np.tanh(v[0])),
        outputs=lambda x, v: {"angle": x[0] / units[0]},
        nominal_state=np.zeros(4),
        disturbance=None,
    )
    state = rng.normal(size=4)
    exact = expm(np.vstack([np.column_stack([a, b]), np.zeros(5)]) * plant.dt)[:4] @ [*state, np.tanh(0.5)]
    assert plant.substeps == 1
    assert plant.step(units * state, 0.5) / units == pytest.approx(exact, abs=1e-8)


def test_a_switch_is_not_taken_for_linear():
    plant = pendulum(dynamics=lambda x, v: [x[1], v[0] - x[0] - x[1] - np.where(x[0] > 0.3, 0.1, 0.0)])
    assert plant._model.is_integrated


def worst_height(plant, kick):
    """The most that kicks of this size to the last state can add to the sum of the first two."""
    state = np.array([0.0, 0.0, kick])
    heights = []
    for _ in range(300):
        heights.append(state[0] + state[1])
        state = plant.step(state, 0.0)
    return np.abs(heights).sum()


def test_the_substeps_get_a_mode_right_that_only_the_noise_excites():
    def springy(**changes):
        return pendulum(
            dynamics=lambda x, v: [np.tanh(v[0] - x[0]), x[2], -300 * x[1] - 0.8 * x[2]],
            outputs=lambda x, v: {"angle": x[0] + x[1]},
            nominal_state=np.zeros(3),
            dt=0.1,
            disturbance=Uniform([0, 0, 0.2]),
            **changes,
        )

    assert worst_height(springy(), 0.2) == pytest.approx(worst_height(springy(substeps=40), 0.2), abs=0.002)
    with pytest.warns(UserWarning, match="substeps=1 is too coarse"):
        springy(substeps=1)


def test_the_substeps_get_a_faint_mode_right_that_commands_can_pump():
    with pytest.warns(UserWarning, match="substeps=1 is too coarse"):
        pendulum(
            dynamics=lambda x, v: [0.3 * np.tanh(v[0] - x[0]), x[2], 170 * (0.002 * v[0] - x[1]) - 0.05 * x[2]],
            outputs=lambda x, v: {"angle": x[0] + x[1]},
            nominal_state=np.zeros(3),
            dt=0.1,
            disturbance=None,
            substeps=1,
        )


def test_a_diode_into_a_capacitor_is_not_refused_for_a_swing():
    def clamp(x, v):
        return [((v[0] - x[0]) / 100 - 1e-12 * np.expm1(x[0] / 0.026)) / 1e-7]

    options = {"nominal_state": [0.6], "nominal_reference": 2.0, "reference_range": (0, 5), "dt": 1e-3}
    with pytest.warns(UserWarning, match="implicit method .* part of the reference range"):
        plant = lag(step=None, dynamics=clamp, **options)
    exact = solve_ivp(lambda _, x: clamp(x, [2.5]), (0, 1e-3), plant.nominal_state, method="Radau", rtol=1e-9)
    assert plant.step(plant.nominal_state, 2.5) == pytest.approx(exact.y[:, -1], abs=1e-5)
