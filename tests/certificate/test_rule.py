"""Whatever is derived from the prediction is derived from all of it: its plan, corners, times and inputs."""

import re
import warnings

import numpy as np
import pytest
from scipy.linalg import expm
from support import capped, lag, mass

from rg_gym import GovernorWarning, Measured, Plant, Recorded, ReferenceGovernor, Uniform, profiles
from rg_gym.envs import PlantEnv, PlantVectorEnv
from rg_gym.governor.governor import engine_of
from rg_gym.wrappers import GovernAction, vector

pytestmark = [
    pytest.mark.filterwarnings("error::rg_gym.GovernorWarning"),
    pytest.mark.filterwarnings("ignore:.*proves nothing"),
]
BACKENDS = pytest.mark.parametrize("backend", ["cpu", "numpy"])


def terms_of(governor):
    """The largest of each term, for each constraint."""
    terms = engine_of(governor).problem.certificate.tightening.terms
    return {term.name: term.table.reshape(-1, term.table.shape[-1]).max(axis=0) for term in terms}


def balancing(size=1, band=0.02, rate=0.23):
    """Each output must stay near zero, so each reference must cancel the load."""
    return Plant(
        step=lambda x, v, p: 0.4 * x + 0.6 * (v - p["load"]),
        outputs=lambda x, v, p: {f"gap {index}": x[index] for index in range(size)},
        limits={f"gap {index}": (-band, band) for index in range(size)},
        dt=1.0,
        nominal_state=np.zeros(size),
        nominal_reference=np.zeros(size),
        reference_range=(np.full(size, -4.0), np.full(size, 4.0)),
        parameters={"load": 0.0},
        measured={"load": Measured(-3, 3, rate)},
    )


@BACKENDS
@pytest.mark.parametrize("size", [1, 4])
def test_the_fallback_follows_a_load_as_the_plan_did(size, backend):
    plant = balancing(size)
    governor = ReferenceGovernor(plant, seed=0, backend=backend)
    state = reference = np.zeros(size)
    for load in 3 * np.sin(0.07 * np.arange(25)):
        decision = governor.decide(state, reference, np.full(size, 4.0), measured={"load": load})
        reference = decision.reference
        state = plant.step(state, reference, measured={"load": load})
        assert decision.feasible
        assert np.abs(state).max() <= 0.02


def test_a_reference_that_the_governor_did_not_give_is_no_next_step():
    used, new = (ReferenceGovernor(balancing(), seed=0) for _ in range(2))
    used.decide([0.0], 2.0, 2.0, measured={"load": 2.0})
    assert used.decide([0.0], -1.0, -1.0, measured={"load": -1.0}) == new.decide(
        [0.0], -1.0, -1.0, measured={"load": -1.0}
    )


def test_both_wrappers_follow_a_load_and_forget_it_at_a_reset():
    def make():
        return PlantEnv(balancing(), profile=profiles.steps([0.0], 40.0))

    single = GovernAction(make())
    batch = vector.GovernAction(PlantVectorEnv(make(), 2))
    single.reset(seed=0)
    batch.reset(seed=0)
    loads = []
    for _ in range(130):
        *_, truncated, info = single.step([1.0])
        assert (info["feasible"], info["cost"]) == (True, 0)
        loads.append(info["reference"])
        if truncated:
            single.reset()
        info = batch.step(np.ones((2, 1)))[-1]
        assert info["feasible"].all()
        assert not info["cost"].any()
    assert np.ptp(loads) > 2


def test_a_load_is_followed_although_no_reference_cancels_all_that_it_does():
    plant = lag(
        step=lambda x, v, p: [0.6 * x[0] + 0.4 * (v[0] + p["load"]), 0.98 * x[1] + 0.014 * p["load"]],
        outputs=lambda x, v, p: {"level": x[0], "wall": x[1]},
        limits={"level": (-1, 1), "wall": (-1, 1)},
        nominal_state=[0.0, 0.0],
        horizon=None,
        parameters={"load": 0.0},
        measured={"load": Measured(-1.2, 1.2, 0.02)},
    )
    assert ReferenceGovernor(plant).decide([0.0, 0.0], 0.0, 0.6, measured={"load": 0.0}) == (0.6, 1.0, True, False)


