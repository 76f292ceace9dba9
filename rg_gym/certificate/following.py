"""How a held reference counters a measured signal that drifts, as later decisions will."""

from __future__ import annotations

import numpy as np

from ..analysis.linearise import step_jacobians
from ..checks import Array
from ..tracing.program import linearise
from .base import Analysis

_WORTHWHILE = 0.5  # of the largest steady effect of a signal on a margin: what countering it must at least remove


def drift_gains(analysis: Analysis) -> Array:
    """For each reference and signal, the change that best cancels the signal's effect on the steady margins.

    It is zero for a signal that does little within a horizon, or whose effect no reference can cancel.
    """
    model = analysis.model
    columns = model.layout.columns
    gains = np.zeros((model.n_references, len(model.measured)))
    effects = _steady_slopes(analysis)
    if not len(effects):
        return gains
    width = model.high - model.low
    by_reference = effects[:, columns.reference] * width
    travels = np.minimum(analysis.horizon * model.drift.high, model.measured_range.high - model.measured_range.low)
    for index, (by_signal, travel) in enumerate(zip(effects[:, columns.measured].T, travels, strict=True)):
        gain = np.linalg.lstsq(by_reference, -by_signal, rcond=1e-6)[0]
        uncountered = np.abs(by_signal).max()
        countered = np.abs(by_signal + by_reference @ gain).max()
        if uncountered * travel > model.epsilon / 2 and countered < (1 - _WORTHWHILE) * uncountered:
            gains[:, index] = gain * width
    return gains


def _steady_slopes(analysis: Analysis) -> Array:
    """Of each steady margin by each input, as a share of the nominal margin, in a row for each operating point."""
    model = analysis.model
    state = model.layout.columns.state
    points = analysis.operating_points
    rows = []
    for step, margins in zip(step_jacobians(model, points), linearise(model.margins, points).jacobians, strict=True):
        if np.isfinite(step).all() and np.isfinite(margins).all():
            at_rest = np.linalg.lstsq(np.eye(model.n_states) - step[:, state], step, rcond=1e-14)[0]
            rows.append((margins + margins[:, state] @ at_rest) / analysis.nominal_margins[:, None])
    return np.vstack(rows) if rows else np.zeros((0, model.layout.size))
