"""If a reference is certified now, and the world keeps to what was declared, its plan is certified at the next step."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from rg_gym import GovernorWarning, Measured, Plant, ReferenceGovernor, Uniform

STEPS = 250


class RandomLinearPlant:
    """A lag and a swing in random coordinates, whose worst noise takes up to a third of a margin."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.dt = 0.2
        turn = rng.uniform(0.5, 14.0)
        decay = rng.uniform(0.1, 1.0)
        modes = np.eye(3) + 0.4 * rng.normal(size=(3, 3))
        self.a = modes @ block_diag([[-decay, turn], [-turn, -decay]], -rng.uniform(0.3, 3)) @ np.linalg.inv(modes)
        self.size = int(rng.integers(1, 3))
        self.b = -self.a @ rng.normal(size=(3, self.size))
        self.c = rng.normal(size=(2, 3))
        self.d = rng.normal(size=(2, self.size)) * 0.2 * rng.integers(2)
        self.step = expm(np.vstack([np.hstack([self.a, self.b]), np.zeros((self.size, 3 + self.size))]) * self.dt)[:3]
        self.responses = np.array([self.c @ np.linalg.matrix_power(self.step[:, :3], lag) for lag in range(STEPS)])
        self.noise = np.full(3, rng.uniform(0.1, 0.33) / np.abs(self.responses).sum(axis=(0, 2)).max())
        self.error = np.full(3, rng.integers(2) * 0.04 / np.abs(self.responses).sum(axis=2).max())

    def declared(self, rate=0.0, **options):
        """With a `rate`, a measured load adds to the first reference."""

        def driven(v, p):
            return v + np.eye(self.size)[0] * p["load"] if rate else v

        return Plant(
            dynamics=lambda x, v, p: self.a @ x + self.b @ driven(v, p),
            outputs=lambda x, v, p: dict(zip("yz", self.c @ x + self.d @ driven(v, p), strict=True)),
            limits={"y": (-1, 1), "z": (-1, 1)},
            dt=self.dt,
            nominal_state=np.zeros(3),
            nominal_reference=np.zeros(self.size),
            reference_range=(np.full(self.size, -4.0), np.full(self.size, 4.0)),
            disturbance=Uniform(self.noise),
            state_error=Uniform(self.error),
            parameters={"load": 0.0},
            measured={"load": Measured(-0.5, 0.5, rate / self.dt)} if rate else None,
            **options,
        )

    def assert_invariant(self, plant, rate=0.0):
        """The noise aims at one limit at a time, to add up there at the last step of each stretch."""
        governor, asked = (ReferenceGovernor(plant, reserve="worst", seed=seed) for seed in (0, 1))
        rng = self.rng
        state, reference, load, largest = np.zeros(3), np.zeros(self.size), 0.0, 0.0
        for time in range(STEPS):
            if time % 50 == 0:
                output, side, drift = rng.integers(2), rng.choice([-1, 1]), rng.choice([-rate, rate])
            if rng.random() < 0.15 or time == 0:
                command = rng.uniform(-4, 4, self.size)
            seen = state - self.error * rng.choice([-1, 1], 3)
            measured = {"load": load} if rate else None
            if not rate:
                assert asked.decide(seen, reference, reference).feasible
            decision = governor.decide(seen, reference, command, measured=measured)
            assert decision.feasible
            reference = np.atleast_1d(decision.reference)
            driven = reference + np.eye(self.size)[0] * load
            following = self.step @ [*state, *driven] + side * self.noise * np.sign(
                self.responses[49 - time % 50, output]
            )
            largest = max(largest, *(np.abs(self.c @ each + self.d @ driven).max() for each in (state, following)))
            state, load = following, float(np.clip(load + drift, -0.5, 0.5))
        assert 0.6 < largest <= 1


@pytest.mark.filterwarnings("error::rg_gym.GovernorWarning", "ignore:The limits are only checked")
@pytest.mark.parametrize("seed", range(12))
def test_the_invariant_holds_where_the_theorem_applies(seed):
    random = RandomLinearPlant(seed)
    random.assert_invariant(random.declared())


@pytest.mark.filterwarnings("ignore::rg_gym.GovernorWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "feature", [{"between_samples": True}, {"rate": 0.02}, {"rate": 0.02, "between_samples": True}], ids=str
)
def test_the_invariant_holds_between_the_samples_and_under_a_load(feature, seed):
    random = RandomLinearPlant(seed)
    random.assert_invariant(random.declared(**feature), feature.get("rate", 0.0))


@pytest.mark.filterwarnings("ignore:.*(coarse|only checked)")
def test_the_theorem_is_not_claimed_for_a_step_that_is_integrated():
    with pytest.warns(GovernorWarning, match="proves nothing .* its step is not exact"):
        ReferenceGovernor(RandomLinearPlant(0).declared(substeps=8), reserve="worst")
