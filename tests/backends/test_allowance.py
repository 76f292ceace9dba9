"""The kernels demand the allowance for model error of each scenario, at the right step and of the right limit."""

import numpy as np
import pytest
from support import lag

import rg_gym
from rg_gym.model.errors import Allowance, Signature

PLANT = lag(disturbance=rg_gym.Recorded([-0.01, 0.0, 0.01]))  # recorded rows share a table with the allowance
TABLE = np.array([[0.0, 0.05], [0.1, 0.1], [0.1, 0.3], [0.2, 0.3]])


def check(backend):
    model = PLANT._analysis.model
    error = Allowance(TABLE, Signature.of(model, {"state": np.ones((1, 1))}))
    governor = rg_gym.ReferenceGovernor(
        PLANT, backend=backend, model_error=error, reserve=0, grid_size=5, n_scenarios=8
    )
    pushes = np.zeros((30, 20, 1))
    pushes[:, :4] = np.random.default_rng(0).uniform(-0.6, 0.6, (30, 4, 1))

    levels = np.full((5, 30), 0.2)
    references = np.linspace(-0.5, 0.5, 5)[:, None]
    expected = np.ones((5, 30), bool)
    for step in range(21):
        below, above = TABLE[min(step, 3)]
        expected &= (levels >= below - 1) & (levels <= 1 - above)
        levels = (levels + references) / 2 + pushes[:, min(step, 19), 0]
    assert 0.2 < expected.mean() < 0.95
    assert (governor.feasibility([0.2], -0.5, 0.5, scenarios=pushes) == expected).all()
    assert governor.decide([0.6], 0.6, 2.0).reference == pytest.approx(1 - 0.3 - 0.05, abs=0.06)
    assert not governor.decide([0.97], 0.0, 0.0).feasible


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_on_the_processor(backend):
    check(backend)


def test_on_a_gpu(gpu):
    check("cuda")