@pytest.mark.parametrize("rate", [0.02, 0.07, 1.0])
def test_a_limit_at_its_lowest_can_be_approached(rate):
    plant = capped(
        rate, step=None, dynamics=lambda x, v, p: [x[1], v[0] - x[0] - x[1]], nominal_state=[0, 0], dt=0.1, horizon=None
    )
    governor = ReferenceGovernor(plant, seed=0)
    state, reference = np.zeros(2), 0.0
    for _ in range(200):
        reference = governor.decide(state, reference, 2.0, measured={"cap": 0.5}).reference
        state = plant.step(state, reference)
        assert state[0] <= 0.5
    assert state[0] > 0.3


def test_the_reserve_is_that_of_the_worst_corner():
    """Noise of 0.01 adds up to 0.01 / (1 - pole)."""
    plant = lag(
        step=lambda x, v, p: [p["pole"] * x[0] + (1 - p["pole"]) * v[0]],
        outputs=lambda x, v, p: {"level": x[0]},
        parameters={"pole": 0.5},
        uncertainty={"pole": Uniform(0.4)},
        disturbance=Uniform(0.01),
        horizon=200,
    )
    assert terms_of(ReferenceGovernor(plant, reserve="worst"))["noise"] == pytest.approx(0.1, rel=1e-6)


def test_the_reserve_covers_a_swing_that_no_sample_shows():
    """Each sample falls on a zero of the swing, whose peaks add up to a geometric series."""
    a = np.array([[-0.3, 0, 0], [0, -0.2, np.pi], [0, -np.pi, -0.2]])
    options = {"limits": {"tip": (-1, 1)}, "dt": 1.0, "reference_range": (-1, 1), "between_samples": True}
    plant = Plant.linear(a, [[0.3], [0], [0]], [[1, 1, 0]], disturbance=Uniform([0, 0, 0.05]), **options)
    peak = max(expm(a * time)[1, 2] for time in np.linspace(0, 1, 1001))
    terms = terms_of(ReferenceGovernor(plant, reserve="worst"))
    assert terms["noise"] == pytest.approx(0.05 * peak / (1 - np.exp(-0.2)), rel=0.02)
    assert (terms["noise"] + terms["integration"] >= 0.99 * 0.05 * peak / (1 - np.exp(-0.2))).all()


