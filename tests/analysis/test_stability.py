"""Stable plants whose linearisation at the nominal point says nothing, or whose steady state is hard to pin down."""

import numpy as np
import pytest
from scipy import signal
from support import lag, tank

import rg_gym
from rg_gym.definition.plant import analysis_of


def first_order(rate, **changes):
    return lag(**{"step": None, "dynamics": lambda x, v: [rate(x[0], v[0])], "dt": 0.1, "horizon": None} | changes)


def test_a_steady_state_at_the_origin_of_equations_with_large_terms():
    plant = first_order(lambda x, v: (350.0 + v) - np.sqrt((350.0 + x) ** 2 + 1e-9) + 0.1 - 0.1, nominal_state=[0.3])
    assert plant.nominal_state == pytest.approx([0.0], abs=1e-9)
    assert plant.steady_range == pytest.approx((-0.95, 0.95))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rate", "low", "edge"),
    [
        (lambda x, v: v - np.sqrt(np.maximum(x, 0.0)), 0.0, np.sqrt(0.95)),  # an empty tank: an infinite slope
        (lambda x, v: v - x * abs(x), -2.0, 0.95**2),  # quadratic drag at rest: no slope
        (lambda x, v: v - x**3, -2.0, 0.95**3),
    ],
)
def test_a_nominal_point_with_an_infinite_or_zero_slope(rate, low, edge):
    plant = first_order(rate, reference_range=(low, 2.0), horizon=100)
    assert plant.steady_range[1] == pytest.approx(edge, rel=1e-4)
    report = rg_gym.stress(plant, steps=2400, progress=False)
    assert report.violations == 0
    assert report.worst_margins["level"] < 0.1


def test_a_flat_nominal_point_that_is_unstable_is_refused():
    with pytest.raises(ValueError, match="unstable"):
        first_order(lambda x, v: v + x * abs(x))


def test_an_empty_tank_needs_no_guard_under_its_root():
    plant = first_order(lambda x, v: v - 0.5 * np.sqrt(x), reference_range=(0.0, 1.0), limits={"level": (None, 1.0)})
    assert plant.steady_range == pytest.approx((0.0, 0.5 * np.sqrt(0.95)), rel=1e-4)


def test_two_tanks_joined_by_an_orifice_integrate():
    def dynamics(x, v):
        flow = 0.5 * np.sign(x[0] - x[1]) * np.sqrt(abs(x[0] - x[1]))
        return [v[0] - flow, flow]

    plant = tank(step=None, dynamics=dynamics, dt=0.1, nominal_state=[0.5, 0.5], reference_range=(-0.1, 0.1))
    assert not analysis_of(plant).plan.holds


def test_a_nonlinear_integrator_behind_a_long_delay():
    plant = tank(step=lambda x, v: [x[0] + 0.02 * np.tanh(x[25]), v[0], *x[1:25]], nominal_state=[0.5] + [0] * 25)
    assert not analysis_of(plant).plan.holds
    assert plant.horizon > 25


@pytest.mark.parametrize("speed", [0.1, 1.0, 1e3])
def test_the_scale_of_a_transfer_function_does_not_matter(speed):
    options = {"limits": {"y": (-1, 1)}, "dt": 0.1 / speed, "reference_range": (-2, 2)}
    for seed in range(3):
        lags = np.poly(-speed * 10 ** np.random.default_rng(seed).uniform(-1, 1, 6))
        stable = rg_gym.Plant.linear(signal.lti([lags[-1]], lags), **options)
        assert stable.steady_range == pytest.approx((-0.95, 0.95))
        assert not analysis_of(rg_gym.Plant.linear(signal.lti([speed * lags[-1]], [*lags, 0]), **options)).plan.holds


def test_a_slow_leak_is_told_apart_from_an_integrator():
    plant = first_order(lambda x, v: v - 1e-7 * x)
    with pytest.warns(UserWarning, match="time constant of 1e.08 steps.*leave the leak out"):
        rg_gym.ReferenceGovernor(plant, backend="numpy")


def test_an_integrator_that_no_limit_depends_on_is_named():
    plant = lag(step=lambda x, v: [0.5 * x[0] + 0.5 * v[0], x[1] + x[0]], nominal_state=[0.0, 0.0], horizon=None)
    with pytest.warns(UserWarning, match=r"no limit depends on \(x\[1\]\)"):
        rg_gym.ReferenceGovernor(plant, backend="numpy")


@pytest.mark.parametrize(
    "rate",
    [lambda x, v: v - np.sqrt(np.maximum(x, 0.0)), lambda x, v: v - x - np.clip(v - x, -0.05, 0.05)],
    ids=["empty tank", "dead zone"],
)
def test_a_state_at_rest_with_no_usable_slope_holds_no_other_reference_back(rate):
    plant = lag(
        step=None,
        dynamics=lambda x, v: [v[0] - x[0], rate(x[1], v[1])],
        dt=0.1,
        nominal_state=[0.0, 0.0],
        nominal_reference=[0.0, 0.0],
        reference_range=(0.0, 2.0),
        horizon=60,
    )
    decision = rg_gym.ReferenceGovernor(plant).decide([0.0, 0.0], [0.0, 0.0], [2.0, 0.0])
    assert decision.reference == pytest.approx([0.95, 0.0], abs=0.003)


@pytest.mark.parametrize("dt", [0.02, 0.5])
@pytest.mark.parametrize(
    "pull",
    [
        lambda x: x**3 - x**5,
        lambda x: 0.1 * x**3 - x**5,
        lambda x: 0.3 * x**2 - x**3,
        lambda x: 0.5 * x**5 - x**7,
    ],
)
def test_a_marginal_point_that_repels_is_refused(pull, dt):
    with pytest.raises(ValueError, match="unstable at the nominal point"):
        lag(step=None, dynamics=lambda x, v: [v[0] + pull(x[0])], limits={"level": (-3, 3)}, dt=dt)
