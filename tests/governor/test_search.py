import numpy as np
import pytest
from support import NOISE, X0, lag, pendulum, transients

import rg_gym
from rg_gym import Plant, ReferenceGovernor
from rg_gym.analysis.simulator import simulator_of
from rg_gym.plants import fuel_cell


def closed_loop(governor, start, desired, steps, seed=0):
    """The fuel cell's decisions under its noise, each checked at both ends of its step."""
    plant = governor.plant
    simulator = simulator_of(plant._model)  # compiled, since NumPy would take ten times as long as the governor
    states = [plant.steady_state(start)]
    references = [start]
    decisions = []
    for noise in np.random.default_rng(seed).uniform(-NOISE, NOISE, (steps, 4)):
        decisions.append(governor.decide(states[-1], references[-1], desired))
        references.append(decisions[-1].reference)
        states.append(simulator.step(np.append(states[-1], references[-1])[None])[0] + noise)
    if governor.settings.vertex_steps:
        margins = plant.margins(np.array([states[:-1], states[1:]]), np.array(references[1:])[:, None])
        assert np.min(list(margins.values())) >= 0
    return decisions


@pytest.mark.slow
def test_the_papers_grid_stalls_and_the_default_does_not():
    plant = fuel_cell(("oer",))
    paper = closed_loop(ReferenceGovernor(plant, preset="paper", n_scenarios=64, seed=0), 100.0, 300.0, 1000)
    assert {decision.reference for decision in paper} == {100.0}
    assert closed_loop(ReferenceGovernor(plant, seed=0, reserve=0), 100.0, 300.0, 3000)[-1].reference == 300.0
    # Down here the noise takes nearly all the margin, so keeping the reserve makes the climb slower.
    assert closed_loop(ReferenceGovernor(plant, seed=0), 100.0, 300.0, 4500)[-1].reference == 300.0


def test_a_demand_below_the_steady_range_settles_at_its_edge():
    decisions = closed_loop(ReferenceGovernor(fuel_cell(), seed=0), 200.0, 100.0, 1000)
    edge = fuel_cell().steady_range[0]
    assert all(edge <= decision.reference < edge + 0.1 for decision in decisions[-300:])


@pytest.mark.parametrize("demand", [140.0, 220.0, 300.0])
def test_recovery_does_not_drift_from_a_reachable_demand(demand):
    decisions = closed_loop(ReferenceGovernor(fuel_cell(), seed=0), 180.0, demand, 3000)
    assert max(abs(decision.reference - demand) for decision in decisions[1000:]) < 0.5


def test_when_no_kappa_passes():
    decision = ReferenceGovernor(fuel_cell(), seed=0).decide(X0, 213.0, 300.0)
    assert (decision.kappa, decision.feasible, decision.recovered) == (0, False, True)
    assert 209 < decision.reference < 200 * 2 / 1.9  # where the OER meets its limit, less room for the noise
    assert ReferenceGovernor(fuel_cell(), recovery=False).decide(X0, 213.0, 300.0) == (213.0, 0, False, False)


def test_with_nothing_admissible_recovery_takes_the_least_shortfall():
    plant, state = pendulum(disturbance=None), [0.0, 4.5]
    decision = ReferenceGovernor(plant).decide(state, 0.0, 0.5)
    assert (decision.feasible, decision.recovered) == (False, False)

    def shortfall(reference):
        x, total = state, 0.0
        for _ in range(plant.horizon + 1):
            total += max(-plant.margins(x, reference)["angle"], 0.0)
            x = plant.step(x, reference)
        return total

    least = min(map(shortfall, np.linspace(*plant.steady_range, 25)))
    assert shortfall(decision.reference) <= 1.01 * least < shortfall(0.5)


def test_the_largest_passing_kappa_wins_though_smaller_ones_fail():
    plant = lag(outputs=lambda x, v: {"level": abs(v[0] - 0.5)}, limits={"level": (0.2, 1.0)}, epsilon=0.0)
    governor = ReferenceGovernor(plant, refinements=0, grid_size=11)
    passing = governor.feasibility([0.0], 0.4, 1.9)[:, 0]
    assert passing.tolist() == [False] * 3 + [True] * 5 + [False] * 3
    assert governor.decide([0.0], 0.4, 1.9).kappa == 0.7


def test_bisection_is_the_least_of_each_scenarios_own_result():
    governor = ReferenceGovernor(fuel_cell(), preset="paper", method="bisection", horizon=64)
    scenarios = np.random.default_rng(0).uniform(-NOISE, NOISE, (9, 64, 4))
    for case in transients(fuel_cell(), 15, 0):
        alone = [governor.decide(*case, scenarios=scenario[None]) for scenario in scenarios]
        if all(decision.feasible for decision in alone):
            assert governor.decide(*case, scenarios=scenarios).kappa == min(decision.kappa for decision in alone)


