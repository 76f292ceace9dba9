import numpy as np
import pytest
from support import lag, pendulum

import rg_gym
from rg_gym.analysis import probes
from rg_gym.analysis.rest import is_at_rest


def test_rest_is_two_per_cent_of_the_largest_motion_in_every_state():
    left = np.array([[0.019, 1.9], [0.021, 0.0], [0.0, np.nan]])
    assert is_at_rest(left, np.array([1.0, 100.0])).tolist() == [True, False, False]


def test_a_state_that_only_trembles_with_rounding_is_at_rest():
    assert is_at_rest(np.array([0.0, 1e-16]), np.array([1.0, 1e-16]))


def test_a_model_that_gets_fewer_probes_is_warned_of(monkeypatch):
    monkeypatch.setattr(probes, "_BUDGET", 10**6)
    with pytest.warns(rg_gym.GovernorWarning, match="so large that the survey .* got 8 probes in place of 64"):
        pendulum()


def test_a_plant_whose_random_commands_all_break_a_limit_at_once_has_probes():
    size = 4
    plant = rg_gym.Plant(
        dynamics=lambda x, v: np.tanh(v),
        outputs=lambda x, v: {"level": x.sum(), "effort": (v**2).sum()},
        limits={"level": (-1, 1), "effort": (None, 0.01)},
        dt=0.1,
        nominal_state=np.zeros(size),
        nominal_reference=np.zeros(size),
        reference_range=(-np.ones(size), np.ones(size)),
    )
    reference = rg_gym.ReferenceGovernor(plant).decide(np.zeros(size), np.zeros(size), np.ones(size)).reference
    assert np.square(reference).sum() == pytest.approx(0.01, rel=0.05)


def test_slopes_at_a_kink_are_those_of_a_side():
    """This is the speed itself, but the rules for `abs` and `maximum` at zero give it a slope of -1."""

    def speed(x):
        return x + 2 * (np.maximum(-x, 0.0) + np.maximum(0.0, x) - np.abs(x))

    assert [speed(value) for value in (-1.0, 2.0)] == [-1.0, 2.0]
    kinked = pendulum(dynamics=lambda x, v: [x[1], 4 * (v[0] - np.sin(x[0])) - 0.8 * speed(x[1])])
    assert kinked.steady_range == pytest.approx(pendulum().steady_range)


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_that_is_unstable_on_one_side_is_refused(side):
    with pytest.raises(ValueError, match="unstable"):
        lag(step=lambda x, v: [0.5 * x[0] + side * np.maximum(side * x[0], 0.0) + 0.5 * v[0]])
