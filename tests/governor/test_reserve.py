"""The reserve against closed forms, and the guarantees that follow from it."""

import gymnasium as gym
import numpy as np
import pytest
from support import lag, pendulum

import rg_gym
from rg_gym import Gaussian, Plant, Recorded, ReferenceGovernor, Uniform
from rg_gym.wrappers import GovernAction

CLEARANCE = 0.001
FINE = {"refinements": 3, "epsilon": 0.0, "vertex_steps": 0, "seed": 0}
BACKENDS = ["cpu", "numpy"]


def highest(plant, **settings):
    """The farthest that one decision goes from rest."""
    return ReferenceGovernor(plant, **FINE | settings).decide([0.0], 0.0, 2.0).reference


def slow(**changes):
    return lag(**{"step": lambda x, v: [0.9 * x[0] + 0.1 * v[0]], "horizon": 150} | changes)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("noise", "reserve", "expected"),
    [
        (Uniform([0.01]), "worst", 0.01 / 0.1),
        (Gaussian([0.01]), 5, 5 * 0.01 / np.sqrt(1 - 0.81)),
        (Uniform([0.01]), 20, 0.01 / 0.1),  # no more than the worst case
        (Gaussian([0.01]), 20, 20 * 0.01 / np.sqrt(1 - 0.81)),  # which has none
        (Recorded([0.0, 0.01]), 4, 0.005 / 0.1 + 4 * 0.005 / np.sqrt(1 - 0.81)),  # its mean counts in full
    ],
)
def test_the_reserve_of_a_first_order_lag(noise, reserve, expected, backend):
    reference = highest(slow(disturbance=noise), reserve=reserve, backend=backend)
    assert reference == pytest.approx(1 - expected - CLEARANCE, abs=2e-4)


