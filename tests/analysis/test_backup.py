"""A backup is checked when its plant is made, or designed by LQR."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import mass

import rg_gym
from rg_gym.analysis.probes import distances_to_limits
from rg_gym.certificate.terminal import end_check
from rg_gym.definition.plant import analysis_of, with_actions

DT = 0.05


def gain_of(plant):
    """Of a backup that is linear near the origin."""
    analysis = analysis_of(plant)
    nudges = 1e-6 * np.eye(len(plant.states))
    return -analysis.plan.continuous_law(analysis.model.points(state=nudges)).T / 1e-6


def regulator(position_weight):
    """For the unit mass, sampled exactly, with a force of at most 1."""
    a = np.array([[1, DT], [0, 1]])
    b = np.array([[DT**2 / 2], [DT]])
    cost = solve_discrete_are(a, b, np.diag([position_weight, 0]), np.eye(1))
    return np.linalg.solve(1 + b.T @ cost @ b, b.T @ cost @ a)


@pytest.mark.parametrize(
    ("changes", "cause", "fix"),
    [
        ({"backup": lambda x: [x[0] + x[1]]}, "multiplies a small deviation", "Check its signs"),
        ({"backup": lambda x: [-100 * x[1]]}, "multiplies a small deviation", "gains suit a sample time"),
        ({"backup": lambda x: [-x[0]]}, "does not bring the plant to rest", "lqr"),
        ({"backup": lambda x: [0.0]}, "keeps moving", "Add damping"),
        ({"backup": lambda x: [0.5 - x[1]]}, r"gives \[0.5\] at nominal_state", "Add that action"),
        ({"dynamics": lambda x, v: [x[1], v[0] - 0.3]}, r"no equilibrium.*x\[0\]", "balances the plant"),
        ({"backup": "lqr", "reference_range": (0.0, 1.0)}, "only push one way", "such as one that brakes"),
        ({"backup": "lqr", "dynamics": lambda x, v: [x[0], v[0]]}, "miss some mode", "Give backup= a function"),
    ],
)
def test_a_bad_backup_is_refused_with_its_cause_and_fix(changes, cause, fix):
    with pytest.raises(ValueError, match=f"{cause}.*{fix}"):
        mass(**changes)


def test_actions_that_cannot_carry_out_the_backup_are_refused():
    with pytest.raises(ValueError, match="discrete actions cannot carry out"):
        with_actions(mass(dt=1.0, backup="lqr"), np.array([[-1.0], [1.0]]))


def test_lqr_takes_each_margin_as_its_unit():
    plant = mass(backup="lqr", limits={"position": (-2.0, 0.5)})
    np.testing.assert_allclose(gain_of(plant), regulator(1 / 2.0**2 + 1 / 0.5**2), rtol=1e-6)


def test_lqr_takes_the_distance_to_a_limit_that_has_no_slope_at_rest():
    plant = mass(backup="lqr", outputs=lambda x, v: {"square": x[0] ** 2}, limits={"square": (None, 0.25)})
    np.testing.assert_allclose(gain_of(plant), regulator(1 / 0.5**2), rtol=0.1)


def test_lqr_leaves_an_action_alone_that_rests_at_an_end_of_its_range():
    plant = mass(
        dynamics=lambda x, v: [x[1], v[0] + v[1]],
        nominal_reference=[0.0, 0.0],
        reference_range=([-1.0, 0.0], [1.0, 5.0]),
        backup="lqr",
    )
    np.testing.assert_allclose(gain_of(plant), [*regulator(2.0), [0, 0]], rtol=1e-6)


def test_the_distances_to_the_limits():
    distances = distances_to_limits(analysis_of(mass(limits={"position": (-2.0, 0.5)})).model)
    np.testing.assert_allclose(distances, [[2.0, np.inf], [0.5, np.inf]], rtol=0.09)


def test_the_horizon_covers_a_stop_from_the_highest_speed():
    plant = mass(
        outputs=lambda x, v: {"position": x[0], "speed": x[1]},
        limits={"position": (-1.0, 1000.0), "speed": (-8.0, 8.0)},
        backup=lambda x: [-10 * x[1]],
    )
    assert 0.9 * 8 / DT < plant.horizon < 1.2 * 8 / DT


def test_a_prediction_has_not_settled_where_the_backup_loses_the_plant():
    """Under x'' = 2 x + u, a force of 1 turns the plant back only if x + x' / √2 is below 1/2. The limits are wide."""
    plant = rg_gym.Plant.linear(
        [[0, 1], [2, 0]], [[0], [1]], [[1, 0]], limits={"x": (-5, 5)}, dt=DT, reference_range=(-1, 1), backup="lqr"
    )
    position, speed = end_check(analysis_of(plant), plant.horizon, False).boxes.high[0]
    assert 0.2 < position + speed / np.sqrt(2) < 0.5
