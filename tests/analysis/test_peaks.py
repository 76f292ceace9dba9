"""Limits between the samples, judged by the exact solution of a linear system."""

import functools

import numpy as np
import pytest
from scipy.linalg import expm
from support import lag

import rg_gym
from rg_gym.definition.plant import analysis_of


def swing(frequency, damping):
    return np.array([[0, 1, 0], [-(frequency**2), -2 * damping * frequency, frequency**2], [0, 0, 0]])


SWING = swing(2.2, 0.08)


@functools.cache
def plant(kind, between_samples, dt=1.0):
    options = {"limits": {"y": (-1, 1)}, "dt": dt, "reference_range": (-2, 2), "between_samples": between_samples}
    if kind == "linear":
        return rg_gym.Plant.linear(SWING[:2, :2], SWING[:2, 2], [[1, 0]], **options)
    return rg_gym.Plant(
        dynamics=lambda x, u: SWING[:2, :2] @ x + SWING[:2, 2] * u[0],
        controller=(lambda x, v: v) if kind == "sampled" else None,
        outputs=lambda x, v: {"y": x[0]},
        nominal_state=[0.0, 0.0],
        nominal_reference=0.0,
        **options,
    )


@pytest.mark.parametrize("kind", ["continuous", "linear", "sampled"])
def test_the_least_margins_are_those_of_the_exact_solution(kind):
    model = analysis_of(plant(kind, True)).model
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    paths = np.array([points @ expm(SWING * time)[0] for time in np.linspace(0, 1, 200)])
    exact = np.column_stack([1 + paths.min(axis=0), 1 - paths.max(axis=0)])
    assert model.least_margins(points) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(("kind", "backend"), [("continuous", "cpu"), ("linear", "cpu"), ("linear", "numpy")])
def test_the_limit_holds_at_all_times(kind, backend):
    governor = rg_gym.ReferenceGovernor(plant(kind, True), seed=0, threads=1, backend=backend, n_scenarios=2)
    fine = expm(SWING / 50)
    point = np.zeros(3)
    path = []
    for step in range(9):
        point[2] = governor.decide(point[:2], point[2], 2 * (-1) ** (step // 3)).reference
        for _ in range(50):
            point = fine @ point
            path.append(point[0])
    assert 0.97 < np.abs(path).max() <= 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["continuous", "linear", "sampled"])
def test_a_missed_peak_is_named(kind):
    with pytest.warns(rg_gym.GovernorWarning, match="between_samples=True"):
        rg_gym.ReferenceGovernor(plant(kind, False), backend="numpy")
    rg_gym.ReferenceGovernor(plant(kind, False, dt=0.05), backend="numpy")


@pytest.mark.parametrize("system", [swing(2 * np.pi, 0.05), swing(10 * np.pi, 0.05), swing(3e4, 0.3)])
def test_peaks_that_no_sample_shows_at_all(system):
    """Whole periods fit into a step, or the overshoot is over within a thousandth of it."""
    make = functools.partial(lag, step=None, dynamics=lambda x, v: system[:2] @ [*x, v[0]], nominal_state=[0.0, 0.0])
    assert analysis_of(make()).missed_peaks.min() > 0.1


def test_a_peak_that_even_the_most_substeps_miss_is_named():
    system = swing(3e4, 0.3)
    with pytest.warns(rg_gym.GovernorWarning, match="substeps=64 is too coarse"):
        rg_gym.Plant.linear(
            system[:2, :2],
            system[:2, 2],
            [[1, 0]],
            limits={"y": (-1, 1)},
            dt=1,
            reference_range=(-2, 2),
            between_samples=True,
        )


def test_a_discrete_plant_has_nothing_between_its_samples():
    with pytest.raises(ValueError, match="continuous time"):
        lag(between_samples=True)
