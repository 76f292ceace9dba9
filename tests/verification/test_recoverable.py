"""The plot of the recoverable set."""

import numpy as np
import pytest
from support import mass

import rg_gym
from rg_gym.verification.recoverable import Verdict


@pytest.fixture(scope="module")
def plant():
    return mass(disturbance=rg_gym.Uniform([0.0, 0.0025]), states={"position": "m", "speed": "m/s"})


def test_it_shows_the_braking_parabolas(plant, tmp_path):
    path = tmp_path / "set.png"
    (panel,) = rg_gym.plot_recoverable(plant, "speed", 0, points=31, path=path).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("speed (m/s)", "position (m)")
    assert path.stat().st_size
    assert 2.0 < panel.get_xlim()[1] < 3.0

    (mesh,) = panel.collections
    corners = mesh.get_coordinates()
    speed, position = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    verdicts = mesh.get_array()
    stop = np.abs(position + speed * np.abs(speed) / 2)
    assert ((verdicts == Verdict.OUTSIDE) == (np.abs(position) > 1)).all()
    assert (verdicts[stop > 1] <= Verdict.LOST).all()
    assert (verdicts[(stop < 0.8) & (np.abs(position) < 0.95)] == Verdict.FEASIBLE).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "sped"}, "Did you mean 'speed'"),
        ({"x": "speed"}, "two different states"),
        ({"y": 2}, "y must be a whole number from 0 to 1"),
        ({"ranges": [(1, -1), (0, 1)]}, "each low below its high"),
        ({"at": [0.0]}, "at must have shape"),
    ],
)
def test_bad_arguments_are_named(plant, arguments, message):
    with pytest.raises(ValueError, match=message):
        rg_gym.plot_recoverable(plant, **arguments)
