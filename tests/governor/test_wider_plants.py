"""Several references, plants that integrate, and measured signals, against closed forms."""

import numpy as np
import pytest
from support import capped, lag, tank

import rg_gym
from rg_gym import Measured, Plant, ReferenceGovernor, Uniform
from rg_gym.codegen import cache

every_backend = pytest.mark.parametrize("backend", ["cpu", "numpy"])
every_search = pytest.mark.parametrize("settings", [{}, {"method": "bisection"}, {"reserve": 0}])


def two_lags():
    return lag(
        step=lambda x, v: 0.5 * (x + v),
        outputs=lambda x, v: {"first": x[0], "second": x[1]},
        limits={"first": (-1, 1), "second": (-1, 1)},
        nominal_state=[0, 0],
        nominal_reference=[0, 0],
    )


@every_backend
@every_search
def test_each_reference_goes_on_alone_after_the_common_kappa(backend, settings):
    decision = ReferenceGovernor(two_lags(), backend=backend, **settings).decide([0, 0], [0, 0], [1.9, -0.8])
    assert decision.kappa == pytest.approx(0.95 / 1.9, abs=2e-3)
    assert decision.reference[0] == pytest.approx(0.95, abs=1e-3)
    assert decision.reference[1] == -0.8


@pytest.mark.parametrize("settings", [{"per_reference": False}, {"preset": "paper", "horizon": 20}])
def test_one_kappa_keeps_the_references_on_their_line(settings):
    decision = ReferenceGovernor(two_lags(), **settings).decide([0, 0], [0, 0], [1.9, -0.8])
    assert decision.reference == pytest.approx(decision.kappa * np.array([1.9, -0.8]))


@every_backend
@every_search
def test_a_tank_fills_at_full_flow_and_stops_at_the_tightened_limit(backend, settings):
    plant, state, flows = tank(), np.array([0.5]), [0.0]
    governor = ReferenceGovernor(plant, backend=backend, **settings)
    for _ in range(8):
        decision = governor.decide(state, flows[-1], 1.0)
        assert decision.feasible
        flows.append(decision.reference)
        state = plant.step(state, decision.reference)
    assert flows[1:] == pytest.approx([1, 1, 1, 1, 0.75, 0, 0, 0], abs=0.011)
    assert state[0] == pytest.approx(1 - 0.05 * 0.5, abs=1e-6)


@every_backend
def test_a_cart_allows_for_its_stopping_distance(backend):
    """Its speed lags by a second, so it comes to rest at position + speed + dt * command."""
    plant = Plant.linear(
        [[0, 1], [0, -1]], [0, 1], [[1, 0]], limits={"position": (-1, 1)}, dt=0.1, reference_range=(-5, 5), horizon=150
    )
    decision = ReferenceGovernor(plant, backend=backend, refinements=2).decide([0.2, 0.5], 0.5, 5.0)
    assert decision.reference == pytest.approx((0.95 - 0.2 - 0.5) / 0.1, abs=0.015)


def test_an_integrator_that_is_outside_is_led_back():
    decision = ReferenceGovernor(tank()).decide([1.3], 0.0, 1.0)
    assert (decision.feasible, decision.recovered) == (False, False)
    assert decision.reference < -0.9


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x, v: [x[1], v[0]],  # a double integrator never comes to rest
        lambda x, v: [x[1], v[0] - x[0]],  # nor does an undamped swing
        lambda x, v: [x[1], 0.1 * x[1] + v[0]],
        lambda x, v: [x[0] ** 3 + v[0], -x[1]],  # which no linearisation shows to be unstable
    ],
)
def test_a_plant_that_does_not_come_to_rest_is_still_refused(dynamics):
    with pytest.raises(ValueError, match="unstable"):
        lag(step=None, dynamics=dynamics, dt=0.1, nominal_state=[0, 0])


def test_calibration_works_for_an_integrator():
    plant = tank(disturbance=Uniform([0.001]))
    proposal = rg_gym.calibrate(plant)
    assert proposal["epsilon"] < 0.3
    assert rg_gym.stress(plant, steps=3000, progress=False, **proposal).passed


@every_backend
@every_search
def test_a_limit_moves_with_its_signal(backend, settings):
    governor = ReferenceGovernor(capped(), backend=backend, **settings)
    for cap in (0.5, 0.83, 1.5):
        decision = governor.decide([0.0], 0.0, 2.0, measured={"cap": cap})
        assert decision.reference == pytest.approx(cap - 0.05, abs=2.5e-3)  # less epsilon of the nominal margin


