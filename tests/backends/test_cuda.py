"""The CUDA back end decides as the others do, and searches no more often than it must."""

import importlib.util

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, ROOT, X0, capped, lag, pendulum, python, random_actions, tank, trace, transients

import rg_gym
from rg_gym import ReferenceGovernor
from rg_gym.governor.governor import engine_of
from rg_gym.governor.search import workspace
from rg_gym.plants import fuel_cell, two_tanks

# Any warning of numba-cuda's fails a test. The horizons are short on purpose, so that the tests are quick.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*horizon:rg_gym.checks.GovernorWarning")


def explicit_scenarios(scale):
    for plant, noise in ((fuel_cell(), [50, 10, 50, 0]), (pendulum(substeps=3), [0.01, 0.05])):
        settings = {"preset": "paper", "grid_size": 7, "horizon": 6 * scale}
        ours, exact = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "numpy"))
        tables = []
        for count, case in zip((1, 5, 23), transients(plant, 3, 0), strict=True):
            scenarios = np.random.default_rng(count).uniform(-1, 1, (count, 6 * scale, len(noise))) * noise
            tables.append(exact.feasibility(*case, scenarios=scenarios))
            assert (ours.feasibility(*case, scenarios=scenarios) == tables[-1]).all()
            assert ours.decide(*case, scenarios=scenarios) == exact.decide(*case, scenarios=scenarios)
        assert 0 < np.hstack(tables).mean() < 1


def same_seed(scale):
    noisy = pendulum(disturbance=rg_gym.Gaussian([0.01, 0.05]), state_error=rg_gym.Recorded([[0, 0], [0.01, -0.02]]))
    for plant, settings in (
        (fuel_cell(), {"refinements": 2}),
        (two_tanks(), {"method": "bisection", "iterations": 3, "vertex_steps": 2}),
        (noisy, {"precision": "float64", "vertex_steps": 0}),
        (noisy, {}),
        (noisy, {"method": "bisection", "iterations": 4, "reserve": 0}),
        (pendulum(substeps=3), {"reserve": 0}),
        (pendulum(dt=0.5, between_samples=True), {}),
    ):
        settings |= {"grid_size": 4, "horizon": 4 * scale, "n_scenarios": 3 * scale**2, "seed": 1}
        ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
        for case in transients(plant, 4, 1):
            assert (ours.feasibility(*case) == cpu.feasibility(*case)).all()
            np.testing.assert_equal(tuple(ours.decide(*case)), tuple(cpu.decide(*case)))


def same_random_numbers(scale):
    """Each scenario passes or fails on its own draws alone, so equal tables mean equal words, wrap-around included."""
    plant = lag(step=lambda x, v: [0.01 * x[0] + 0.01 * v[0]], disturbance=rg_gym.Uniform([1.2]))
    settings = {"preset": "paper", "grid_size": 2, "horizon": 4, "n_scenarios": 130 * scale, "seed": 2}
    tables = [ReferenceGovernor(plant, backend=name, **settings).feasibility([0], 0, 1) for name in ("cuda", "numpy")]
    assert 0.3 < tables[0].mean() < 0.7
    assert (tables[0] == tables[1]).all()


def recovery(scale):
    plant, outcomes = lag(outputs=lambda x, v: {"level": 2 * v[0] - x[0]}, disturbance=rg_gym.Uniform([0.01])), []
    settings = {"grid_size": 3, "horizon": 3 * scale, "n_scenarios": scale, "seed": 0}
    for state in (0.0, 50.0):
        ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
        outcomes.append(ours.decide([state], 0.52, 0.9))
        assert outcomes[-1] == cpu.decide([state], 0.52, 0.9)
    assert [outcome[2:] for outcome in outcomes] == [(False, True), (False, False)]


def undefined_states(scale):
    governor = ReferenceGovernor(fuel_cell(), backend="cuda", grid_size=2, horizon=2 * scale, n_scenarios=2)
    for index in range(3):
        assert not governor.feasibility(X0 * (np.arange(4) != index), 200.0, 205.0).any()
    assert not governor.feasibility(X0, 0.0, 0.0).any()


def a_batch(scale):
    traces = []
    for backend in ("cuda", "cpu"):
        settings = {"backend": backend, "grid_size": 4, "horizon": 3 * scale, "n_scenarios": 2, "recovery": False}
        envs = rg_gym.wrappers.vector.GovernAction(gym.make_vec(FUEL_CELL, 3), **settings)
        envs.reset(seed=0)
        traces.append(trace(envs, random_actions(envs.action_space, 2)))
    assert traces[0] == traces[1]


def wider_plants(scale):
    settings = {"n_scenarios": 2 * scale, "horizon": 12, "seed": 0}
    for plant, measured in ((tank(disturbance=rg_gym.Uniform([0.002])), None), (capped(rate=0.01), {"cap": 0.9})):
        ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
        decisions = [ours.decide([state], 0.0, 1.0, measured=measured) for state in (0.5, 0.95, 1.2)]
        assert decisions == [cpu.decide([state], 0.0, 1.0, measured=measured) for state in (0.5, 0.95, 1.2)]
        assert decisions[0].feasible
        assert not decisions[2].feasible