def test_corners_come_on_top_of_the_samples():
    plant = lag(step=lambda x, v: [v[0]], disturbance=rg_gym.Uniform([0.25]), horizon=1)
    settings = {"n_scenarios": 2, "seed": 0, "refinements": 2, "reserve": 0}
    assert ReferenceGovernor(plant, **settings).decide([0.0], 0.0, 2.0).reference == pytest.approx(0.75, abs=1e-3)
    assert ReferenceGovernor(plant, vertex_steps=0, **settings).decide([0.0], 0.0, 2.0).reference > 0.76


def test_the_state_error_tightens_the_decision():
    plant = lag(outputs=lambda x, v: {"level": 2 * v[0] - x[0]}, state_error=rg_gym.Uniform([0.2]))
    assert ReferenceGovernor(plant, reserve=0).decide([0.0], 0.0, 1.0).reference == pytest.approx(0.4, abs=2e-3)
    assert ReferenceGovernor(plant).decide([0.0], 0.0, 1.0).reference == pytest.approx((1 - 3 * 0.2) / 2, abs=2e-3)


def admissible_kappa(a, b, c, d, state, previous, desired, horizon, epsilon):
    """The largest κ in the maximal output admissible set of |y| ≤ 1, whose rows are linear in κ."""
    rows, free, forced = [], np.eye(len(a)), np.zeros_like(b)
    for _ in range(horizon + 1):
        rows.append((c @ free @ state + (c @ forced + d) @ previous, (c @ forced + d) @ (desired - previous), 1))
        free, forced = a @ free, a @ forced + b
    gain = c @ np.linalg.solve(np.eye(len(a)) - a, b) + d
    rows.append((gain @ previous, gain @ (desired - previous), 1 - epsilon))
    return min(1, *(((bound - np.sign(slope) * start) / abs(slope)).min() for start, slope, bound in rows))


@pytest.mark.parametrize("seed", range(8))
def test_linear_plants_match_the_maximal_output_admissible_set(seed):
    generator = np.random.default_rng(seed)
    n, m = generator.integers(1, 5), generator.integers(1, 3)
    a, b, c, d = (generator.normal(size=shape) for shape in ((n, n), (n, m), (2, n), (2, m)))
    a *= generator.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(a)).max()
    limits = {"y1": (-1, 1), "y2": (-1, 1)}
    plant = Plant.linear(a, b, c, d, discrete=True, limits=limits, dt=1, reference_range=(-2, 2), horizon=150)
    for settings, resolution in (
        ({}, 1 / 31**2),
        ({"refinements": 0}, 1 / 31),
        ({"method": "bisection"}, 1 / 128 / 31),
    ):
        governor, state, previous = ReferenceGovernor(plant, reserve=0, **settings), np.zeros(n), np.zeros(m)
        for desired in generator.uniform(-2, 2, (20, m)):
            exact = admissible_kappa(a, b, c, d, state, previous, desired, 150, plant.epsilon)
            decision = governor.decide(state, previous, desired)
            assert decision.feasible
            assert exact - resolution - 1e-4 <= decision.kappa <= exact
            previous = previous + 0.9 * (decision.reference - previous)
            state = a @ state + b @ previous


def test_scenarios_are_drawn_afresh_and_follow_the_seed():
    def references(seed):
        governor = ReferenceGovernor(fuel_cell(), seed=seed, vertex_steps=0, n_scenarios=2, refinements=2, reserve=0)
        return [governor.decide(X0, 200.0, 140.0).reference for _ in range(5)]

    assert references(0) == references(0) != references(1)
    assert len(set(references(0))) > 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": X0[:3]}, r"state must have shape \(4,\)"),
        ({"previous": np.nan}, "previous must be finite"),
        ({"desired": [1, 2]}, "desired must have shape"),
        ({"desired": "300"}, "desired must be a real number"),
        ({"scenarios": np.zeros((2, 5, 4))}, "scenarios must have shape"),
        ({"scenarios": np.full((2, 64, 4), np.nan)}, "scenarios must be finite"),
    ],
)
def test_bad_input_changes_nothing(arguments, message):
    settings = {"seed": 0, "vertex_steps": 0, "refinements": 3, "reserve": 0}  # so that each draw shows in the result
    governor, twin = (ReferenceGovernor(fuel_cell(), **settings) for _ in range(2))
    good = {"state": X0, "previous": 200.0, "desired": 140.0}
    for method in (governor.decide, governor.feasibility):
        with pytest.raises(ValueError, match=message):
            method(**good | arguments)
    assert governor.decide(**good) == twin.decide(**good)
