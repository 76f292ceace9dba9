"""The prediction in plain float64 NumPy: the statement that the compiled back ends are tested against."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..analysis.analysis import Analysis
from ..checks import Array
from ..model.model import within_limits
from ..model.scenarios import Scenario
from .interface import Ensemble


class NumpyBackend:
    def __init__(self, analysis: Analysis) -> None:
        self._model = analysis.model
        self._corners = analysis.corners

    def best(
        self, ensemble: Ensemble, states: Array, keys: Array, plan: Array, references: Array, eligible: Array
    ) -> list[int]:
        winners = []
        for env, start, stop, steps, needed in plan.tolist():
            rows = np.flatnonzero(eligible[start:stop])
            survival = np.zeros(len(rows), int)
            for alive in self._predict(ensemble, states[env], keys[env], steps, references[start + rows], np.all):
                survival += alive.all(axis=1)
            winners.append(int(rows[survival.argmax()]) if survival.max(initial=-1) >= needed else -1)
        return winners

    def table(self, ensemble: Ensemble, states: Array, keys: Array, steps: int, references: Array) -> Array:
        *_, alive = self._predict(ensemble, states[0], keys[0], steps, references, np.any)
        return alive

    def _predict(
        self, ensemble: Ensemble, state: Array, key: int, steps: int, references: Array, matters: Callable[..., Any]
    ) -> Iterator[Array]:
        """For j = 0 to `steps`, which (reference, lane) pairs have met every limit so far."""
        model, lanes = self._model, np.arange(ensemble.lanes, dtype=np.uint32)
        words = [np.full_like(lanes, word) for word in (int(key) & 0xFFFFFFFF, int(key) >> 32)]
        scenario = Scenario(model, self._corners, words, lanes, ensemble.n_corners)

        def columns(values: list[Array]) -> Array:
            return np.array([np.broadcast_to(value, lanes.shape) for value in values]).reshape(-1, len(lanes)).T

        def points(states: Array, rows: Array) -> Array:
            return model.points(state=states, reference=references[rows, None], parameters=parameters)

        parameters = columns(scenario.parameters)
        x = np.tile(state + columns(scenario.state_error), (len(references), 1, 1))
        alive, rows = np.ones(x.shape[:2], bool), np.arange(len(references))
        for j in range(steps + 1):
            alive[rows] &= within_limits(x, model.margins(points(x, rows)))
            yield alive
            going = matters(alive[rows], axis=1)
            x, rows = x[going], rows[going]
            if j == steps or not rows.size:
                return
            given = None if ensemble.given is None else list(ensemble.given[scenario.given_row, j].T)
            disturbance = columns(scenario.disturbance(j < ensemble.vertex_steps, given))
            x = model.step(points(x, rows)) + disturbance
