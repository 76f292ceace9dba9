"""Scripted, random and built-in profiles."""

import copy
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rg_gym import profiles
from rg_gym.profiles import from_array, from_function, load, ramp, random_steps, sine, steps

SINGLE = [
    steps([1, 2, 3], [1, 2, 1]),
    ramp(1, 3, 4),
    sine(2, 1, 3, 4),
    random_steps(1, 3, (0.5, 1), 4),
    random_steps(1, 3, (0.5, 1), 4, seed=1),
    from_array([[1], [3]], dt=2),
    from_function(lambda t: 1 if t < 2 else 3, 4),
]
DOUBLE = [
    steps([[1, 5], [2, 6]], 2),
    ramp([1, 5], 7, 4),
    sine([2, 5], [1, -2], 3, 4),
    random_steps([1, 5], [2, 6], 1, 4),
    from_function(lambda t: (t, -t), 4),
]


@pytest.mark.parametrize(("profile", "tail"), [(p, ()) for p in SINGLE] + [(p, (2,)) for p in DOUBLE], ids=repr)
def test_arrays_agree_with_scalars_and_ends_are_held(profile, tail):
    times = np.random.default_rng(0).uniform(-1, 5, (6, 5))
    demands = profile(times)
    assert (demands.shape, demands.dtype) == ((6, 5, *tail), np.float64)
    assert_allclose(demands, [[profile(t) for t in row] for row in times], rtol=1e-14)
    assert type(profile(1)) is (np.ndarray if tail else float)
    assert profile([]).shape == (0, *tail)
    assert_array_equal(profile([-3, np.inf]), profile([0, 4]))
    low, high = profile.bounds
    assert np.shape(low) == tail
    assert np.all((low <= demands) & (demands <= high))


@pytest.mark.parametrize("profile", SINGLE + DOUBLE, ids=repr)
def test_copies_give_the_same_demands(profile):
    assert copy.deepcopy(profile) == profile
    restored = pickle.loads(pickle.dumps(profile))
    assert_array_equal(restored([0, 1.5, 4]), profile([0, 1.5, 4]))


def test_equality_is_by_value():
    assert len({steps([1, 2], 0.5), from_array([1, 2], dt=0.5)}) == 1
    assert steps([1, 2], 1) != steps([1, 3], 1)
    assert from_array([1, 2], dt=1) != from_array([1, 2], dt=1, interpolation="linear")
    assert sine(1, 1, 1, 1) != sine(1, 1, 2, 1)


def test_nothing_outside_can_change_a_profile():
    values, times = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([0.0, 1.0])
    profile = from_array(values, times=times)
    values[:] = times[:] = profile(0)[:] = profile.bounds[0][:] = 9
    assert profile([0, 1]).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(AttributeError):
        profile.duration = 2


@pytest.mark.parametrize("durations", [0.1, np.full(200_000, 0.1)], ids=["one", "each"])
def test_every_edge_is_hit_despite_rounding(durations):
    rows = np.arange(200_000)
    profile = steps(rows, durations)
    assert_array_equal(profile(10 * rows * 0.01), rows)
    assert_array_equal(profile((10 * rows + 9) * 0.01), rows)


def test_a_function_sees_the_intended_time():
    assert 3 * 0.3 < 0.9
    assert from_function(lambda t: t >= 0.9, 2)(3 * 0.3) == 1


def test_values():
    assert ramp(100, 200, 4)([0, 1, 4]).tolist() == [100, 125, 200]
    assert_allclose(sine(200, 50, 4, 8)([0, 1, 2, 3]), [200, 250, 200, 150])
    assert sine(200, 50, 4, 1.5).bounds == (200, 250)
    jump = from_array([0, 10, 30, 50], times=[5, 6, 6, 8], interpolation="linear")
    assert (jump.duration, jump([0.5, 1, 2]).tolist()) == (3, [5, 30, 40])


