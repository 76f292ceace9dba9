"""The backup controller of `backup="lqr"`: a linear-quadratic regulator at the nominal point."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..tracing.program import Program
from ..tracing.symbols import symbols
from .linearise import Slopes
from .probes import distances_to_limits

GROWING = 1 + 1e-6  # a mode that a step multiplies by more is unstable
_UNSEEN_WEIGHT = 1e-6  # of the largest weight: for states that no limit depends on
_FLAT = 2.0  # times the weight from the slopes: what that from the distance must exceed to count


def lqr(model: Model, slopes: Slopes) -> Program:
    """The regulator whose units are the nominal margins, and each action's distance to the nearer end of its range."""
    from scipy.linalg import solve_discrete_are

    columns = model.layout.columns
    a = slopes.step[:, columns.state]
    b = slopes.step[:, columns.reference]
    shares = np.nan_to_num(slopes.margins, posinf=0.0, neginf=0.0) / model.margins(model.points())[:, None]
    c = shares[:, columns.state]
    d = shares[:, columns.reference]
    authority = np.minimum(model.high - model.nominal_reference, model.nominal_reference - model.low)
    if not authority.any():
        raise _lqr_error("nominal_reference lies at an end of reference_range, so the action can only push one way")
    b = b * (authority > 0)  # one that can only push one way stays where it is
    d = d * (authority > 0)
    action_weights = np.diag(np.where(authority > 0, authority, 1.0) ** -2.0) + d.T @ d
    # A limit such as `x**2 < 1` or `max(abs(x), abs(y)) < 1` has no slope at rest, but it has a distance.
    limit_weights = c.T @ c
    missing = distances_to_limits(model).min(axis=0) ** -2.0 - _FLAT * np.diag(limit_weights)
    limit_weights = limit_weights + np.diag(missing.clip(min=0))

    for unseen in (0.0, _UNSEEN_WEIGHT):
        state_weights = limit_weights + unseen * max(limit_weights.max(), 1e-12) * np.eye(model.n_states)
        try:
            cost = solve_discrete_are(a, b, state_weights, action_weights, s=c.T @ d)
            gain = np.linalg.solve(action_weights + b.T @ cost @ b, b.T @ cost @ a + d.T @ c)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if np.abs(np.linalg.eigvals(a - b @ gain)).max() < 1 / GROWING:
            return _linear_law(model, gain)
    raise _lqr_error("no linear feedback stabilises its linearisation at the nominal point: the actions miss some mode")


def _linear_law(model: Model, gain: Array) -> Program:
    point = symbols(model.layout.size)
    pairs = zip(model.layout.split(point).state, model.state_guess.tolist(), strict=True)
    errors = [state - rest if rest else state for state, rest in pairs]
    actions = [
        sum((-weight * error for weight, error in zip(row, errors, strict=True) if weight), nominal)
        for row, nominal in zip(gain.tolist(), model.nominal_reference.tolist(), strict=True)
    ]
    return Program.record(point, actions)


def _lqr_error(cause: str) -> ValueError:
    return ValueError(
        f'backup="lqr" cannot stabilise this plant, because {cause}. Give backup= a function of the state that brings '
        "the plant to rest, such as one that brakes. It need not return to the nominal point."
    )