@BACKENDS
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("shape", ["distance", "square", "bump"])
def test_no_stroke_goes_through_a_thin_post(shape, sampled, backend):
    post, radius = np.array([0.7, -0.6]), 0.03

    def clearance(x, v):
        square = ((x - post) ** 2).sum() / radius**2
        return {"clearance": {"distance": np.sqrt(square), "square": square, "bump": 2 * square / (1 + square)}[shape]}

    motion = (
        {"dynamics": lambda x, u: u, "controller": lambda x, v: v - x} if sampled else {"dynamics": lambda x, v: v - x}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the substeps are given, so that only the prediction itself can find the post
        plant = Plant(
            **motion,
            outputs=clearance,
            limits={"clearance": (1.0, None)},
            dt=0.25,
            nominal_state=[0.0, 0.0],
            nominal_reference=[0.0, 0.0],
            reference_range=([-1, -1], [1, 1]),
            between_samples=True,
            substeps=1,
        )
        governor = ReferenceGovernor(plant, backend=backend, per_reference=False)
    for beyond in (1.15, 1.22, 1.3):
        start = beyond * post
        reference = governor.decide(start, start, -post).reference
        assert np.linalg.norm(reference) >= np.linalg.norm(post) + 0.95 * radius
    assert governor.decide([0.9, 0.9], [0.9, 0.9], [-0.9, 0.5]).kappa == 1


def test_noise_that_both_pushes_a_cart_and_pumps_its_mast_breaks_no_limit():
    noise = np.array([0.0, 0.01, 0.0, 0.008])

    def step(x, v):
        sway = 0.9 * x[3] - 0.9 * x[2]
        return [x[0] + 0.1 * x[1] + 0.005 * v[0], x[1] + 0.1 * v[0], x[2] + sway, sway]

    plant = mass(
        dynamics=None,
        step=step,
        outputs=lambda x, v: {"position": x[0] + x[2]},
        nominal_state=np.zeros(4),
        dt=0.1,
        disturbance=Uniform(noise),
        backup=lambda x: [-5 * x[0] - 4 * x[1]],
    )
    governor = ReferenceGovernor(plant, reserve="worst", seed=0)
    state, force, tips = np.zeros(4), 0.0, []
    for time in range(800):
        force = governor.decide(state, force, (-1.0) ** (time // 41)).reference
        state = np.array(step(state, [force]))
        state += np.copysign(noise, state)
        tips.append(abs(state[0] + state[2]))
    assert 0.9 < max(tips) <= 1


def heavy_or_light(**changes):
    """A light cart is too fast when the backup pulls it home, and a heavy one slow to stop."""
    return mass(
        dynamics=lambda x, v, p: [x[1], (v[0] - 0.2 * x[1]) / p["mass"]],
        outputs=lambda x, v, p: {"position": x[0], "power": v[0] * x[1]},
        limits={"position": (-1.0, 1.0), "power": (None, 0.4)},
        dt=0.15,
        parameters={"mass": 1.0},
        uncertainty={"mass": Uniform(0.25)},
        disturbance=Uniform([0.0, 0.006]),
        backup=lambda x, p: [-3.2 * x[0] - 4 * x[1]],
        **changes,
    )


@pytest.mark.filterwarnings("ignore:The limits are only checked")
@pytest.mark.parametrize("true_mass", [0.75, 1.1, 1.25])
def test_recovery_does_not_mend_one_corner_at_the_cost_of_the_true_one(true_mass):
    governor = ReferenceGovernor(heavy_or_light(), reserve="worst", seed=0)
    step = expm(0.15 * np.array([[0, 1, 0], [0, -0.2 / true_mass, 1 / true_mass], [0, 0, 0]]))[:2]
    state, force, positions = np.zeros(2), 0.0, []
    for time in range(400):
        force = governor.decide(state, force, (-1.0) ** (time // 50)).reference
        assert force * state[1] <= 0.4
        state = step @ [*state, force] + [0.0, np.copysign(0.006, state[0])]
        positions.append(abs(state[0]))
    assert 0.7 < max(positions) <= 1


@pytest.mark.filterwarnings("ignore:The limits are only checked")
def test_both_searches_recover_alike_under_uncertain_parameters():
    governors = [ReferenceGovernor(heavy_or_light(), backend=each, precision="float64") for each in ("cpu", "numpy")]
    states = np.random.default_rng(0).uniform([0.8, 0.0], [1.0, 0.5], (12, 2))
    given = (states, np.zeros((12, 1)), np.ones((12, 1)), np.zeros((12, 0)), np.arange(12, dtype=np.uint64))
    ours, theirs = (engine_of(governor).decide(*given) for governor in governors)
    assert not ours.feasible.all()
    for found, expected in zip(ours[:4], theirs[:4], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@BACKENDS
def test_a_limit_that_cannot_be_kept_holds_no_other_reference_back(backend):
    plant = Plant.linear(
        np.diag([-0.2, -2.0, -1.0]),
        np.diag([0.2, 2.0, 1.0]),
        np.eye(3),
        limits={"heat": (None, 1), "flow": (-1, 1), "tilt": (-1, 1)},
        dt=0.1,
        reference_range=(-2, 2),
    )
    decision = ReferenceGovernor(plant, backend=backend).decide([1.5, 0, 0], [0, 0, 0], [0.5, 0.6, 2.0])
    assert not decision.feasible
    assert decision.reference[0] < -1.5
    assert decision.reference[1] == 0.6
    assert 0.8 < decision.reference[2] <= 0.95


@BACKENDS
def test_recovery_sees_harm_that_begins_slowly(backend):
    """The command would bring `z` back soonest, but it takes `y`, three lags away, over its limit."""
    a = np.array([[-1, 0, 0, 0], [1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 0, -1]])
    options = {"limits": {"y": (-1, 1), "z": (-1, 1)}, "dt": 0.02, "reference_range": (-2, 2)}
    plant = Plant.linear(a, [[1], [0], [0], [1]], np.eye(4)[2:], disturbance=Uniform([0.002] * 4), **options)
    state = np.array([1.191, 0.998, 0.998, -2.514])
    reference = ReferenceGovernor(plant, backend=backend, seed=0, n_scenarios=8).decide(state, -0.863, 0.9).reference
    for _ in range(200):
        state = plant.step(state, reference)
        assert state[2] <= 1


def test_a_signal_that_leaves_no_reference_is_named():
    def heater(most):
        return lag(
            step=lambda x, v, p: [0.5 * x[0] + 0.5 * (v[0] + p["sun"])],
            outputs=lambda x, v, p: {"level": x[0]},
            reference_range=(0.0, 2.0),
            parameters={"sun": 0.0},
            measured={"sun": Measured(0.0, most, 0.001)},
        )

    ReferenceGovernor(heater(0.9))
    with pytest.warns(GovernorWarning, match="measured 'sun' at 1.1, no reference"):
        ReferenceGovernor(heater(1.1))


def in_a_window(reach, rate=0.5, noise=1e-6):
    return mass(
        dynamics=lambda x, v, p: [x[1], v[0]],
        outputs=lambda x, v, p: {"position": x[0] - p["window"]},
        parameters={"window": 0.0},
        measured={"window": Measured(-reach, reach, rate)},
        disturbance=Uniform([0.0, noise]),
        backup=lambda x, p: [-2 * x[0] - 3 * x[1]],
    )


def test_what_a_drift_takes_is_not_blamed_on_the_noise():
    ReferenceGovernor(in_a_window(0.8))
    with pytest.warns(GovernorWarning, match="measured") as caught:
        ReferenceGovernor(in_a_window(1.2))
    assert re.search("signal can use up .*window (rising|falling)", str(caught[0].message))
    assert not any("noise" in str(each.message) for each in caught)


def test_a_drift_and_noise_that_leave_no_room_together_are_warned_of():
    """A force of 0.03 / 0.05 holds the cart 0.3 off, and the window moves by 0.8."""
    ReferenceGovernor(in_a_window(0.1, noise=0.03))
    with pytest.warns(GovernorWarning, match=r"signal can use up .*window (rising|falling), noise \(0, [+-]\)"):
        ReferenceGovernor(in_a_window(0.8, noise=0.03))


def test_a_backup_that_rests_outside_a_slowly_moving_limit_is_warned_of():
    with pytest.warns(GovernorWarning, match="measured 'window' at -1.2, the backup brings the plant to rest outside"):
        ReferenceGovernor(in_a_window(1.2, rate=0.001))


def test_a_state_error_that_overpowers_a_backup_is_not_blamed_on_the_noise():
    with pytest.warns(GovernorWarning, match="state error") as caught:
        ReferenceGovernor(mass(state_error=Uniform([0.24, 0.0]), disturbance=Uniform([0.0, 1e-6])))
    assert not any("noise" in str(each.message) for each in caught)


SWELL = Recorded(0.55 * np.sin(0.05 * np.arange(1000)))


@pytest.mark.parametrize(
    ("unknown", "words"),
    [
        ({"state_error": Uniform(0.4)}, "the state error takes .* the term 'state error' is 120%"),
        ({"disturbance": Uniform(0.55)}, "the noise takes .* the term 'noise'"),
        ({"disturbance": SWELL}, "the noise takes .* correlated in time"),
        ({"disturbance": Recorded(0.45 * np.sin(0.05 * np.arange(1000)))}, "correlated in time.* 'noise' is 90%"),
    ],
)
def test_a_warning_names_the_term_that_takes_the_margin(unknown, words):
    with pytest.warns(GovernorWarning, match=words):
        ReferenceGovernor(lag(**unknown))
