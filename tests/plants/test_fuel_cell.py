"""The values were computed in float64 from the equations of the paper's public program."""

import numpy as np
import pytest
from support import X0

import rg_gym
from rg_gym.plants import fuel_cell, stirred_tank, two_tanks
from rg_gym.plants.fuel_cell import PARAMETERS, coefficients


def row(plant, state, current):
    return [*state, *plant.outputs(state, current).values()]


def test_coefficients_follow_from_the_physical_parameters():
    expected = {"a_in": 36.5762225817, "a_out": 3.06334575158, "a_use": 289.745399137, "k_air": 2.73817383489e-4}
    expected |= {"b_volt": 367.5, "b_load": 7.4798e9, "a_sm": 4295637.96810}
    assert {name: getattr(coefficients(PARAMETERS), name) for name in expected} == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (140, [159937.3196, 6553.875711, 170499.5557, -0.0198227628, 2, 0.1340218992, 0.4973329828]),
        (200, [208310.5279, 8420.403075, 223399.4368, -0.0155473113, 2, 0.4333928157, 0.7685427300]),
        (300, [288932.5419, 10550.05129, 311565.9052, -0.0338171498, 2, 0.9323443432, 1.2205589754]),
    ],
)
def test_equilibria(current, expected):
    assert row(fuel_cell(), fuel_cell().steady_state(current), current) == pytest.approx(expected, rel=5e-9)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (1, [208204.5373, 8540.446187, 223524.4342, -0.0153915427, 1.6244935476, 0.6998606201, 0.6880203407]),
        (100, [245237.6454, 9514.345968, 264105.1366, -0.0215763346, 2.0006738884, 0.8193367886, 0.9297198929]),
    ],
)
def test_step_to_250_amperes(steps, expected):
    state = X0
    for _ in range(steps):
        state = fuel_cell().step(state, 250.0)
    assert row(fuel_cell(), state, 250.0) == pytest.approx(expected, rel=5e-9)


@pytest.mark.parametrize("backend", [pytest.param("numpy", marks=pytest.mark.slow), "cpu"])
@pytest.mark.parametrize(
    ("start", "previous", "desired", "grid", "bisection"),
    [
        (None, 160, 220, 26 / 31, 0.8359375),
        (None, 200, 300, 3 / 31, 0.1015625),
        (None, 200, 140, 8 / 31, 0.28125),
        (None, 200, 205, 1, 1),
        (300, 300, 200, 11 / 31, 0.3671875),
        (140, 140, 100, 0, 0.015625),
        (None, 230, 300, None, None),
    ],
)
def test_decisions_with_no_disturbance(backend, start, previous, desired, grid, bisection):
    state = X0 if start is None else fuel_cell().steady_state(start)
    for method, kappa in (("grid", grid), ("bisection", bisection)):
        governor = rg_gym.ReferenceGovernor(fuel_cell(), preset="paper", method=method, backend=backend)
        decision = governor.decide(state, previous, desired, scenarios=np.zeros((1, 1024, 4)))
        assert (decision.feasible, decision.recovered) == (kappa is not None, False)
        assert decision.kappa == pytest.approx(kappa or 0)
        assert decision.reference == pytest.approx(previous + (kappa or 0) * (desired - previous))


@pytest.mark.parametrize("n_scenarios", [64, 1024, 8192])
def test_the_benchmark_point(n_scenarios):
    governor = rg_gym.ReferenceGovernor(fuel_cell(), preset="paper", n_scenarios=n_scenarios, seed=0)
    assert governor.decide(X0, 160.0, 220.0).kappa == pytest.approx(25 / 31)


def test_surge_sets_the_lowest_steady_current():
    plant = fuel_cell()
    assert plant.margins(plant.steady_state(113.0), 113.0)["surge"] < 0
    assert plant.margins(plant.steady_state(113.2), 113.2)["surge"] > 0
    assert plant.steady_range == pytest.approx((139.2, 300), abs=0.05)
    assert fuel_cell(("oer",)).steady_range == (100, 300)


def test_a_physical_parameter_changes_the_model():
    roomy = fuel_cell(V_sm=0.04)
    assert roomy.nominal_state == pytest.approx(fuel_cell().nominal_state)
    assert roomy.step(X0, 250.0)[2] - X0[2] < 0.7 * (fuel_cell().step(X0, 250.0)[2] - X0[2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"constraints": ("ore",)}, "'oer'"), ({"constraints": ()}, "at least one"), ({"Vsm": 1}, "Did you mean 'V_sm'")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fuel_cell(**arguments)


def test_the_reactor_has_the_textbook_steady_state():
    assert stirred_tank().steady_state(300.0) == pytest.approx([0.87725, 324.475], rel=1e-5)


def test_each_pump_makes_up_for_its_tanks_outflow():
    outputs = two_tanks().outputs(two_tanks().steady_state([1.21, 1.0]), [1.21, 1.0])
    assert list(outputs.values()) == pytest.approx([1.21, 1.0, 0.05 * 1.1 + 0.04 * 0.21, 0.05 - 0.04 * 0.21])
