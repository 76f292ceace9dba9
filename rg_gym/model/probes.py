"""Step responses between admissible steady states: a sample of what a governed plant goes through."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .checks import Array
from .model import Model


def probe_steps(model: Model, count: int = 64) -> tuple[Array, Array]:
    """Steady states to start from, and rows of reference and parameters to hold, with steps of all sizes."""
    generator = np.random.default_rng(0)
    references = model.steady_set(model.epsilon).references
    ends = references[np.linspace(0, len(references) - 1, count).astype(int)]
    start, toward = generator.permutation(ends), generator.permutation(ends)
    target = start + np.geomspace(0.01, 1.0, count)[:, None] * (toward - start)
    parameters = np.tile(model.parameters, (count, 1))
    return model.steady.solve(np.hstack([start, parameters])), np.hstack([target, parameters])


def simulate(model: Model, states: Array, held: Array, steps: int) -> Iterator[tuple[Array, Array]]:
    """The undisturbed states and margins at steps 0 to `steps`."""
    for _ in range(steps + 1):
        yield states, model.margins(states, held)
        states = model.step(states, held)


def state_scale(model: Model) -> Array:
    """How far each state strays from the nominal one while the limits hold."""
    states, held = probe_steps(model)
    scale, within = np.zeros(model.n_states), np.ones(len(states), bool)
    for x, margins in simulate(model, states, held, min(model.horizon, 1024)):
        within &= (margins >= 0).all(axis=1) & np.isfinite(x).all(axis=1)
        scale = np.maximum(scale, np.abs(x[within] - model.nominal_state).max(axis=0, initial=0.0))
    scale = np.maximum(scale, 3 * np.maximum(model.disturbance._high, -model.disturbance._low))
    return np.where(scale > 1e-12 * np.abs(model.nominal_state) + 1e-30, scale, 1.0)
