"""A controller that computes its input once a step, against a loop written by hand around SciPy's integrator."""

import collections
import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rg_gym
from rg_gym.envs import PlantEnv

DT = 0.05


def arm(x, u, p):
    angle, speed = x
    return [speed, (u[0] - 2 * np.sin(angle) - 0.5 * speed) / p["inertia"]]


def pid(x, v, z, p):
    error = v[0] - x[0]
    return np.clip(p["gain"] * error - 1.5 * x[1] + z[0], -8, 8), [z[0] + 8 * DT * error]


def make(**changes):
    arguments = {
        "dynamics": arm,
        "controller": pid,
        "controller_state": [0.0],
        "delay": 2,
        "outputs": lambda x, v, z, p: {"angle": x[0], "torque": pid(x, v, z, p)[0]},
        "limits": {"angle": (-0.5, 0.5), "torque": (-4, 4)},
        "dt": DT,
        "nominal_state": [0.0, 0.0],
        "nominal_reference": 0.1,
        "reference_range": (-1, 1),
        "parameters": {"inertia": 0.4, "gain": 6.0},
        "uncertainty": {"inertia": rg_gym.Uniform(0.02)},
        "disturbance": rg_gym.Uniform([0.0, 1e-3]),
        "states": {"angle": "rad", "speed": "rad/s"},
    }
    return rg_gym.Plant(**arguments | changes)


plant = functools.cache(make)


class Rig:
    """The real loop, at rest under a reference of 0.1."""

    def __init__(self, **parameters):
        self.p = {"inertia": 0.4, "gain": 6.0} | parameters
        self.x = np.array([0.1, 0.0])
        self.z = [2 * np.sin(0.1)]
        self.waiting = collections.deque(2 * self.z)

    @property
    def state(self):
        return np.array([*self.x, *self.z, *self.waiting])

    def step(self, reference):
        torque, self.z = pid(self.x, [reference], self.z, self.p)
        self.waiting.append(torque)
        held = [self.waiting.popleft()]
        self.x = solve_ivp(lambda _, x: arm(x, held, self.p), (0, DT), self.x, rtol=1e-9, atol=1e-11).y[:, -1]
        return torque


def test_the_state_holds_the_controllers_and_the_waiting_inputs():
    assert plant().states == {"angle": "rad", "speed": "rad/s", "z0": "", "u0_2_ago": "", "u0_1_ago": ""}
    rig = Rig()
    state = plant().nominal_state
    assert state == pytest.approx(rig.state)
    for step in range(40):
        reference = 0.4 if step < 15 else -0.2
        rig.step(reference)
        state = plant().step(state, reference)
        assert state == pytest.approx(rig.state, abs=1e-4)


def test_the_real_loop_keeps_its_limits():
    governor = rg_gym.ReferenceGovernor(plant(), seed=0, threads=1)
    rig = Rig(inertia=0.42)
    reference = 0.1
    angles = []
    for step in range(200):
        decision = governor.decide(rig.state, reference, (-1.0) ** (step // 100))
        reference = decision.reference
        assert decision.feasible
        assert abs(rig.step(reference)) <= 4
        angles.append(rig.x[0])
    assert -0.5 <= min(angles) < -0.4
    assert 0.4 < max(angles) <= 0.5


def test_an_env_sets_the_controllers_parameters():
    env = PlantEnv(plant(), disturbance=False, profile=rg_gym.profiles.steps([0.1], 1.0), normalize=False)
    env.reset(seed=0, options={"parameters": {"gain": 3.0}})
    rig = Rig(gain=3.0)
    for _ in range(10):
        rig.step(0.25)
        assert env.step([0.25])[4]["angle"] == pytest.approx(rig.x[0], abs=1e-5)


def lagging(**changes):
    arguments = {
        "dynamics": lambda x, u: [u[0] - x[0]],
        "controller": lambda x, v: 5 * (v[0] - x[0]),
        "outputs": lambda x, v: {"y": x[0]},
        "limits": {"y": (-1, 1)},
        "dt": 0.2,
        "nominal_state": [0.0],
        "nominal_reference": 0.0,
        "reference_range": (-2, 2),
    }
    return rg_gym.Plant(**arguments | changes)


def test_a_delay_that_makes_the_loop_unstable_is_refused():
    assert lagging(delay=1).steady_range == pytest.approx((-1.14, 1.14))
    with pytest.raises(ValueError, match="unstable"):
        lagging(delay=2)


def test_a_stiff_actuator_under_a_sampled_controller():
    stiff = lagging(dynamics=lambda x, u: [x[1] - x[0], 1e5 * (u[0] - x[1])], nominal_state=[0.0, 0.0])
    assert stiff.step([0.0, 0.0], 0.2) == pytest.approx([1 - np.exp(-0.2), 1.0], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller": None, "delay": 1}, "need a controller"),
        ({"dynamics": None, "step": lambda x, v: x}, "needs dynamics"),
        ({"delay": 0.5}, "delay"),
        ({"controller": lambda x, v: {"u": v[0]}}, "must return the plant's inputs"),
        ({"controller": lambda x, v, z: [v[0], z[0], z[0]], "controller_state": [0.0]}, "must return a pair"),
        ({"dynamics": lambda x, u: [u[0], u[0]]}, "list of 1 values"),
        ({"delay": 1, "disturbance": rg_gym.Uniform([0.1] * 3)}, "1 or 2 components"),
        ({"dynamics": lambda x, u: [100 * (u[0] - x[0])], "substeps": 1}, "Raise substeps"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        lagging(**changes)


@pytest.mark.parametrize("changes", [{"controller": lambda x, v: -x[0]}, {"dynamics": lambda x, u: -x, "delay": 1}])
def test_a_reference_that_never_reaches_the_plant(changes):
    with pytest.warns(rg_gym.GovernorWarning, match="never reads the reference 'v0'"):
        lagging(**changes)


@pytest.mark.parametrize("backup", ["lqr", lambda x: -3 * x[0]])
def test_a_backup_for_an_unstable_plant_whose_actions_come_late(backup):
    late = lagging(dynamics=lambda x, u: x + u, controller=lambda x, v: v, delay=1, dt=0.1, backup=backup)
    governor = rg_gym.ReferenceGovernor(late, backend="numpy", n_scenarios=1, grid_size=8)
    level = waiting = 0.0
    levels = []
    for _ in range(15):
        action = governor.decide([level, waiting], waiting, 2.0).reference
        level, waiting = np.exp(0.1) * (level + waiting) - waiting, action
        levels.append(level)
    assert 0.8 < max(levels) <= 1
