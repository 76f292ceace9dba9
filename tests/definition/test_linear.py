"""`Plant.linear`: exact sampling, and the systems of python-control and SciPy."""

import numpy as np
import pytest
from scipy import signal
from support import python

import rg_gym
from rg_gym import Plant

OPTIONS = {"limits": {"y": (-1, 1)}, "reference_range": (-2, 2)}
DT = 0.3
POLE = np.exp(-2 * DT)  # of 3 / (s + 2), whose gain is 1.5


def step_response(plant, steps=6):
    state, outputs = plant.nominal_state, []
    for _ in range(steps):
        outputs.append(*plant.outputs(state, 0.5).values())
        state = plant.step(state, 0.5)
    return outputs


def systems(library):
    if library == "scipy":
        return [
            signal.StateSpace(-2, 1, 3, 0),
            signal.TransferFunction([3], [1, 2]),
            signal.ZerosPolesGain([], [-2], 3),
            signal.StateSpace(POLE, 1.5 * (1 - POLE), 1, 0, dt=DT),
            signal.TransferFunction([1.5 * (1 - POLE)], [1, -POLE], dt=DT),
        ]
    control = pytest.importorskip("control")
    continuous = [control.ss(-2, 1, 3, 0), control.tf([3], [1, 2])]
    return continuous + [control.c2d(system, DT) for system in continuous]


@pytest.mark.parametrize("library", ["scipy", "control"])
def test_a_system_gives_its_exact_step_response(library):
    for system in systems(library):
        assert step_response(Plant.linear(system, dt=DT, **OPTIONS)) == pytest.approx(0.75 * (1 - POLE ** np.arange(6)))


@pytest.mark.parametrize("library", ["scipy", "control"])
def test_the_sample_time_of_a_discrete_system(library):
    continuous, *_, discrete = systems(library)
    assert Plant.linear(discrete, **OPTIONS).dt == DT
    with pytest.raises(ValueError, match=r"dt.*0\.3"):
        Plant.linear(discrete, dt=0.1, **OPTIONS)
    with pytest.raises((ValueError, TypeError), match="dt"):
        Plant.linear(continuous, **OPTIONS)


def test_a_transfer_matrix_with_named_outputs():
    control = pytest.importorskip("control")
    system = control.tf([[[1], [2]], [[3], [0]]], [[[1, 1], [1, 4]], [[1, 2], [1]]], outputs=["first", "second"])
    plant = Plant.linear(system, limits={"second": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
    outputs = plant.outputs(plant.steady_state([0.2, 0.4]), [0.2, 0.4])
    assert outputs == pytest.approx({"first": 0.2 + 0.5 * 0.4, "second": 1.5 * 0.2})


def test_a_lightly_damped_swing_is_not_damped_by_the_step():
    """At 2 radians a step, one RK4 step would take a quarter from the swing."""
    damping, frequency = 0.01, 20.0
    a = [[0, 1], [-(frequency**2), -2 * damping * frequency]]
    plant = Plant.linear(a, [0, frequency**2], [[1, 0]], dt=0.1, **OPTIONS)
    times, swing = 0.1 * np.arange(40), frequency * np.sqrt(1 - damping**2)
    decay = np.exp(-damping * frequency * times)
    exact = 1 - decay * (np.cos(swing * times) + damping * frequency / swing * np.sin(swing * times))
    assert step_response(plant, 40) == pytest.approx(0.5 * exact, abs=1e-12)
    with pytest.warns(rg_gym.GovernorWarning, match="between_samples"):
        reference = rg_gym.ReferenceGovernor(plant).decide([0, 0], 0.0, 2.0).reference
    assert 0.99 < reference * exact.max() <= 1


def test_python_control_is_not_imported():
    code = """
        import sys, rg_gym
        rg_gym.Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
        print("control" in sys.modules)
    """
    assert python(code) == "False"


@pytest.mark.parametrize("integrators", [1, 2])
def test_a_loop_closed_by_algebra_does_not_integrate(integrators):
    control = pytest.importorskip("control")
    loop = control.tf([2, 1], [1, *[0] * integrators]) * control.tf([1], [0.1, 1])
    plant = rg_gym.Plant.linear(loop / (1 + loop), limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
    assert plant.steady_range == pytest.approx((-0.95, 0.95))


@pytest.mark.parametrize("between_samples", [False, True])
def test_an_unstable_system_with_a_backup(between_samples):
    plant = Plant.linear(
        [[0, 1], [2, 0]], [0, 3], [[1, 0]], dt=0.1, backup="lqr", between_samples=between_samples, **OPTIONS
    )
    governor = rg_gym.ReferenceGovernor(plant, backend="numpy", n_scenarios=1, grid_size=8)
    states = [np.zeros(2)]
    for _ in range(12):
        states.append(plant.step(states[-1], governor.decide(states[-1], 0.0, 2.0).reference))
    assert 0.5 < np.max(states, axis=0)[0] <= 1
