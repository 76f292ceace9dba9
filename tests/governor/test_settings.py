import numpy as np
import pytest
from support import X0, lag, pendulum

import rg_gym
from rg_gym import ReferenceGovernor, calibrate, scenarios_needed, violation_probability
from rg_gym.plants import fuel_cell


def test_the_paper_preset_and_an_override():
    governor = ReferenceGovernor(fuel_cell(), preset="paper", n_scenarios=10)
    expected = {"method": "grid", "grid_size": 32, "iterations": 8, "n_scenarios": 10, "horizon": 1024, "epsilon": 0.3}
    assert (
        vars(governor.settings).items() >= (expected | {"refinements": 0, "vertex_steps": 0, "recovery": False}).items()
    )
    assert ReferenceGovernor(fuel_cell(), preset="paper").settings.n_scenarios == 8192
    table = governor.feasibility(X0, 160.0, 220.0)
    assert (table.shape, table.dtype) == ((32, 10), bool)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_scenarios": 10**9}, "from 1 to 1,048,576"),
        ({"horizon": 10**9}, "from 1 to 65,536"),
        ({"grid_size": 10**9}, "from 2 to 4,096"),
        ({"n_scenarios": 2.5}, "whole number"),
        ({"threads": 0}, "threads must be"),
        ({"epsilon": float("nan")}, "epsilon must be"),
        ({"seed": -1}, "seed must be"),
        ({"recovery": "no"}, "True or False"),
        ({"backend": "gpu"}, "'cuda'"),
        ({"reserve": -1}, "standard deviations"),
        ({"reserve": "best"}, '"worst"'),
        ({"reserve": True}, "standard deviations"),
        ({"preset": "fast"}, "'paper'"),
        ({"n_scenario": 5}, "Did you mean 'n_scenarios'"),
        ({"risk": 1e-9}, "lowest risk"),
        ({"risk": 0.1, "n_scenarios": 5}, "not both"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ReferenceGovernor(fuel_cell(), **settings)


@pytest.mark.parametrize("risk", [0.3, 0.01, 1e-4])
@pytest.mark.parametrize("candidates", [1, 32, 1020])
def test_the_guarantee_both_ways(risk, candidates):
    count = scenarios_needed(risk, candidates=candidates, confidence=0.999)
    assert candidates * (1 - risk) ** count <= 0.001 < candidates * (1 - risk) ** (count - 1)
    bounds = [violation_probability(n, candidates=candidates, confidence=0.999) for n in (count, count - 1)]
    assert bounds[0] <= risk < bounds[1]


def test_risk_as_a_setting_counts_every_candidate():
    settings = ReferenceGovernor(fuel_cell(), risk=0.01, reserve=0).settings
    assert settings.candidates == 31 * 31 + 1 + 16 + 58
    assert settings.n_scenarios == scenarios_needed(0.01, candidates=1036)
    assert settings.risk <= 0.01


def test_the_reserve_leaves_the_scenarios_few_candidates():
    assert ReferenceGovernor(fuel_cell(), recovery=False).settings.candidates == 2  # the move and the hold
    settings = ReferenceGovernor(fuel_cell(), risk=0.01).settings
    assert settings.candidates == 2 + 4 + 58 + 1  # four shares of the move, the offsets and the desired reference
    assert settings.n_scenarios == scenarios_needed(0.01, candidates=65)


def test_plain_sampling_keeps_within_its_bound():
    """Here a reference v breaks the limit with a chance of exactly v - 0.5."""
    plant = lag(step=lambda x, v: [v[0]], disturbance=rg_gym.Uniform([0.5]), horizon=1)
    governor = ReferenceGovernor(plant, n_scenarios=40, vertex_steps=0, confidence=0.9, seed=0, reserve=0)
    risks = np.array([governor.decide([0.0], 0.0, 0.9).reference - 0.5 for _ in range(2000)])
    assert np.mean(risks > governor.settings.risk) <= 0.1
    assert risks.mean() == pytest.approx(1 / 41, abs=0.002)  # the gap above the largest of 40 uniform draws


@pytest.mark.slow
def test_calibration_finds_the_fuel_cells_known_settings():
    proposal = calibrate(fuel_cell())
    assert 0.25 <= proposal["epsilon"] <= 0.35
    assert 24 <= proposal["horizon"] <= 256
    assert proposal["precision"] == "float32"


def test_the_proposed_horizon_reaches_past_the_overshoot():
    half_period = np.pi / np.sqrt(4 - 0.4**2) / 0.05
    assert half_period < calibrate(pendulum())["horizon"] < 8 * half_period


def test_a_plant_too_fine_for_float32():
    far = 3e6  # where float32 steps by 0.25
    plant = lag(
        step=lambda x, v: [far + 0.5 * (x[0] - far) + 0.5 * v[0]],
        outputs=lambda x, v: {"level": x[0] - far + 0.5 * (v[0] - (x[0] - far))},
        nominal_state=[far],
    )
    with pytest.warns(UserWarning, match='precision="float64"'):
        proposal = calibrate(plant)
    with pytest.warns(UserWarning, match="too coarse"):
        ReferenceGovernor(plant)
    assert proposal["precision"] == "float64"
    assert ReferenceGovernor(plant, **proposal).decide([far], 0.0, 1.5).reference == pytest.approx(0.99, abs=0.002)
