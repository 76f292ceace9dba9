"""The judge of `benchmarks/families`: on a plant of each family, on plants that once broke a limit, and on itself."""

import dataclasses
import warnings

import numpy as np
import pytest

import rg_gym
from benchmarks.families.designs import FAMILIES, Design
from benchmarks.families.judge import judge, trial_of
from benchmarks.families.trial import Trial


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_a_random_plant_of_each_family_is_governed_cleanly(family):
    verdict = judge(Trial(family(np.random.default_rng(0)), seed=0))
    assert verdict.outcome == "clean", verdict.reason


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 60, 2))
def test_no_mix_of_features_breaks_a_limit_in_silence(seed):
    verdict = judge(trial_of(seed)[1])
    assert verdict.outcome != "silent", verdict.reason


def saturated(speed, damping, force, lag, dt, noise):
    def law(x, v, p):
        demand = np.clip(speed**2 * (v[0] - x[0]) - 2 * damping * speed * x[1], -force, force)
        return [x[1], x[2], (demand - x[2]) / lag]

    return Design(
        law=law,
        outputs=lambda x, v, p: [x[0]],
        n_states=3,
        dt=dt,
        settling=3 / np.sqrt(force) + 4 / speed,
        noisy=[1],
        fastest=1 / lag,
        noise=np.array([0.0, noise, 0.0]),
        state_error=np.zeros(3),
    )


def stalling(x, v, p):
    speed = 1 - 0.8957 * np.exp(-(((x[0] + 0.5684) / 0.2514) ** 2))
    return [2 * speed * (v[0] - x[0]), x[2], x[0] - x[1] - 0.7858 * x[2]]


HARD = {
    "nearest to its limit after the horizon": Design(
        law=stalling,
        outputs=lambda x, v, p: [x[1]],
        n_states=3,
        dt=0.1398,
        settling=19.77,
        noisy=[2],
        fastest=4.0,
        noise=np.array([0.0, 0.0, 0.02696]),
        state_error=np.zeros(3),
    ),
    "noise of two thirds of its force": saturated(3.804, 0.8133, 2.101, 0.03943, dt=0.07726, noise=0.1095),
    "its force turns round within a step": saturated(4.253, 1.0586, 1.085, 0.03527, dt=0.0652, noise=0.00777),
    "a weak force turns round within a step": saturated(5.221, 0.9965, 0.5131, 0.02873, dt=0.04923, noise=0.01092),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_plant_is_governed_cleanly(name):
    verdict = judge(Trial(HARD[name], seed=0))
    assert verdict.outcome == "clean", verdict.reason


@pytest.mark.parametrize(
    ("warning", "outcome"), [(None, "silent"), ("Check the uncertain mass.", "silent"), ("Check the noise.", "excused")]
)
def test_only_a_warning_of_the_true_cause_excuses_a_violation(warning, outcome):
    """The governor is told of a tenth of the noise."""
    design = dataclasses.replace(HARD["nearest to its limit after the horizon"], settling=5.0)

    class Misled(Trial):
        def plant(self):
            if warning:
                warnings.warn(warning, rg_gym.GovernorWarning, stacklevel=1)
            return Trial(dataclasses.replace(design, noise=design.noise / 10), seed=0).plant()

    assert judge(Misled(design, seed=0)).outcome == outcome
