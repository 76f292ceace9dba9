"""The predictions in plain float64 NumPy: the statement that the compiled back ends are tested against."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..analysis.analysis import Analysis
from ..checks import Array
from ..model.model import within_limits
from ..model.scenarios import Scenario
from ..tracing.symbols import Value
from .interface import Ensemble, InitialCondition


class NumpyBackend:
    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._model = analysis.model

    def table(self, ensemble: Ensemble, initial: InitialCondition, steps: int, references: Array) -> Array:
        """Whether each reference survives each lane to the end."""
        lanes = np.arange(ensemble.lanes, dtype=np.uint32)
        key = [np.full_like(lanes, word) for word in (initial.key & 0xFFFFFFFF, initial.key >> 32)]
        scenario = Scenario(self._model, self._analysis.corners, key, lanes, ensemble.n_corners)

        def by_lane(values: list[Value]) -> Array:
            return np.array([np.broadcast_to(value, lanes.shape) for value in values]).reshape(-1, len(lanes)).T

        def disturbance(step: int) -> Array:
            given = None if ensemble.given is None else list(ensemble.given[scenario.given_row, step].T)
            return by_lane(scenario.disturbance(step < ensemble.vertex_steps, given))

        points = self._model.points(
            state=initial.state + by_lane(scenario.state_error),
            reference=references[:, None],
            parameters=by_lane(scenario.parameters),
            measured=initial.measured,
        )
        alive = np.ones(points.shape[:2], bool)
        for step, margins in enumerate(self._predict(points, by_lane(scenario.drift), disturbance, steps)):
            needed = 0.0 if ensemble.allowance is None else ensemble.allowance[step]
            alive &= (margins >= needed).all(axis=-1)
            if not alive.any():
                break
        return alive

    def noise_free_margins(self, initial: InitialCondition, steps: int, references: Array) -> Array:
        """The margins with no noise, for each reference, variant of the model, step and constraint."""
        variants = self._analysis.variants
        points = self._model.points(
            state=initial.state,
            reference=references[:, None],
            parameters=variants.parameters,
            measured=initial.measured,
        )
        return np.stack(list(self._predict(points, variants.drift, lambda step: np.zeros(1), steps)), axis=2)

    def _predict(self, points: Array, drift: Array, disturbance: Callable[[int], Array], steps: int) -> Iterator[Array]:
        """The margins at steps 0 to `steps`. They are all NaN where anything is not finite."""
        model = self._model
        columns = model.layout.columns
        passed: Array | float = np.inf  # the least margins between the last sample and this one
        for step in range(steps + 1):
            margins = model.margins(points)
            if step == 1:  # the plan takes over, and the limits must hold under both references
                points = self._analysis.plan.applied(points)
                margins = np.minimum(margins, model.margins(points))
            margins = np.minimum(margins, passed)
            is_finite = within_limits(points[..., columns.state], np.abs(margins))
            yield np.where(is_finite[..., None], margins, np.nan)
            if step < steps:
                if model.between_samples:
                    passed = model.least_margins(points)
                points = model.with_states(points, model.step(points) + disturbance(step))
                points[..., columns.measured] = np.clip(points[..., columns.measured] + drift, *model.measured_range)
