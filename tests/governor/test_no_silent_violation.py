"""Plants on which a horizon, a reserve or a corner that is guessed once at rest gives a wrong "safe"."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import signal
from support import lag

import rg_gym
from rg_gym import Plant, Recorded, ReferenceGovernor, Uniform
from rg_gym.analysis.simulator import simulator_of
from rg_gym.certificate.worst_cases import scenario_corners, unpushed_cases
from rg_gym.envs import PlantEnv, PlantVectorEnv
from rg_gym.wrappers import GovernAction, vector

pytestmark = pytest.mark.filterwarnings("error::rg_gym.GovernorWarning")


def drive(governor, commands, noise=None, state=None, reference=None):
    """The states, references and decisions of an episode."""
    model = governor.plant._model
    state = governor.plant.nominal_state if state is None else state
    reference = governor.plant.nominal_reference if reference is None else reference
    states, decisions = [], []
    for step, command in enumerate(commands):
        decisions.append(governor.decide(state, reference, command))
        reference = decisions[-1].reference
        state = simulator_of(model).step(model.points(state=state, reference=np.atleast_1d(reference)))
        state = state + (0.0 if noise is None else noise[step])
        states.append(state)
    return np.array(states), np.array([each.reference for each in decisions]), decisions


def are_certified(decisions):
    return all(each.feasible or each.recovered for each in decisions)


def late_plant(kind, rng):
    """The transition, the input and the output of a plant whose slowest pole says little of its response."""
    if kind == "lightly damped":
        turn = rng.uniform(0.2, 1.0)
        a = rng.uniform(0.97, 0.985) * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        return a, np.eye(2)[:, :1], np.eye(2)[1:]
    size = rng.integers(20, 35)
    poles = rng.uniform(0.7, 0.85, size) if kind == "chain" else np.where(np.arange(size) == size - 1, 0.8, 0.0)
    cells = np.eye(size)
    return np.diag(poles) + (1 - poles)[:, None] * np.eye(size, k=-1), (1 - poles[0]) * cells[:, :1], cells[-1:]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["chain", "delay", "lightly damped"])
def test_the_theorem_holds_under_the_most_harmful_noise(kind, seed):
    rng = np.random.default_rng(seed)
    a, b, c = late_plant(kind, rng)
    response = signal.dimpulse((a, np.eye(len(a))[:, :1], c, 0, 1), n=900)[1][0].ravel()[1:]
    taken = rng.uniform(0.2, 0.4)
    bound = taken / np.abs(response).sum() * np.eye(len(a))[0]
    b = b / (c @ np.linalg.solve(np.eye(len(a)) - a, b)).item()
    options = {"limits": {"y": (-1, 1)}, "dt": 1, "reference_range": (-1.5, 1.5), "disturbance": Uniform(bound)}
    governor = ReferenceGovernor(Plant.linear(a, b, c, discrete=True, **options), reserve="worst", seed=0)

    noise = np.where(response[::-1] < 0, -1, 1)[:, None] * bound  # all of it adds up at the last step
    states, references, decisions = drive(governor, [1.5] * len(noise), noise)
    assert all(each.feasible for each in decisions)
    assert 0.95 < (states @ c.T).max() <= 1
    assert references[-1] == pytest.approx(1 - taken, abs=0.02)


def test_a_move_is_refused_if_its_prediction_breaks_a_limit_beyond_the_horizon():
    """A step of 1 overshoots by 73% at step 32. No later decision is needed to see that."""
    options = {"limits": {"y": (None, 1)}, "dt": 0.1, "reference_range": (0, 2), "horizon": 10}
    plant = Plant.linear([[0, 1], [-1, -0.2]], [[0], [1]], [[1, 0]], **options)
    overshoot = np.exp(-np.pi * 0.1 / np.sqrt(0.99))
    for backend in ("cpu", "numpy"):
        with pytest.warns(rg_gym.GovernorWarning, match="horizon=10"):
            governor = ReferenceGovernor(plant, backend=backend)
        assert governor.decide([0, 0], 0.0, 0.9).reference == pytest.approx(0.975 / (1 + overshoot), abs=0.002)


def test_a_prediction_that_only_stalls_has_not_settled():
    """The first stage all but stops at 0.3, and its rush from there makes the second overshoot."""

    def dynamics(x, v):
        speed = 1 - 0.995 * np.exp(-(((x[0] - 0.3) / 0.1) ** 2))
        return [3 * speed * (v[0] - x[0]), x[2], x[0] - x[1] - 0.6 * x[2]]

    options = {"nominal_state": [0, 0, 0], "nominal_reference": 0, "reference_range": (0, 1), "horizon": 50}
    plant = Plant(dynamics=dynamics, outputs=lambda x, v: {"y": x[1]}, limits={"y": (None, 1)}, dt=0.1, **options)
    start = np.array([0.28, 0.28, 0.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        move = ReferenceGovernor(plant).decide(start, 0.28, 0.94).reference
    held = simulator_of(plant._model).run(plant._model.points(state=start, reference=np.array([move])), 1000)
    assert 0 <= min(sample.margins.item() for sample in held) < 0.05


def carriage(noise):
    return Plant(
        dynamics=lambda x, v: [x[1], np.clip(16 * (v[0] - x[0]) - 7 * x[1], -0.8, 0.8)],
        outputs=lambda x, v: {"position": x[0]},
        limits={"position": (-1, 1)},
        dt=0.05,
        nominal_state=[0.0, 0.0],
        nominal_reference=0.0,
        reference_range=(-1.4, 1.4),
        disturbance=Uniform([0.0, noise]),
    )


def test_a_loop_that_brakes_at_full_force_keeps_its_limit():
    plant = carriage(0.015)
    noise = np.random.default_rng(0).uniform(-1, 1, (3600, 2)) * [0, 0.015]
    commands = 1.4 * (-1.0) ** (np.arange(3600) // 120)
    states, references, decisions = drive(ReferenceGovernor(plant, seed=0), commands, noise)
    assert 0.93 < np.abs(states[:, 0]).max() <= 1
    assert are_certified(decisions)

    plain = ReferenceGovernor(plant, seed=0, backend="numpy")
    for step in (125, 150, 165):
        decision = plain.decide(states[step - 1], references[step - 1], commands[step])
        assert decision.reference == pytest.approx(references[step], abs=0.005)


def test_noise_that_can_overpower_the_loop_is_warned_of():
    with pytest.warns(rg_gym.GovernorWarning, match="overpower"):
        ReferenceGovernor(carriage(0.12))


def test_the_worst_corner_of_many_parameters_is_found():
    signs = {f"p{index}": sign for index, sign in enumerate([1, -1, -1, 1, 1, -1, 1, -1, 1])}

    def step(x, v, p):
        gain = 1.0
        for name, sign in signs.items():
            gain = gain * (1 + sign * p[name])
        return [0.5 * x[0] + 0.5 * gain * v[0]]

    plant = lag(
        step=step,
        outputs=lambda x, v, p: {"level": x[0]},
        parameters=dict.fromkeys(signs, 0.0),
        uncertainty=dict.fromkeys(signs, Uniform(0.04)),
    )
    assert plant.steady_range[1] == pytest.approx(0.95 / 1.04**9)
    worst = 0.04 * np.array(list(signs.values()))
    assert np.isclose(unpushed_cases(plant._analysis, 0).parameters, worst).all(axis=1).any()
    assert (scenario_corners(plant._analysis).parameters == (worst > 0)).all(axis=1).any()


@pytest.mark.parametrize("kind", ["gusts", "swell"])
def test_a_log_is_governed_by_the_plants_response_to_it(kind):
    rng = np.random.default_rng(1)
    log = signal.lfilter([1], [1, -0.97], rng.normal(size=1500)) if kind == "gusts" else np.sin(0.3 * np.arange(1500))
    rows = np.outer(0.01 * log / np.abs(log).max(), [0, 1])
    options = {"limits": {"y": (-1, 1)}, "dt": 0.3, "reference_range": (-1.5, 1.5), "disturbance": Recorded(rows)}
    plant = Plant.linear([[0, 1], [-1, -0.2]], [[0], [1]], [[1, 0]], **options)
    states, references, decisions = drive(ReferenceGovernor(plant, seed=0), [1.5] * len(rows), rows)
    assert states[:, 0].max() <= 1
    assert references[-1] > 0.7
    assert are_certified(decisions)

    asked = (states[-1], references[-1] + 0.1, 1.5)
    tables = [ReferenceGovernor(plant, seed=0, backend=each).feasibility(*asked) for each in ("cpu", "numpy")]
    assert (tables[0] != tables[1]).mean() < 0.01


def uncoupled(size, shared=None):
    """Lags with a limit each, and perhaps one on a weighted sum."""
    outputs = np.eye(size) if shared is None else np.vstack([np.eye(size), shared])
    limits = {f"y{index}": (-1, 1) for index in range(len(outputs))}
    return Plant.linear(-np.eye(size), np.eye(size), outputs, limits=limits, dt=0.2, reference_range=(-3, 3))


def test_references_share_a_limit_evenly_in_any_order():
    for blocked in range(3):
        is_sharing = np.arange(3) != blocked
        start = np.where(is_sharing, 0.0, 0.94999)
        governor = ReferenceGovernor(uncoupled(3, 1.0 * is_sharing))
        _, references, _ = drive(governor, [[3.0] * 3] * 3, state=start, reference=start)
        assert references[-1] == pytest.approx(np.where(is_sharing, 0.475, 0.95), abs=0.005)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_many_references_back_off_together(backend):
    """Each level is about to coast over its limit, unless its own reference backs off."""
    size = 5
    cells, zero = np.eye(size), np.zeros((size, size))
    a = np.block([[zero, cells], [-cells, -1.4 * cells]])
    limits = {f"y{index}": (-1, 1) for index in range(size)}
    plant = Plant.linear(
        a, np.vstack([zero, cells]), np.hstack([cells, zero]), limits=limits, dt=0.3, reference_range=(-1, 1)
    )
    sides = np.array([1, -1, 1, 1, -1])
    decision = ReferenceGovernor(plant, backend=backend).decide(
        np.r_[0.9 * sides, 0.4 * sides], 0.9 * sides, 0.9 * sides
    )
    assert decision.recovered
    assert np.ptp(decision.reference * sides) < 1e-12


def test_only_references_that_feed_an_integrator_are_returned():
    def plan_of(dynamics):
        options = {"nominal_state": [0.5, 0.0], "nominal_reference": [0, 0], "reference_range": (-1, 1), "dt": 0.1}
        outputs = {"outputs": lambda x, v: {"level": x[0], "heat": x[1]}, "limits": {"level": (0, 1), "heat": (-2, 2)}}
        return Plant(dynamics=dynamics, **outputs, **options)._analysis.plan.feeds_integrator.tolist()

    assert plan_of(lambda x, v: [v[0], v[1] - x[1]]) == [True, False]
    assert plan_of(lambda x, v: [v[0] - 0.1 * x[1], v[1] - x[1]]) == [True, True]  # the heat boils some off
    assert plan_of(lambda x, v: [v[0] * v[1], v[1] - x[1]]) == [True, True]


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_the_plan_counters_a_measured_drift(backend):
    """Without that, the load's drift over the horizon would take 0.4 of the margin."""
    plant = lag(
        step=lambda x, v, p: [0.5 * x[0] + 0.5 * (v[0] + 2 * p["load"])],
        outputs=lambda x, v, p: {"level": x[0]},
        parameters={"load": 0.0},
        measured={"load": rg_gym.Measured(-0.3, 0.3, rate=0.01)},
    )
    governor = ReferenceGovernor(plant, backend=backend, seed=0)
    state, reference, levels = np.zeros(1), 0.0, []
    for load in np.minimum(0.01 * np.arange(25), 0.2):
        decision = governor.decide(state, reference, 2.0, measured={"load": load})
        reference = decision.reference
        state = plant.step(state, reference, measured={"load": load})
        levels.append(state.item())
        assert decision.feasible or decision.recovered
    assert 0.9 < min(levels[10:]) <= max(levels) <= 1


