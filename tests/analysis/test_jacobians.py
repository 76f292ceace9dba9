"""The Jacobians of large models, against those of `linearise`."""

import numpy as np
import pytest
from support import lag

from rg_gym.analysis.linearise import linearise_law, step_jacobians
from rg_gym.definition.plant import analysis_of
from rg_gym.tracing.program import linearise


def test_a_chain_of_tanks_with_infinite_and_undefined_slopes():
    def dynamics(x, v):
        flows = np.where(x > 0, np.sqrt(x), 0.0) + 0.1 * np.tanh(x) * np.minimum(x, 2.0) ** 2
        return np.concatenate([v, flows[:-1]]) - flows

    changes = {"nominal_reference": 0.5, "reference_range": (0.4, 0.6), "substeps": 2, "dt": 0.1}
    model = analysis_of(lag(step=None, dynamics=dynamics, nominal_state=[0.25] * 40, **changes)).model
    points = np.random.default_rng(0).uniform(-0.5, 3, (5, 41))
    points[0, 3] = 0.0
    assert len(model.law.nodes) > 400
    for ours, expected in zip(linearise_law(model, points), linearise(model.law, points, slice(40)), strict=True):
        assert ours == pytest.approx(expected)
    assert step_jacobians(model, points) == pytest.approx(linearise(model.step, points).jacobians)
