"""Stable plants whose linearisation at the nominal point says nothing, or whose steady state is hard to pin down."""

import numpy as np
import pytest
from support import lag

import rg_gym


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
