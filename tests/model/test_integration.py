"""The implicit step, against SciPy's stiff integrator."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import program_of

import rg_gym
from rg_gym.definition.plant import analysis_of
from rg_gym.model.integration import Method, advance, amplification
from rg_gym.tracing.program import Dual, Program, differentiate, linearise
from rg_gym.tracing.symbols import symbols


def implicit_step(law, dt):
    point = symbols(law.n_inputs)
    return Program.record(point, advance(law, point, dt, Method.IMPLICIT))


def solved(dynamics, state, reference, dt):
    path = solve_ivp(lambda _, x: dynamics(x, [reference]), (0, dt), state, "LSODA", rtol=1e-10, atol=1e-12)
    return path.y[:, -1]


def test_the_traced_jacobian_is_the_numerical_one():
    def function(x):
        switched = np.where(x[0] > 0, np.sqrt(x[0]), x[1] ** 3)
        return [switched / x[2], np.clip(x[0] * x[1], -0.5, 0.5) + abs(x[2]), 2.0 ** x[1] * np.tanh(x[0] / 3), 1.0]

    program = program_of(function, 3)
    inputs = symbols(3)
    rows = [dual.slopes for dual in differentiate(program, [Dual(x, {i: 1.0}) for i, x in enumerate(inputs)])]
    traced = Program.record(inputs, [row.get(column, 0.0) for row in rows for column in range(2)])
    points = np.random.default_rng(0).uniform(-2, 2, (50, 3))
    assert traced(points).reshape(50, 4, 2) == pytest.approx(linearise(program, points, slice(2)).jacobians)


def test_the_method_has_order_three():
    def dynamics(x, v):
        return [x[1], v[0] - np.sin(x[0]) - x[1] ** 3]

    law = program_of(dynamics, 2, 1)
    point = np.array([1.0, 0.5, 0.2])
    errors = [np.abs(implicit_step(law, dt)(point) - solved(dynamics, point[:2], 0.2, dt)).max() for dt in (0.04, 0.02)]
    assert 13 < errors[0] / errors[1] < 19  # that of one step falls by the fourth power


@pytest.mark.parametrize("seed", range(5))
def test_zero_pivots_are_swapped_away(seed):
    """The matrix is scaled by an input, so its pivots are only known when the program runs."""
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(5, 5)) * (generator.uniform(size=(5, 5)) < 0.7)
    matrix[0, :2] = 4.0, 1.0  # with a step of 1, the first pivot is zero
    matrix[1:3, 0] = 0.0, 1.0
    matrix[0, 2] = 2.0
    state = generator.normal(size=5)
    poles, modes = np.linalg.eig(matrix)
    expected = (modes @ (amplification(poles, Method.IMPLICIT) * np.linalg.solve(modes, state))).real
    for law in (lambda x, v: v[0] * (matrix @ x), lambda x, v: matrix @ x):
        assert implicit_step(program_of(law, 5, 1), 1.0)(state, np.ones(1)) == pytest.approx(expected, rel=1e-6)


def reactor(x, v):
    """A fast equilibrium between two species, of which one is fed and the other drained."""
    exchange = 2e3 * (x[0] ** 2 - x[1])
    return [0.1 * v[0] - exchange, exchange - 0.1 * x[1]]


def servo(x, v):
    """An unstable load behind a current loop and a sensor that are a million times faster."""
    return [x[1], 2 * np.sin(x[0]) + x[2], 1e6 * (8 * (v[0] - x[3]) - 3 * x[1] - x[2]), 3e5 * (x[0] - x[3])]


def battery(x, v):
    """It integrates, and its double layer is fast."""
    return [0.02 * v[0], 5e3 * (0.2 * v[0] - np.sinh(x[1]))]


def valve(x, v):
    """Stiff only away from the nominal point."""
    return [(v[0] - x[0]) * (1 + 2e3 * x[1] ** 2), 0.1 * (x[0] - x[1])]


STIFF = {
    reactor: {"nominal_state": [0.7, 0.5], "nominal_reference": 0.5, "reference_range": (0.1, 2.0), "dt": 1.0},
    servo: {"nominal_state": [0.0] * 4, "dt": 0.1},
    battery: {"nominal_state": [0.0, 0.0], "dt": 1.0},
    valve: {"nominal_state": [0.0, 0.0], "dt": 1.0},
}


@functools.cache
def stiff_plant(dynamics):
    return rg_gym.Plant(
        dynamics=dynamics,
        outputs=lambda x, v: {"y": x[0] + 0.2 * x[1]},
        limits={"y": (-1.2, 1.2)},
        **{"nominal_reference": 0.0, "reference_range": (-1.5, 1.5)} | STIFF[dynamics],
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dynamics", STIFF)
def test_a_stiff_plant_follows_its_equations(dynamics):
    plant = stiff_plant(dynamics)
    assert analysis_of(plant).model.method is Method.IMPLICIT
    ours = true = plant.nominal_state
    for reference in np.repeat([0.7, 0.2], 8):
        ours = plant.step(ours, reference)
        true = solved(dynamics, true, reference, plant.dt)
        assert plant.outputs(ours, reference)["y"] == pytest.approx(plant.outputs(true, reference)["y"], abs=0.005)


@pytest.mark.filterwarnings("error")
def test_a_stiff_plant_is_governed_in_float32():
    plant = stiff_plant(servo)
    governor = rg_gym.ReferenceGovernor(plant, seed=0, threads=1)
    state = plant.nominal_state
    reference = 0.0
    path = []
    for _ in range(25):
        reference = governor.decide(state, reference, 1.5).reference
        state = solved(servo, state, reference, plant.dt)
        path.append(plant.outputs(state, reference)["y"])
    assert 1.1 < max(path) <= 1.2
