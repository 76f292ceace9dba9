"""Step responses between admissible steady states: a sample of what a governed plant goes through."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .checks import Array
from .derivatives import linearise
from .steady import MAX_HORIZON

if TYPE_CHECKING:
    from .model import Model

_SETTLED = 0.02  # of the farthest that a state has been from where it ends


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


def transient_steps(model: Model) -> int:
    """Steps until every probe has settled or broken a limit. Under saturation that takes longer than the poles say."""
    least, (states, held) = model.steady.settling_steps, probe_steps(model)
    references = model.steady_set(model.epsilon).references
    held[:2, : model.n_references] = references[[references.sum(axis=1).argmin(), references.sum(axis=1).argmax()]]
    ends = model.steady.solve(held)
    states[:2] = ends[1::-1]  # across the whole range, both ways
    jacobians = linearise(model.law, states, held)[1]
    if np.allclose(jacobians, jacobians[0], rtol=1e-12, atol=0):
        return least

    most = min(max(8 * least, 8192), MAX_HORIZON)
    going, farthest = np.isfinite(ends).all(axis=1), np.zeros_like(states)
    with np.errstate(all="ignore"):
        for steps, (x, margins) in enumerate(simulate(model, states, held, most)):
            distance = np.abs(x - ends)
            farthest = np.maximum(farthest, distance)
            near = _SETTLED * farthest + 1e-9 * (np.abs(ends) + farthest.max(axis=1, keepdims=True))
            going &= (margins >= 0).all(axis=1) & (distance > near).any(axis=1)
            if not going.any():
                return max(steps, least)
    warnings.warn(
        f"Some step responses have not settled after {most:,} steps, so no horizon is known to be long enough. "
        "Give the plant a horizon= that covers its longest transient, or a longer dt.",
        stacklevel=2,
    )
    return most


def state_scale(model: Model) -> Array:
    """How far each state strays from the nominal one while the limits hold."""
    states, held = probe_steps(model)
    scale, within = np.zeros(model.n_states), np.ones(len(states), bool)
    for x, margins in simulate(model, states, held, min(model.horizon, 1024)):
        within &= (margins >= 0).all(axis=1) & np.isfinite(x).all(axis=1)
        scale = np.maximum(scale, np.abs(x[within] - model.nominal_state).max(axis=0, initial=0.0))
    scale = np.maximum(scale, 3 * np.maximum(model.disturbance._high, -model.disturbance._low))
    return np.where(scale > 1e-12 * np.abs(model.nominal_state) + 1e-30, scale, 1.0)
