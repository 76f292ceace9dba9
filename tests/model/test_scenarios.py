import numpy as np
import pytest
from scipy import stats
from support import lag

import rg_gym
from rg_gym.certificate.worst_cases import scenario_corners
from rg_gym.model.distributions import noise_of
from rg_gym.model.scenarios import Scenario, Stream, threefry


def words(*values):
    return [np.array([value], np.uint32) for value in values]


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # the known answers published with Random123
        ((0, 0), (0, 0), [0x6B200159, 0x99BA4EFE]),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, [0x1CB996FC, 0xBB002BE7]),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), [0xC4923A9C, 0x483DF7A0]),
    ],
)
def test_threefry(key, counter, expected):
    assert np.ravel(threefry(words(*key), words(*counter))).tolist() == expected


def test_xoshiro():
    stream = Stream(words(1, 2, 3, 4))
    assert [stream().item() for _ in range(5)] == [5, 12295, 25178119, 27286542, 39879690]


def samples(distribution, decisions=8, steps=16, scenarios=512):
    """Shape (decision, step, state, scenario). The back ends are tested to draw these same numbers."""
    analysis = lag(step=lambda x, v: 0.5 * (x + v), nominal_state=[0, 0], disturbance=distribution)._analysis
    lanes = np.arange(scenarios, dtype=np.uint32)
    streams = [
        Scenario(analysis.model, scenario_corners(analysis), (lanes * 0 + key, lanes * 0), lanes, 0)
        for key in range(decisions)
    ]
    return np.array([[stream.disturbance(False) for _ in range(steps)] for stream in streams])


@pytest.mark.parametrize(
    ("distribution", "law"),
    [(rg_gym.Uniform([1, 1]), stats.uniform(-1, 2)), (rg_gym.Gaussian([2, 2]), stats.norm(0, 2))],
)
def test_distribution_and_independence_along_every_axis(distribution, law):
    shares = law.cdf(samples(distribution))
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-3
    for axis in range(4):
        along = np.moveaxis(shares, axis, 0)
        pairs = np.histogram2d(along[::2].ravel(), along[1::2].ravel(), 16, [(0, 1)] * 2)[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-3
    assert stats.kstest(noise_of(distribution).draw(np.random.default_rng(0), 5000).ravel(), law.cdf).pvalue > 1e-3


def test_recorded_rows_are_drawn_whole_and_evenly():
    drawn = samples(rg_gym.Recorded([[0.01, -0.01], [0.02, -0.02], [0.03, -0.03]]))
    assert (drawn[:, :, 0] == -drawn[:, :, 1]).all()
    values, counts = np.unique(drawn[:, :, 0], return_counts=True)
    assert values.tolist() == [0.01, 0.02, 0.03]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "values"),
    [(rg_gym.Uniform, [-1]), (rg_gym.Gaussian, [np.nan]), (rg_gym.Recorded, []), (rg_gym.Uniform, "a")],
)
def test_bad_distributions(kind, values):
    with pytest.raises(ValueError, match="must"):
        kind(values)
