"""The scenarios in plain float64 NumPy: the statement that the compiled back ends are tested against."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..analysis.simulator import Sample
from ..certificate.base import Analysis
from ..certificate.prediction import Stepper, Unknowns, predict
from ..certificate.worst_cases import scenario_corners
from ..checks import Array
from ..model.scenarios import Scenario
from ..tracing.symbols import Value
from .interface import Ensemble, InitialCondition


class NumpyBackend:
    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._model = analysis.model

    def table(self, ensemble: Ensemble, initial: InitialCondition, steps: int, references: Array) -> Array:
        """Whether each reference survives each lane to the end."""
        alive = np.ones((len(references), ensemble.lanes), bool)
        for step, (_, margins) in enumerate(self.predict(ensemble, initial, steps, references, range(ensemble.lanes))):
            needed = 0.0 if ensemble.allowance is None else ensemble.allowance[step]
            alive &= (margins >= needed).all(axis=-1)
            if not alive.any():
                break
        return alive

    def predict(
        self, ensemble: Ensemble, initial: InitialCondition, steps: int, references: Array, scenarios: Sequence[int]
    ) -> Iterator[Sample]:
        """Steps 0 to `steps`, for each reference and each of the scenarios that have these numbers."""
        lanes = np.array(scenarios, np.uint32)
        key = [np.full_like(lanes, word) for word in (initial.key & 0xFFFFFFFF, initial.key >> 32)]
        scenario = Scenario(self._model, scenario_corners(self._analysis), key, lanes, ensemble.n_corners)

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
        unknowns = Unknowns(by_lane(scenario.drift), by_lane(scenario.state_error), disturbance)
        return predict(Stepper(self._analysis.plan), points, unknowns, steps)
