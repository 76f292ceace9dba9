"""Step responses between admissible steady states: a sample of what a governed plant goes through."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from ..checks import Array
from ..model.model import MAX_HORIZON, Model
from ..tracing.derivatives import linearise
from .admissible import SteadySet

_SETTLED = 0.02  # of the farthest that a state has been from where it ends


def probe_steps(admissible: SteadySet, count: int = 64) -> Array:
    """Points at a steady state, under another reference, with steps of all sizes."""
    model = admissible.model
    generator = np.random.default_rng(0)
    references = admissible.references
    ends = references[np.linspace(0, len(references) - 1, count).astype(int)]
    start = generator.permutation(ends)
    toward = generator.permutation(ends)
    target = start + np.geomspace(0.01, 1.0, count)[:, None] * (toward - start)
    return model.points(state=admissible.steady.solve(model.points(reference=start)), reference=target)


def simulate(model: Model, points: Array, steps: int) -> Iterator[tuple[Array, Array]]:
    """The undisturbed states and margins at steps 0 to `steps`."""
    for _ in range(steps + 1):
        yield points[:, model.layout.columns.state], model.margins(points)
        points = model.moved(points, model.step(points))


def transient_steps(admissible: SteadySet) -> int:
    """Steps until every probe has settled or broken a limit. Under saturation that takes longer than the poles say."""
    model = admissible.model
    columns = model.layout.columns
    least = admissible.steady.settling_steps
    points = probe_steps(admissible)
    references = admissible.references
    points[:2, columns.reference] = references[[references.sum(axis=1).argmin(), references.sum(axis=1).argmax()]]
    ends = admissible.steady.solve(points)
    points[:2, columns.state] = ends[1::-1]  # across the whole range, both ways
    jacobians = linearise(model.law, points, columns.state).jacobians
    if np.allclose(jacobians, jacobians[0], rtol=1e-12, atol=0):
        return least

    most = min(max(8 * least, 8192), MAX_HORIZON)
    going, farthest = np.isfinite(ends).all(axis=1), np.zeros_like(ends)
    with np.errstate(all="ignore"):
        for steps, (x, margins) in enumerate(simulate(model, points, most)):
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


def state_scale(admissible: SteadySet, horizon: int) -> Array:
    """How far each state strays from the nominal one while the limits hold."""
    model = admissible.model
    nominal = admissible.steady.nominal_state
    points = probe_steps(admissible)
    scale = np.zeros(model.n_states)
    within = np.ones(len(points), bool)
    for x, margins in simulate(model, points, min(horizon, 1024)):
        within &= (margins >= 0).all(axis=1) & np.isfinite(x).all(axis=1)
        scale = np.maximum(scale, np.abs(x[within] - nominal).max(axis=0, initial=0.0))
    scale = np.maximum(scale, 3 * model.disturbance.extent)
    return np.where(scale > 1e-12 * np.abs(nominal) + 1e-30, scale, 1.0)
