"""Decisions under a backup controller, against closed forms and against the NumPy search."""

import numpy as np
import pytest
from support import mass

import rg_gym
from rg_gym.governor.governor import engine_of

DT = 0.05
AUTHORITY = 0.97  # the share of the force that a move may count on
NOISE = 0.0025


@pytest.fixture(scope="module")
def wall():
    return rg_gym.ReferenceGovernor(mass(disturbance=rg_gym.Uniform([0.0, NOISE])), seed=0)


@pytest.fixture(scope="module")
def ramp():
    """A point with three speeds as its actions, before the slanted wall x + 2 y < 1. The backup stands still."""
    return rg_gym.Plant(
        step=lambda x, v: x + v,
        outputs=lambda x, v: {"depth": x[0] + 2 * x[1], "height": x[2]},
        limits={"depth": (None, 1.0), "height": (-5.0, 5.0)},
        dt=1.0,
        nominal_state=np.zeros(3),
        nominal_reference=np.zeros(3),
        reference_range=(-np.ones(3), np.ones(3)),
        disturbance=rg_gym.Uniform(np.full(3, 1e-6)),
        epsilon=0.0,
        backup=lambda x: np.zeros(3),
    )


def test_a_safe_command_passes_unchanged(wall):
    assert wall.decide([0.2, 0.3], 0.0, 0.7) == (0.7, 1.0, True, False)


@pytest.mark.parametrize("position", [-0.5, 0.0, 0.6])
def test_the_feasible_states_end_at_the_braking_parabola(wall, position):
    with_reserve, at_most = np.sqrt(2 * np.array([AUTHORITY - NOISE / DT, 1.0]) * (1 - position))
    assert wall.decide([position, 0.98 * with_reserve], 0.0, 1.0).kappa > 0
    assert wall.decide([position, 1.01 * with_reserve], 0.0, 1.0) == (-1.0, 0.0, True, False)
    assert wall.decide([position, 1.001 * at_most], 0.0, 1.0)[2:] == (False, False)


def test_a_move_ends_on_the_braking_parabola(wall):
    state = np.array([0.0, 1.3])
    decision = wall.decide(state, 0.0, 1.0)
    position, speed = wall.plant.step(state, decision.reference)
    assert 0 < decision.kappa < 1
    assert position + speed**2 / (2 * (AUTHORITY - NOISE / DT)) == pytest.approx(1.0, abs=0.01)


