"""The prediction in plain float64 NumPy: the statement that the compiled back ends are tested against."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..model.checks import Array
from ..model.model import Model, within_limits
from ..model.scenarios import Scenario
from .backend import Ensemble


class NumpyBackend:
    def __init__(self, model: Model) -> None:
        self._model = model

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
        scenario = Scenario(model, words, lanes, ensemble.n_corners)

        def columns(values: list[Array]) -> Array:
            return np.array([np.broadcast_to(value, lanes.shape) for value in values]).reshape(-1, len(lanes)).T

        parameters = columns(scenario.parameters)
        x = np.tile(state + columns(scenario.state_error), (len(references), 1, 1))
        alive, rows = np.ones(x.shape[:2], bool), np.arange(len(references))
        for j in range(steps + 1):
            alive[rows] &= within_limits(x, model.margins(x, references[rows, None], parameters))
            yield alive
            going = matters(alive[rows], axis=1)
            x, rows = x[going], rows[going]
            if j == steps or not rows.size:
                return
            given = None if ensemble.given is None else list(ensemble.given[scenario.given_row, j].T)
            disturbance = columns(scenario.disturbance(j < ensemble.vertex_steps, given))
            x = model.step(x, references[rows, None], parameters) + disturbance
