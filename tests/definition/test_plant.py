import copy
import pickle

import numpy as np
import pytest
from scipy.linalg import expm
from support import lag, pendulum

import rg_gym
from rg_gym import Plant
from rg_gym.analysis.steady.corners import MAX_CORNERS
from rg_gym.certificate.worst_cases import scenario_corners

A, B = np.array([[0.0, 1.0], [-4.0, -0.8]]), np.array([[0.0], [4.0]])


def oscillator(substeps):
    return pendulum(dynamics=lambda x, v: A @ x + B @ v, dt=0.2, substeps=substeps)


def test_runge_kutta_has_order_four():
    start, rest = np.array([0.3, -0.2]), np.array([0.5, 0.0])
    exact = rest + expm(A * 0.2) @ (start - rest)
    errors = np.array([np.linalg.norm(oscillator(substeps=n).step(start, 0.5) - exact) for n in (4, 8, 16)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(4, abs=0.1)


def test_a_discrete_linear_plant_with_feedthrough():
    plant = Plant.linear(0.5, 1.0, 2.0, 3.0, discrete=True, limits={"y": (None, 7)}, dt=1, reference_range=(-9, 9))
    assert plant.step([1.0], 2.0) == [2.5]
    assert plant.outputs([1.0], 2.0) == {"y": 8.0}
    assert plant.margins([1.0], 2.0) == {"y": -1.0}
    assert plant.steady_range == pytest.approx((-9, 0.95))


def test_steady_states_are_solved_for():
    assert pendulum().steady_state(0.5) == pytest.approx([np.arcsin(0.5), 0])
    assert pendulum().steady_range == pytest.approx((-np.sin(0.57), np.sin(0.57)))


def test_a_steady_state_formula_is_used_and_checked():
    assert pendulum(steady_state=lambda v: [np.arcsin(v[0]), 0]).steady_state(0.5)[0] == np.arcsin(0.5)
    with pytest.raises(ValueError, match="not a steady state"):
        pendulum(steady_state=lambda v: [v[0], 0])


def test_the_tightening_is_about_the_nominal_point():
    plant = lag(limits={"level": (1.0, None)}, nominal_reference=1.5, epsilon=0.2)
    assert plant.steady_range == pytest.approx((1.1, 2.0))


def test_a_reference_with_no_stable_steady_state_is_inadmissible():
    plant = lag(step=lambda x, v: [(0.5 + v[0]) * x[0]])  # zero is always steady, but stable only from -1.5 to 0.5
    assert plant.steady_range == pytest.approx((-1.5, 0.5), abs=1e-6)
    assert rg_gym.ReferenceGovernor(plant).decide([0.0], 0.0, 2.0).reference == pytest.approx(0.5, abs=0.003)
    with pytest.raises(ValueError, match="no stable steady state"):
        plant.steady_state(1.0)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_steady_check_of_several_references_matches_the_closed_form(size):
    plant = lag(
        step=lambda x, v: 0.5 * (x + v),
        outputs=lambda x, v: {"square": x @ x},
        limits={"square": (None, 1.0)},
        nominal_state=np.zeros(size),
        nominal_reference=np.zeros(size),
    )
    references = np.random.default_rng(0).uniform(-0.9, 0.9, (500, size))
    assert (plant._analysis.steady_set(0.05).contains(references) == ((references**2).sum(axis=1) <= 0.95)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda x, v: [x[1], x[0] + v[0]]}, "unstable.*stabilising controller"),
        ({"dynamics": lambda x, v: [1 + x[0] ** 2, -x[1]]}, "No steady state"),
        ({"nominal_reference": 0.8}, "outside the limits.*'angle'"),
        ({"dt": 2.0, "substeps": 1}, "Raise substeps"),
        ({"dt": float("nan")}, "dt must be"),
        ({"step": lambda x, v: x}, "exactly one"),
        ({"dynamics": lambda x, v: [x[1]]}, "2 values"),
        ({"outputs": lambda x, v: [x[0]]}, "dict"),
        ({"limits": {"angel": (0, 1)}}, "Did you mean 'angle'"),
        ({"limits": {"angle": (1, -1)}}, "low below high"),
        ({"limits": {"angle": (None, None)}}, "at most one None"),
        ({"reference_range": (0.1, 0.2)}, "must lie in reference_range"),
        ({"disturbance": rg_gym.Uniform([1.0])}, "2 components"),
        ({"disturbance": [0.0, 0.1]}, "rg_gym.Uniform"),
        ({"states": ["a", "a"]}, "different names"),
        ({"uncertainty": {"k": rg_gym.Uniform(1)}}, "Unknown parameter"),
        ({"epsilon": 1.0}, "below 1"),
        ({"dynamics": lambda x, v: -x + np.random.default_rng().random()}, "disturbance="),
    ],
)
def test_a_faulty_plant_is_refused_with_the_reason(changes, message):
    with pytest.raises(ValueError, match=message):
        pendulum(**changes)


def test_names_and_units():
    plant = pendulum(states={"θ": "rad", "ω": "rad/s"}, references=["torque"], units={"angle": "rad"})
    assert (plant.states, plant.references, plant.units) == (
        {"θ": "rad", "ω": "rad/s"},
        {"torque": ""},
        {"angle": "rad"},
    )


def test_a_plant_made_of_lambdas_pickles():
    plant = pendulum()
    for twin in (pickle.loads(pickle.dumps(plant)), copy.deepcopy(plant)):
        assert twin.step([0.1, 0.2], 0.3).tolist() == plant.step([0.1, 0.2], 0.3).tolist()


def test_corners_stay_bounded_and_include_the_worst():
    signs = np.where(np.arange(12) % 3, 1.0, -1.0)
    noise = rg_gym.Uniform(np.full(12, 0.01))
    plant = Plant.linear(
        -np.eye(12), np.ones(12), signs, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-1, 1), disturbance=noise
    )
    corners = scenario_corners(plant._analysis).disturbance.tolist()
    assert len(corners) == MAX_CORNERS
    assert (signs > 0).tolist() in corners
    assert (signs < 0).tolist() in corners


def test_a_function_of_too_many_operations_is_refused(monkeypatch):
    def endless(x, v):
        while True:
            x = x + v

    monkeypatch.setattr("rg_gym.tracing.symbols.MAX_OPERATIONS", 1000)
    with pytest.raises(ValueError, match="more than 1,000 operations"):
        pendulum(dynamics=endless)


def test_a_reference_that_nothing_reads_is_named():
    with pytest.warns(UserWarning, match="never reads the reference 'spare', so"):
        pendulum(nominal_reference=[0, 0], reference_range=(-0.9, 0.9), references=["torque", "spare"])


def test_a_function_that_never_ran_on_numbers_is_warned_of():
    def step(x, v):
        if x.dtype != object:
            raise KeyError("only on symbols")
        return [0.5 * x[0] + 0.5 * v[0]]

    with pytest.warns(UserWarning, match="(?s)`step` could not be compared .*only on symbols"):
        lag(step=step)
