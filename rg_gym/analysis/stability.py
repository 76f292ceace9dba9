"""Whether a steady state is stable: by its linearisation, and by simulation where that says nothing."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Model, within_limits
from ..tracing.program import linearise
from .simulator import simulator_of

MARGINAL = 1e-9  # a mode whose factor for each step is this near 1 neither grows nor decays
_RK4_POLYNOMIAL = (1 / 24, 1 / 6, 1 / 2, 1, 1)

_PUSHES = (1.0, 1 / 4, 1 / 32)  # as shares of the way to an end of the reference range
_PUSH_STEPS = 256
_WINDOWS = (64, 64, 128, 256, 512, 1024)  # the steps after a push; each window doubles the time
_SHRUNK = 0.8  # of the farthest that a state has been
_ARRIVED = 0.05  # of the same, under any push
_GROWN = 1.05  # from one window to the next; sampling alone moves the peak of a steady swing a little
_UNDAMPED = 0.25  # at this many radians a substep, RK4 takes less than 2e-6 from a swing
_MOST_SUBSTEPS = 16


def poles(model: Model, points: Array) -> Array:
    """The eigenvalues of the law at each point. NaN where a slope is infinite or undefined."""
    jacobians = linearise(model.law, points, model.layout.columns.state).jacobians
    defined = np.isfinite(jacobians).all(axis=(1, 2)) & np.isfinite(points).all(axis=1)
    found = np.full(jacobians.shape[:2], np.nan, complex)
    found[defined] = np.linalg.eigvals(jacobians[defined])
    return found


def exact_factors(model: Model, poles: Array) -> Array:
    """By how much one sample time multiplies each mode."""
    if model.substeps is None:
        return np.abs(poles)
    with np.errstate(all="ignore"):
        return np.exp(poles.real * model.dt)


def integrated_factors(model: Model, poles: Array) -> Array:
    """The same in the model's own step, which RK4 may distort."""
    if model.substeps is None:
        return np.abs(poles)
    with np.errstate(all="ignore"):
        return np.abs(np.polyval(_RK4_POLYNOMIAL, poles * model.dt / model.substeps)) ** model.substeps


class Release(NamedTuple):
    """What a plant did after the reference had pushed it from a steady state and come back."""

    returns: Array  # for each point
    moved: Array  # for each point and state: whether any push moved it
    ends: Array  # for each point and push: the last state


def push_and_release(model: Model, points: Array) -> Release:
    """Push with the reference, so that only states that the plant can reach are tried.

    A concentration that decays as its square is stable, though a negative one would diverge.
    """
    model = _finely_integrated(model, points)
    simulator = simulator_of(model)
    columns = model.layout.columns
    rest = points[:, None, None, columns.state]
    held = points[:, None, None, :]
    pushing = model.with_references(held, _pushes(model, points[:, columns.reference]))
    states = np.broadcast_to(rest, (*pushing.shape[:-1], model.n_states))

    with np.errstate(all="ignore"):
        is_broken_at_rest = model.margins(held) < 0
        for _ in range(_PUSH_STEPS):
            now = model.with_states(pushing, states)
            # A push ends at the limits, beyond which the equations may mean nothing.
            margins = np.where(is_broken_at_rest, 0.0, simulator.margins(model.with_states(held, states)))
            within = within_limits(states, margins)
            following = simulator.step(now)
            states = np.where((within & ~np.isnan(following).any(axis=-1))[..., None], following, states)

        farthest = np.abs(states - rest)
        before = farthest
        for window in _WINDOWS:
            lately = np.zeros_like(farthest)
            near = _ARRIVED * farthest.max(axis=-2, keepdims=True)
            for _ in range(window):
                states = _step_toward_rest(model, held, states, near)
                lately = np.maximum(lately, np.abs(states - rest))
            moved = ~(np.maximum(farthest, lately) <= 1e-12 * np.abs(rest))
            shrinks = (~moved | (lately <= _SHRUNK * farthest)).all(axis=-1) & moved.any(axis=-1)
            shrinks &= np.isfinite(lately).all(axis=-1)  # or infinity would pass for less than itself
            is_bounded = np.isfinite(lately) & (lately <= _GROWN * np.maximum(before, 0.1 * farthest))
            grows = (moved & ~is_bounded).any(axis=-1)
            # In each direction some push must fade. A strong one may leave the basin; the gentlest must not.
            pushed = moved.any(axis=(-1, -2))
            fades = shrinks.any(axis=-1) & ~grows[..., -1]
            returns = (fades | ~pushed).all(axis=-1) & pushed.any(axis=-1)
            if returns.all():
                break
            farthest = np.maximum(farthest, lately)
            before = lately
    return Release(returns, moved.any(axis=(1, 2)), states.reshape(len(points), -1, model.n_states))


def _step_toward_rest(model: Model, rest: Array, states: Array, near: Array) -> Array:
    """A tank empties in a finite time, and RK4's last step then takes the root of a negative level."""
    following = simulator_of(model).step(model.with_states(rest, states))
    resting = rest[..., model.layout.columns.state]
    has_arrived = np.isnan(following).any(axis=-1, keepdims=True) & (np.abs(states - resting) < near)
    if not has_arrived.any():
        return following
    return simulator_of(model).step(model.with_states(rest, np.where(has_arrived, resting, states)))


def _pushes(model: Model, references: Array) -> Array:
    """References for each point, direction and strength."""
    axes = np.eye(model.n_references)
    ways = [(end - references)[:, None, :] * axes for end in (model.low, model.high)]
    directions = np.concatenate(ways, axis=1)
    return references[:, None, None, :] + directions[:, :, None, :] * np.array(_PUSHES)[:, None]


def _finely_integrated(model: Model, points: Array) -> Model:
    """RK4's own damping must not pass for the plant's."""
    if model.substeps is None:
        return model
    fastest = np.nan_to_num(np.abs(poles(model, points))).max()
    needed = min(math.ceil(fastest * model.dt / _UNDAMPED), _MOST_SUBSTEPS)
    return model if needed <= model.substeps else dataclasses.replace(model, substeps=needed)
