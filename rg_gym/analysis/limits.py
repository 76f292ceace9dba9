"""Where a plant is most likely to meet a limit."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..tracing.derivatives import linearise
from .analysis import Analysis

# Each of Newton's steps takes this share of the margin that is left. The first are short, to follow a curved one.
_SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1.0, 1.0, 1.0)
_REACHED = 0.01  # of the nominal margin


def nearest_on_limit(analysis: Analysis, points: Array, side: int) -> Array:
    """The points with their states moved the shortest way onto one side of a limit. NaN where that fails."""
    model = analysis.model
    columns = model.layout.columns.state
    weights = analysis.state_scale**2  # so that distances count in how far each state usually strays
    moved = points.copy()
    for share in _SHARES:
        margins, slopes = linearise(model.margins, moved, columns)
        slope = slopes[:, side]
        way = weights * slope / (weights * slope**2).sum(axis=1, keepdims=True)
        moved[:, columns] -= share * margins[:, side, None] * way
    is_reached = np.abs(model.margins(moved)[:, side]) < _REACHED * analysis.nominal_margins[side]
    return np.where(is_reached[:, None], moved, np.nan)
