"""The bounds on tails and on noise, against closed forms and sums."""

import math

import numpy as np
import pytest
from scipy import optimize, signal, stats

import rg_gym
from rg_gym.analysis.linearise import slopes_at
from rg_gym.analysis.tails import bound_tails
from rg_gym.certificate.noise import disturbance_bound
from rg_gym.model.distributions import UniformNoise


def test_the_tail_of_a_chain_is_that_of_a_negative_binomial():
    size, pole = 30, 0.9
    cells = np.eye(size)
    a = pole * cells + (1 - pole) * np.eye(size, k=-1)
    options = {"limits": {"y": (None, 1)}, "dt": 1, "reference_range": (0, 1)}
    plant = rg_gym.Plant.linear(a, (1 - pole) * cells[:, :1], cells[-1:], discrete=True, **options)
    (slopes,) = slopes_at(plant._model, plant._model.points()[None])
    tails = bound_tails(plant._model, slopes, np.ones(1), np.ones(1)).reference.ravel()

    exact = stats.nbinom.sf(np.arange(len(tails)) - size, size, 1 - pole)
    assert (tails >= exact - 1e-12).all()
    assert tails == pytest.approx(exact, abs=2e-6)
    assert exact[plant.horizon] <= 0.02 < exact[plant.horizon - 1]


@pytest.mark.parametrize("count", [8, 12, 20, 60])
def test_the_bound_on_uniform_noise_keeps_its_tail_and_little_more(count):
    """A sum of equal uniform pushes has the distribution of Irwin and Hall."""
    chance = math.exp(-18)
    bound = disturbance_bound(UniformNoise(np.ones(1)), np.ones((count + 1, 1, 1)), 6.0, 0)[-1].item()

    def log_tail(level):
        return math.log(stats.irwinhall.cdf((count - level) / 2, count) + 1e-300)

    exact = optimize.brentq(lambda level: log_tail(level) - math.log(chance), 0, count)
    assert exact <= bound <= 1.01 * exact
    assert bound < 6 * math.sqrt(count / 3)


def test_a_log_is_tested_for_correlation_in_time():
    rng = np.random.default_rng(0)
    white = rng.normal(size=(3000, 2))
    steps = np.arange(3000)
    correlated = [
        signal.lfilter([1], [1, -0.3], white[:, 0]),
        white[:, 0] + 0.3 * np.sin(steps / 200),
        white[:, 0] + 0.3 * np.sin(2 * steps),
        white[:, 0] * (steps % 500 < 50),
        np.column_stack([white[:, 0], np.roll(white[:, 0], 3)]),
    ]
    for log in correlated:
        assert rg_gym.Recorded(log).correlated
        assert not rg_gym.Recorded(rng.permutation(log)).correlated
        assert not rg_gym.Recorded(log, correlated=False).correlated
    assert rg_gym.Recorded(white, correlated=True).correlated