def test_random_steps_follow_the_generator_unless_seeded():
    rng = np.random.default_rng(3)
    first, second = random_steps().draw(rng), random_steps().draw(rng)
    assert first != second
    assert first == random_steps(seed=3)
    assert first.draw(rng) is first
    demands = random_steps(duration=500, seed=0)(np.arange(50_000) * 0.01)
    holds = np.diff(np.flatnonzero(np.diff(demands))) * 0.01
    assert 1.99 <= holds.min() < 2.2 and 4.8 < holds.max() <= 5.01
    assert 140 <= demands.min() < 150 and 290 < demands.max() <= 300


def test_built_in_profiles():
    assert load("paper")(np.array([0, 749, 750, 1500, 2250]) * 0.01).tolist() == [180, 180, 250, 300, 200]
    assert load("steps")([0, 2, 6, 10, 14, 21.99, 22]).tolist() == [100, 180, 220, 200, 260, 260, 300]
    assert load("paper").duration == load("steps").duration == 30
    cycle = load("fc-dlc", steady_range=(0, 100))
    assert cycle.duration == 1181
    assert np.count_nonzero(np.diff(cycle(np.arange(1181)))) == 34
    assert_allclose(cycle([14, 15, 210, 840, 841, 1116, 1160]), [0, 12.5, 12.5, 5, 58.3, 100, 0])
    assert load("fc-dlc").bounds == (139.2, 300)


def test_load_takes_profiles_and_paths(tmp_path):
    path = tmp_path / "load.csv"
    path.write_text("0,150\n2,200\n")
    assert load(path) == load(str(path)) == from_array([150, 200], times=[0, 2])
    assert load(SINGLE[0]) is SINGLE[0]


@pytest.mark.parametrize(("profile", "error"), [("fcdlc", ValueError), ("none.csv", ValueError), ([1], TypeError)])
def test_load_lists_the_choices(profile, error):
    with pytest.raises(error, match=r"'paper', .*'steps', .*'fc-dlc'.* path"):
        profiles.load(profile)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: steps([1, np.nan], 1), "values[1] is nan"),
        (lambda: steps([], 1), "at least one demand"),
        (lambda: steps([[1], [1, 2]], 1), "rectangular"),
        (lambda: steps([1, 2], [1, 2, 3]), "one for each value"),
        (lambda: steps([1, 2], [1, 0]), "positive"),
        (lambda: ramp(1, 2, -1), "duration must be one positive number"),
        (lambda: ramp([1, 2], [1, 2, 3], 1), "for each reference"),
        (lambda: sine("1", 1, 1, 1), "mean must be a real number"),
        (lambda: random_steps(low=400), "is above high"),
        (lambda: random_steps(hold=(5, 2)), "hold must be (low, high)"),
        (lambda: random_steps(hold=(0, 2)), "shortest hold"),
        (lambda: random_steps(seed=-1), "seed must be"),
        (lambda: from_array([1, 2]), "exactly one of"),
        (lambda: from_array([1, 2], 1, times=[0, 1]), "exactly one of"),
        (lambda: from_array([1, 2, 3], times=[0, 2, 1]), "times[2]: time goes backwards"),
        (lambda: from_array([1, 2], times=np.array([0, 5], "m8[ms]")), "times must be a real number"),
        (lambda: from_array([1, 2], 1, interpolation="cubic"), "'hold', 'linear'"),
        (lambda: from_function(lambda t: np.inf if t > 1 else 0, 2)(1.5), "inf at t = 1.5 s"),
        (lambda: from_function(lambda t: None, 2), "at t = 0 s must be a real number"),
        (lambda: from_function(lambda t: [1, 2] if t else 0, 2)(1), "same number of references"),
        (lambda: ramp(1, 2, 1)(np.nan), "t holds NaN"),
        (lambda: load("fc-dlc", (300, 100)), "steady_range must be"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        make()