def test_a_governed_env_starts_with_its_reserve_and_an_env_alone_as_ever():
    """The worst noise takes 0.1 / (1 - 0.5) of the margin."""
    inner = PlantEnv(lag(disturbance=Uniform(0.1)), profile=rg_gym.profiles.steps([2.0], 3.0), normalize=False)
    batch = vector.GovernAction(PlantVectorEnv(inner, 2), reserve="worst")
    single = GovernAction(inner, reserve="worst")
    assert single.reset(seed=0)[1]["reference"] == pytest.approx(0.8, abs=0.005)
    assert inner.reset(seed=0)[1]["reference"] == pytest.approx(0.95)

    infos = itertools.chain([batch.reset(seed=0)[1]], (batch.step(np.full((2, 1), 2.0))[-1] for _ in range(9)))
    assert np.array([info["reference"] for info in infos]) == pytest.approx(0.8, abs=0.005)


def test_a_short_horizon_still_leaves_room_for_noise_that_arrives_late():
    """The noise needs 12 steps to reach the outlet, where it can take 0.3 of the margin."""
    a = np.eye(13, k=-1) + np.diag([0.0] * 12 + [0.5])
    options = {"limits": {"y": (-1, 1)}, "dt": 1, "reference_range": (-2, 2), "horizon": 5}
    noise = Uniform(0.3 * np.eye(13)[0])
    plant = Plant.linear(a, np.eye(13)[:, :1], 0.5 * np.eye(13)[-1:], discrete=True, disturbance=noise, **options)
    assert ReferenceGovernor(plant, seed=0).decide(np.zeros(13), 0.0, 2.0).reference == pytest.approx(0.7, abs=0.01)
