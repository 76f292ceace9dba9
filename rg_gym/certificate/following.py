"""How a held reference follows a measured signal that drifts, where that helps."""

from __future__ import annotations

import numpy as np

from ..analysis.linearise import Slopes, convolved, slopes_at, state_responses, step_responses
from ..checks import Array
from ..model.model import Model
from .base import Analysis
from .reserve import turning_loss

# That term is paid wherever the signal is, while a drift takes nothing once the signal is at the harmful end.
_TURNING_WEIGHT = 1.5


def drift_gains(analysis: Analysis) -> Array:
    """For each reference and signal, the change that best cancels the signal's effect on the steady margins.

    Following has its price, since the reference acts late and may swing. So a signal is only followed if it then
    takes less from the margins, all together, than it does from a reference that stays.
    """
    model = analysis.model
    columns = model.layout.columns
    gains = np.zeros((model.n_references, len(model.measured)))
    usable = [slopes for slopes in slopes_at(model, analysis.operating_points) if np.isfinite(np.vstack(slopes)).all()]
    if not usable:
        return gains
    effects = np.vstack([_steady_slopes(model, slopes) / analysis.nominal_margins[:, None] for slopes in usable])
    width = model.high - model.low
    gains = np.linalg.lstsq(effects[:, columns.reference] * width, -effects[:, columns.measured], rcond=1e-6)[0]
    gains *= width[:, None]
    with np.errstate(all="ignore"):
        if_held, if_followed = (_losses(analysis, usable, each) for each in (0 * gains, gains))
    return np.where(if_followed < if_held - model.epsilon / 2, gains, 0.0)


def _losses(analysis: Analysis, linearised: list[Slopes], gains: Array) -> Array:
    """For each signal, what it takes within a horizon from the middle of its range, summed over the nominal margins."""
    model = analysis.model
    columns = model.layout.columns
    low, high = model.measured_range
    steps = np.arange(analysis.horizon + 1)[:, None]
    changes = np.diff(np.minimum(steps * model.drift.high, (high - low) / 2), axis=0, prepend=0.0)
    losses = []
    for slopes in linearised:
        to_state = state_responses(model, slopes, analysis.horizon)
        responses = step_responses(slopes, to_state, columns.measured)
        responses += step_responses(slopes, to_state, columns.reference) @ gains
        drifting = np.abs(convolved(responses, changes[:, None]))
        losses.append((drifting + _TURNING_WEIGHT * turning_loss(model, responses)).max(axis=0))
    return (1 / analysis.nominal_margins) @ np.mean(losses, axis=0)


def _steady_slopes(model: Model, slopes: Slopes) -> Array:
    """Of each steady margin by each input."""
    state = model.layout.columns.state
    at_rest = np.linalg.lstsq(np.eye(model.n_states) - slopes.step[:, state], slopes.step, rcond=1e-14)[0]
    return slopes.margins + slopes.margins[:, state] @ at_rest
