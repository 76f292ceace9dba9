"""Horizons and substeps that the nominal point alone would get wrong."""

import numpy as np
import pytest
from support import lag, pendulum, tank

import rg_gym


def cart(reach, **changes):
    """It follows a speed of up to 2, and can brake at 0.2."""
    return tank(
        step=None,
        dynamics=lambda x, v: [x[1], np.clip(10 * (v[0] - x[1]), -0.2, 0.2)],
        limits={"level": (-reach, reach)},
        dt=0.1,
        nominal_state=[0.0, 0.0],
        reference_range=(-2.0, 2.0),
        **changes,
    )


def swing(frequency, error, damping):
    return pendulum(
        dynamics=lambda x, v, p: [x[1], p["w"] ** 2 * (v[0] - x[0]) - damping(p["w"]) * x[1]],
        outputs=lambda x, v, p: {"angle": x[0]},
        parameters={"w": frequency},
        uncertainty={"w": error},
        disturbance=None,
        horizon=None,
        dt=0.1,
    )


@pytest.mark.parametrize(("reach", "top_speed"), [(20.0, 2.0), (3.0, np.sqrt(0.2 * 6.0))])
def test_the_horizon_of_an_integrator_covers_braking_from_its_top_speed(reach, top_speed):
    assert cart(reach).horizon == pytest.approx(top_speed / 0.2 / 0.1, rel=0.1)


def test_a_cart_with_weak_brakes_stops_in_time():
    report = rg_gym.stress(cart(20.0), steps=12_000, progress=False)
    assert (report.violations, report.uncertified_steps) == (0, 0)
    assert report.worst_margins["level"] < 2


def test_a_horizon_that_ends_before_an_integrator_stops_is_warned_of():
    with pytest.warns(UserWarning, match="horizon=25 ends before"):
        rg_gym.ReferenceGovernor(cart(20.0, horizon=25), backend="numpy")


def test_the_horizon_covers_the_first_peak_at_the_slowest_value_of_a_parameter():
    plant = swing(4.0, rg_gym.Uniform(3.7), lambda w: 0.6 * w)
    first_peak = np.pi / (0.3 * np.sqrt(1 - 0.3**2))  # at a frequency of 0.3 and a damping ratio of 0.3
    assert plant.horizon * plant.dt > first_peak


def test_substeps_suit_the_fastest_value_of_a_parameter():
    plant = swing(3.0, rg_gym.Recorded([[0.0], [17.0]]), lambda w: 1.0)
    assert 20.0 * plant.dt / plant.substeps <= 0.5  # radians in a substep


@pytest.mark.filterwarnings("error")
def test_a_plant_settles_on_reaching_its_dead_zone():
    plant = lag(step=lambda x, v: [x[0] + 0.1 * (v[0] - x[0] - np.clip(v[0] - x[0], -0.1, 0.1))], horizon=None)
    assert plant.horizon == pytest.approx(np.log(0.02) / np.log(0.9), rel=0.2)


def test_a_tank_that_starts_nearly_empty_has_room_further_up(recwarn):
    rg_gym.ReferenceGovernor(tank(nominal_state=[0.001], disturbance=rg_gym.Uniform([0.001])), backend="numpy")
    assert not recwarn.list
    with pytest.warns(UserWarning, match="noise takes the whole margin"):
        rg_gym.ReferenceGovernor(tank(disturbance=rg_gym.Uniform([0.1])), backend="numpy")