def a_backup_controller(scale):
    plant = lag(
        step=lambda x, v: [1.1 * x[0] + 0.2 * v[0]],
        reference_range=(-1.0, 1.0),
        backup=lambda x: [np.clip(-2 * x[0], -1, 1)],
        disturbance=rg_gym.Uniform([0.01]),
    )
    settings = {"n_scenarios": scale, "seed": 0}
    ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
    decisions = [ours.decide([state], 0.0, 1.0) for state in (0.0, 0.85, 1.2)]
    assert decisions == [cpu.decide([state], 0.0, 1.0) for state in (0.0, 0.85, 1.2)]
    assert [(decision.reference == 1, decision.feasible) for decision in decisions] == [(1, 1), (0, 1), (0, 0)]


CHECKS = [
    explicit_scenarios,
    same_seed,
    same_random_numbers,
    recovery,
    undefined_states,
    a_batch,
    wider_plants,
    a_backup_controller,
]


@pytest.mark.parametrize("check", CHECKS)
def test_on_a_gpu(gpu, check):
    check(8)


def test_every_gpu_test_also_runs_on_the_stand_in():
    marking = [path.name for path in (ROOT / "tests").rglob("*.py") if "mark" + ".gpu" in path.read_text("utf-8")]
    assert marking == ["conftest.py"]


@pytest.mark.skipif(importlib.util.find_spec("numba_cuda") is None, reason="needs numba-cuda")
@pytest.mark.slow
def test_in_the_simulator():
    code = f"""
        import runpy
        checks = runpy.run_path({__file__!r})
        for name in ("same_random_numbers", "recovery", "a_batch"):
            checks[name](1)
        print("agreed")
    """
    assert python(code, NUMBA_ENABLE_CUDASIM=1) == "agreed"


NOISY = lag(disturbance=rg_gym.Uniform([0.05]))


def engine(backend, n_envs, **settings):
    return engine_of(ReferenceGovernor(NOISY, backend=backend, n_scenarios=9, **settings)).for_envs(n_envs)


def inputs(states, desired):
    """Each env holds its state, or the nearest reference that is admissible."""
    states, desired = np.array([states, desired], float)[..., None]
    keys = np.arange(len(states), dtype=np.uint64) + np.uint64(2**63)
    return states, states.clip(-0.9, 0.9), desired, np.zeros((len(states), 0)), keys


@pytest.fixture
def passes(monkeypatch):
    """How many envs each pass of the compiled search takes."""
    counts, callable_of = [], workspace.callable_of

    def counting(function, keeps_gil):
        run = callable_of(function, keeps_gil=keeps_gil)
        return lambda *words: (keeps_gil and counts.append(words[-1])) or run(*words)

    monkeypatch.setattr(workspace, "callable_of", counting)
    return counts


@pytest.mark.parametrize("settings", [{}, {"reserve": 0}, {"reserve": 0, "method": "bisection"}])
def test_one_env_is_searched_once_however_many_queries_it_has(driver, passes, settings):
    ours = engine("cuda", 1, **settings)
    for state in (0.0, 0.9, 1.5):
        ours.decide(*inputs([state], [2.0]))
    assert passes == [1, 1, 1]
    assert len(driver.launches) > 3


def test_a_batch_takes_one_pass_and_one_launch_but_for_envs_that_fail(driver, passes):
    ours = engine("cuda", 4)
    assert ours.decide(*inputs([0.0, 0.1, 0.2, -0.3], [2.0, -2.0, 0.5, 0.0])).feasible.all()
    assert (passes, len(driver.launches)) == ([4], 1)
    assert ours.decide(*inputs([0.0, 0.1, 1.5, -0.3], [2.0, -2.0, 0.5, 0.0])).feasible.tolist() == [1, 1, 0, 1]
    assert passes == [4, 4, 1]


@pytest.mark.parametrize("log_size", [None, 1])
@pytest.mark.parametrize("n_slots", [8, 1])
@pytest.mark.parametrize("settings", [{}, {"reserve": 0, "refinements": 2}, {"reserve": 0, "method": "bisection"}])
def test_a_batch_agrees_with_the_cpu_whatever_room_its_queries_have(gpu, monkeypatch, settings, n_slots, log_size):
    capacity = workspace._capacity
    monkeypatch.setattr("rg_gym.backends.cuda.MAX_GUESSES", n_slots)
    monkeypatch.setattr(workspace, "useful_threads", lambda *_: 1 if n_slots == 1 else 2)
    if log_size:
        monkeypatch.setattr(workspace, "_capacity", lambda *given: capacity(*given)._replace(n_queries=log_size))
    ours, cpu = (engine(name, 12, **settings) for name in ("cuda", "cpu"))
    generator = np.random.default_rng(0)
    for count in (12, 7):
        given = inputs(generator.uniform(-1.3, 1.3, count), generator.uniform(-2, 2, count))
        expected = cpu.decide(*given)
        np.testing.assert_equal(tuple(ours.decide(*given)), tuple(expected))
        assert 0 < expected.feasible.mean() < 1


def test_guessed_queries_of_one_env_share_a_launch(driver, passes):
    """Without the reserve, a move is screened over a few steps, and then tried over the horizon."""
    plant = two_tanks()
    state, held = plant.nominal_state, plant.nominal_reference
    given = [np.tile(row, (3, 1)) for row in (state, held, 1.01 * np.array(held), np.zeros(0))]
    settings = {"reserve": 0, "refinements": 1, "n_scenarios": 2}
    engine = engine_of(ReferenceGovernor(plant, backend="cuda", **settings)).for_envs(3)
    assert (engine.decide(*given, np.arange(3, dtype=np.uint64)).kappa == 1).all()
    assert (passes, len(driver.launches)) == ([3], 1)
    assert driver.launches[0].scalars[4] > 3  # the number of queries