@pytest.mark.parametrize("deviations", [4, 5])
def test_uniform_noise_exceeds_its_reserve_as_rarely_as_is_stated(deviations):
    """Against the exact distribution of the summed noise, by convolution."""
    cell = 1e-5
    density = np.ones(1)
    for width in 0.01 * 0.9 ** np.arange(60):
        cells = 2 * round(width / cell) + 1
        density = np.convolve(density, np.full(cells, 1 / cells))
    values = cell * (np.arange(len(density)) - len(density) // 2)

    reserve = 1 - CLEARANCE - highest(slow(disturbance=Uniform([0.01])), reserve=deviations, backend="numpy")
    stated = np.exp(-(deviations**2) / 2)
    assert stated / 100 < density[values > reserve].sum() <= stated


@pytest.mark.parametrize("method", ["grid", "bisection"])
def test_an_uncertain_gain_counts_at_its_worst(method):
    plant = lag(
        step=lambda x, v, p: [0.5 * x[0] + 0.5 * p["gain"] * v[0]],
        outputs=lambda x, v, p: {"level": x[0]},
        parameters={"gain": 1.0},
        uncertainty={"gain": Uniform(0.25)},
    )
    assert highest(plant, method=method) == pytest.approx((1 - CLEARANCE) / 1.25, abs=2e-4)


def test_a_move_does_not_depend_on_the_draw():
    plant = slow(disturbance=Uniform([0.01]))
    assert len({highest(plant, seed=seed) for seed in range(5)}) == 1
    assert len({highest(plant, seed=seed, reserve=0) for seed in range(5)}) == 5


def test_a_hold_needs_no_reserve_but_still_passes_the_scenarios():
    governor = ReferenceGovernor(slow(disturbance=Uniform([0.01])), reserve="worst", epsilon=0.0, seed=0)
    assert governor.decide([0.985], 0.8, 0.8) == (0.8, 1.0, True, False)
    assert not governor.decide([1.001], 0.8, 0.8).feasible


def test_the_reference_does_not_chatter_at_a_limit():
    plant = slow(disturbance=Uniform([0.02]), horizon=40)

    def reversals(**settings):
        env = GovernAction(rg_gym.envs.PlantEnv(plant, rg_gym.profiles.steps([2.0], 1500)), **settings)
        moves = np.diff(rg_gym.rollout(env, seed=0).reference)
        return np.count_nonzero(np.diff(np.sign(moves[moves != 0])))

    assert reversals() == 0
    assert reversals(reserve=0) > 100


def random_linear_plant(seed, **options):
    generator = np.random.default_rng(seed)
    n, m = generator.integers(1, 4), generator.integers(1, 3)
    a, b, c = (generator.normal(size=shape) for shape in ((n, n), (n, m), (2, n)))
    a *= generator.uniform(0.6, 0.93) / np.abs(np.linalg.eigvals(a)).max()
    gains = sum(np.abs(c @ np.linalg.matrix_power(a, step)).sum(axis=1) for step in range(400))
    bound = 0.3 / gains.max()  # the worst noise takes 30% of a margin
    limits = {"y1": (-1, 1), "y2": (-1, 1)}
    noise = {"disturbance": Uniform([bound] * n), "state_error": Uniform([bound / 10] * n)}
    return Plant.linear(a, b, c, discrete=True, limits=limits, dt=1, reference_range=(-3, 3), **noise), a, c, bound


def under_the_most_harmful_noise(seed, steps=600, **settings):
    """Violations and steps with no κ. The noise works toward one limit at a chosen step, and the estimate hides it."""
    plant, a, c, bound = random_linear_plant(seed)
    generator, governor = np.random.default_rng(seed), ReferenceGovernor(plant, seed=0, **settings)
    state, reference, violations, infeasible = plant.nominal_state, plant.nominal_reference, 0, 0
    for _ in range(steps // 30):
        desired = generator.choice([-3.0, 3.0], np.shape(reference))
        row = c[generator.integers(2)] * generator.choice([-1, 1])
        for left in range(29, -1, -1):
            push = np.sign(row @ np.linalg.matrix_power(a, left))
            decision = governor.decide(state - bound / 10 * push, reference, desired)
            reference = decision.reference
            state = plant.step(state, reference) + bound * push
            violations += np.abs(c @ state).max() > 1
            infeasible += not decision.feasible
    return violations, infeasible


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_the_worst_case_reserve_holds_against_the_most_harmful_noise(seed):
    assert under_the_most_harmful_noise(seed, reserve="worst") == (0, 0)


def test_that_noise_does_break_a_governor_without_the_reserve():
    assert sum(under_the_most_harmful_noise(seed, reserve=0)[1] for seed in range(6)) > 0
    assert sum(under_the_most_harmful_noise(seed, reserve=0, recovery=False)[0] for seed in range(6)) > 0


@pytest.mark.parametrize(
    ("plant", "settings", "message"),
    [
        (pendulum, {}, "not linear"),
        (lambda: slow(disturbance=Gaussian([0.001])), {}, "no bound"),
        (lambda: slow(disturbance=Uniform([0.001])), {"horizon": 30}, "horizon of at least"),
    ],
)
def test_the_conditions_of_the_theorem_are_checked(plant, settings, message):
    with pytest.warns(UserWarning, match=message):
        ReferenceGovernor(plant(), reserve="worst", **settings)


def test_noise_that_no_reference_withstands_is_refused_or_warned_of():
    plant = slow(disturbance=Uniform([0.2]))
    with pytest.raises(ValueError, match=r"no reference can be held for ever.*'level'"):
        ReferenceGovernor(plant, reserve="worst")
    with pytest.warns(UserWarning, match="takes the whole margin of 'level'"):
        ReferenceGovernor(plant)


@pytest.mark.parametrize("seed", range(8))
def test_random_stable_plants_keep_their_limits(seed):
    """Two or three states, a saturating coupling, one or two references, and a limit that the reference acts on."""
    generator = np.random.default_rng(seed)
    n, m = generator.integers(2, 4), generator.integers(1, 3)
    spin = generator.normal(size=(n, n))
    a = spin - spin.T - np.diag(generator.uniform(0.5, 1.5, n))
    b, c, d = (generator.normal(size=shape) for shape in ((n, m), (2, n), (m,)))
    plant = Plant(
        dynamics=lambda x, v: a @ x + 0.4 * np.tanh(x[::-1]) + b @ v,
        outputs=lambda x, v: {"first": c[0] @ x, "second": c[1] @ x + 0.3 * d @ v},
        limits={"first": (-1, 1), "second": (-0.7, 1.2)},
        dt=0.2,
        nominal_state=np.zeros(n),
        nominal_reference=np.zeros(m),
        reference_range=(-3, 3),
        disturbance=[Uniform, Gaussian][seed % 2](np.full(n, 0.002)),
    )
    report = rg_gym.stress(plant, steps=4000, seed=seed, progress=False)
    assert (report.violations, report.uncertified_steps) == (0, 0)
    assert min(report.worst_margins.values()) < 0.25  # it was not safe by standing still


def test_the_papers_profile_hardly_ever_lacks_a_kappa():
    run = rg_gym.rollout(GovernAction(gym.make("FuelCellAirPath-v0", profile="paper")), seed=0)
    assert run.violations == 0
    assert (~run.feasible).sum() <= 10
    assert np.sqrt(np.mean((run.reference - run.demand) ** 2)) < 12


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("start", [1.5, 4.0, -3.0])
def test_outside_its_limits_a_plant_gets_back_no_later_than_without(start, backend):
    plant = slow(horizon=40)

    def steps_outside(choose):
        state, reference, count = np.array([start]), 0.9 * np.sign(start), 0
        while abs(state[0]) > 1:
            reference = choose(state, reference)
            state, count = plant.step(state, reference), count + 1
        return count

    governor = ReferenceGovernor(plant, backend=backend)
    governed = steps_outside(lambda state, reference: governor.decide(state, reference, 0.0).reference)
    assert governed <= steps_outside(lambda state, reference: 0.0) == np.ceil(np.log(abs(start)) / -np.log(0.9))


def test_a_horizon_that_ends_before_the_overshoot_is_warned_of():
    with pytest.warns(UserWarning, match=r"horizon=10 ends before.*'angle'"):
        ReferenceGovernor(pendulum(), horizon=10)
    with pytest.warns(UserWarning, match="horizon=10 ends before"):
        ReferenceGovernor(pendulum(horizon=10))
