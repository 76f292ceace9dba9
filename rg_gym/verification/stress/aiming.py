"""A hostile policy for raw actions that looks at the state. Blind commands only ever find the nearest limit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...analysis.simulator import evaluator, simulator_of
from ...analysis.steady.corners import box_corners
from ...certificate.base import Analysis
from ...checks import Array
from ...tracing.program import linearise

_MOST_CORNERS = 16
_LOOK_AHEAD = 8  # steps
_BEYOND = 1.5  # times the way from the nominal state to a limit


class Aimer:
    """Goes for each constraint in turn, in two ways.

    It *pushes* with the corner of the range that takes most from the margin in the next steps. And it *steers*: it
    runs the backup controller toward a setpoint beyond the limit, which balances the plant on its way there.

    Args:
        analysis: Of a plant with a backup.
        numbers: Of the episodes, each of which begins with another aim.
    """

    def __init__(self, analysis: Analysis, numbers: Sequence[int]) -> None:
        assert analysis.backup_law is not None
        self._model = model = analysis.model
        self._controller = evaluator(analysis.backup_law)
        self._corners = box_corners(model.n_references, _MOST_CORNERS).astype(float)
        self._shifts = _shifts_beyond_limits(analysis)
        shifted = model.points(state=analysis.nominal_state - self._shifts)
        # A backup that only brakes has no setpoint to move.
        self._has_setpoint = np.asarray(~np.isclose(self._controller(shifted), model.nominal_reference).all(axis=1))
        self._first_aims = np.array(numbers) // 2
        self._steps_for_each = analysis.response_steps

    def commands(self, points: Array, step: int) -> Array:
        """A command for each episode's point, as a share of the range."""
        model = self._model
        width = model.high - model.low
        steers, constraints = np.divmod((self._first_aims + step // self._steps_for_each), len(model.constraints))

        held = model.with_references(points[:, None], model.low + self._corners * width)
        simulator = simulator_of(model)
        margins = simulator.margins(model.with_states(held, simulator.step(held, _LOOK_AHEAD)))
        aimed_at = np.nan_to_num(margins[np.arange(len(points)), :, constraints], nan=-np.inf)
        pushing = self._corners[aimed_at.argmin(axis=1)]

        shifted = model.with_states(points, points[:, model.layout.columns.state] - self._shifts[constraints])
        steering = np.nan_to_num((self._controller(shifted) - model.low) / width)
        is_steering = (steers % 2 == 1) & self._has_setpoint[constraints]
        return np.where(is_steering[:, None], steering, pushing)


def _shifts_beyond_limits(analysis: Analysis) -> Array:
    """For each constraint, the shortest change of the nominal state that takes it well beyond its limit."""
    model = analysis.model
    point = model.points(state=analysis.nominal_state[None])
    slopes = np.nan_to_num(linearise(model.margins, point, model.layout.columns.state).jacobians[0])
    ways = slopes * analysis.state_scale**2
    steepness = (ways * slopes).sum(axis=1)
    return -_BEYOND * ways * (analysis.nominal_margins / np.where(steepness > 0, steepness, np.inf))[:, None]