@every_backend
def test_a_measured_load_shifts_the_steady_state(backend):
    plant = capped(
        step=lambda x, v, p: [0.5 * x[0] + 0.5 * (v[0] + p["load"])],
        outputs=lambda x, v, p: {"room": 1 - x[0]},
        parameters={"load": 0.0},
        measured={"load": Measured(-0.5, 0.5)},
    )
    assert plant.steady_state(0.25, measured={"load": 0.5}) == pytest.approx([0.75])
    decision = ReferenceGovernor(plant, backend=backend).decide([0.0], 0.0, 2.0, measured={"load": 0.4})
    assert decision.reference == pytest.approx(0.55, abs=2.5e-3)


@every_backend
@pytest.mark.parametrize(("rate", "lowest_cap"), [(0.01, 1.2 - 20 * 0.01), (0.1, 0.5)])
def test_a_rate_is_covered_over_the_horizon_and_within_the_range(backend, rate, lowest_cap):
    """Without recovery the reference cannot follow the cap, so it must suit the lowest one in sight."""
    governor = ReferenceGovernor(capped(rate), backend=backend, recovery=False)
    decision = governor.decide([0.0], 0.0, 2.0, measured={"cap": 1.2})
    assert decision.reference == pytest.approx(lowest_cap - 0.001, abs=2.5e-3)


@pytest.mark.parametrize(("rate", "settings"), [(0.01, {}), (0.1, {}), (0.1, {"recovery": False})])
def test_a_cap_that_falls_at_its_rate_is_kept(rate, settings):
    plant = capped(rate)
    governor = ReferenceGovernor(plant, backend="numpy", seed=0, **settings)
    state, reference = np.zeros(1), 0.0
    for cap in np.clip(1.2 - rate * np.arange(-10, 80), 0.5, 1.2):
        assert state.item() <= cap
        decision = governor.decide(state, reference, 2.0, measured={"cap": cap})
        assert decision.feasible or decision.recovered or not governor.settings.recovery
        reference = decision.reference
        state = plant.step(state, reference, measured={"cap": cap})


def test_a_new_value_compiles_nothing():
    governor = ReferenceGovernor(capped())
    governor.decide([0.0], 0.0, 2.0, measured={"cap": 1.0})
    loaded = set(cache._loaded)
    assert governor.decide([0.0], 0.0, 2.0, measured={"cap": 0.7}).reference < 0.7
    assert set(cache._loaded) == loaded


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        (None, "'cap' has no value"),
        ({"cap": 1.0, "cup": 1.0}, "'cup'.*Did you mean 'cap'"),
        ({"cap": np.nan}, "'cap' must be finite"),
        ({"cap": 1.6}, r"'cap' is 1\.6, outside its range"),
        ({"cap": [1.0, 1.1]}, "'cap' must be one number"),
        (1.0, "must be a dict"),
    ],
)
def test_a_bad_measured_value_is_named(measured, message):
    with pytest.raises(ValueError, match=message):
        ReferenceGovernor(capped()).decide([0.0], 0.0, 1.0, measured=measured)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measured": {"cup": Measured(0, 2)}}, "cup"),
        ({"measured": {"cap": (0, 2)}}, "Measured"),
        ({"measured": {"cap": Measured(2, 3)}}, "cap"),
        ({"uncertainty": {"cap": Uniform(0.1)}}, "cap"),
    ],
)
def test_a_bad_declaration_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        capped(**changes)


@pytest.mark.parametrize("name", ["references", "integrator", "measured"])
def test_the_compiled_search_decides_as_the_numpy_search_does(name):
    noise = {"disturbance": Uniform([0.004]), "horizon": 12}
    plant = {"references": two_lags, "integrator": lambda: tank(**noise), "measured": lambda: capped(0.01, **noise)}[
        name
    ]()
    fast, exact = (ReferenceGovernor(plant, backend=each, precision="float64", seed=0) for each in ("cpu", "numpy"))
    generator, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        state = generator.uniform(-0.1, 1.15, len(plant.states))
        previous, desired = generator.uniform(-1, 1, (2, len(plant.references)))
        measured = {"cap": generator.uniform(0.5, 1.5)} if name == "measured" else None
        ours, theirs = (each.decide(state, previous, desired, measured=measured) for each in (fast, exact))
        assert ours[2:] == theirs[2:]
        assert np.append(*ours[:2]) == pytest.approx(np.append(*theirs[:2]), abs=1e-12)
        outcomes.add(ours[2:])
    assert {(True, False), (False, False)} <= outcomes