def test_the_worst_noise_and_command_break_no_limit(wall):
    state = np.zeros(2)
    positions = []
    for step in range(600):
        side = (-1.0) ** (step // 150)
        decision = wall.decide(state, 0.0, side)
        assert decision.feasible
        force = decision.reference
        state = state + np.array([DT * state[1] + DT**2 / 2 * force, DT * force + side * NOISE])
        positions.append(abs(state[0]))
    assert 0.98 < max(positions) <= 1.0


def test_a_blocked_command_slides_along_the_limit(ramp):
    command = np.array([0.8, 0.4, 0.5])
    normal = np.array([1.0, 2.0, 0.0])
    nearest = command - (command @ normal - 0.1) * normal / (normal @ normal)
    decision = rg_gym.ReferenceGovernor(ramp, seed=0).decide([0.9, 0.0, 0.0], np.zeros(3), command)
    assert decision.feasible
    assert decision.reference @ normal <= 0.1
    assert np.linalg.norm(decision.reference - command) < 1.05 * np.linalg.norm(nearest - command)


def test_an_action_at_its_limit_holds_no_other_back(ramp):
    decision = rg_gym.ReferenceGovernor(ramp, seed=0).decide([0.0, 0.0, 4.9], np.zeros(3), [0.3, -0.7, 1.0])
    assert decision.reference[:2].tolist() == [0.3, -0.7]
    assert decision.reference[2] == pytest.approx(0.09, abs=0.01)


def assert_alike(plant, states, commands, **measured):
    """One batch on the CPU against single decisions in NumPy. Some are passed, and some cut short."""
    in_numpy = rg_gym.ReferenceGovernor(plant, backend="numpy", seed=0)
    engine = engine_of(rg_gym.ReferenceGovernor(plant, backend="cpu", precision="float64"))
    signals = np.tile(list(measured.values()), (len(states), 1))
    keys = np.arange(len(states), dtype=np.uint64)
    found = engine.decide(states, commands, commands, signals, keys)
    expected = engine_of(in_numpy).decide(states, commands, commands, signals, keys)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert (found.kappa == 1).any()
    assert ((found.kappa > 0) & (found.kappa < 1)).any()


def test_both_searches_step_aside_alike(ramp):
    generator = np.random.default_rng(0)
    states = generator.uniform([0, 0, 4], [0.5, 0.25, 5], (12, 3))
    assert_alike(ramp, states, generator.uniform(-1, 1, (12, 3)))


def test_both_searches_agree_under_every_kind_of_uncertainty():
    plant = mass(
        dynamics=lambda x, v, p: [x[1], v[0] / p["mass"] + p["wind"]],
        outputs=lambda x, v, p: {"position": x[0]},
        dt=0.2,
        parameters={"mass": 1.0, "wind": 0.0},
        uncertainty={"mass": rg_gym.Uniform(0.1)},
        measured={"wind": rg_gym.Measured(-0.1, 0.1, rate=0.02)},
        disturbance=rg_gym.Gaussian([0.0, 0.002]),
        state_error=rg_gym.Uniform([0.002, 0.002]),
        backup=lambda x, p: [-3 * x[0] - 3 * x[1] - p["wind"]],
    )
    states = np.column_stack([np.full(7, 0.2), [0.5, 0.8, 0.95, 1.05, 1.1, 1.13, 1.25]])
    assert_alike(plant, states, np.ones((7, 1)), wind=0.05)


def test_a_backup_that_creeps_is_warned_of_and_does_not_freeze_the_plant():
    plant = mass(
        dynamics=lambda x, v, p: [x[1], v[0] + p["slope"]],
        outputs=lambda x, v, p: {"position": x[0]},
        parameters={"slope": 0.0},
        uncertainty={"slope": rg_gym.Uniform(0.05)},
        backup=lambda x, p: [-10 * x[1]],
    )
    with pytest.warns(rg_gym.GovernorWarning, match="pull toward a position"):
        governor = rg_gym.ReferenceGovernor(plant, backend="numpy")
    assert governor.decide([0.0, 0.5], 0.0, 1.0).kappa == 1
    assert not governor.decide([0.0, 1.39], 0.0, 1.0).feasible  # it could stop on the flat, but not downhill


def test_the_turning_point_counts_between_samples():
    """Braking turns the mass round within a step, up to dt² / 8 beyond both samples."""
    arguments = {"dt": 0.5, "backup": "lqr"}
    with pytest.warns(rg_gym.GovernorWarning, match="between two samples"):
        rg_gym.ReferenceGovernor(mass(**arguments), backend="numpy")
    plant = mass(**arguments, between_samples=True)
    assert (plant.dt / plant.substeps) ** 2 / 8 < 0.005


def test_arrays_and_lists_get_the_same_decisions_and_the_same_errors(wall):
    """Arrays of float64 take a shorter way than other input."""
    for speed in (0.5, 1.3, 1.5):
        assert wall.decide([0.0, speed], [0], 1) == wall.decide(np.array([0.0, speed]), np.zeros(1), 1.0)
    with pytest.raises(ValueError, match="state must be finite"):
        wall.decide(np.array([np.inf, -np.inf]), 0.0, 1.0)
    with pytest.raises(ValueError, match="desired must be finite"):
        wall.decide(np.zeros(2), 0.0, np.nan)
    with pytest.raises(ValueError, match="state must have shape"):
        wall.decide(np.zeros(1), 0.0, 1.0)
