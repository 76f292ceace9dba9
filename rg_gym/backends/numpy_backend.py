"""The predictions in plain float64 NumPy: the statement that the compiled back ends are tested against."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..analysis.analysis import Analysis
from ..analysis.reserve import Reserve
from ..checks import Array
from ..model.model import within_limits
from ..model.plans import Plan
from ..model.scenarios import Scenario
from ..tracing.symbols import Value
from .interface import Ensemble, InitialCondition


class NoiseFree(NamedTuple):
    margins: Array  # for each reference, variant of the model, step and constraint
    ends: (
        Array  # for each reference and variant: the point at the last step, with the candidate and the present signals
    )


class _Unknowns(NamedTuple):
    """With a row for each lane."""

    drift: Array
    state_error: Array
    disturbance: Callable[[int], Array]  # of each step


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
        unknowns = _Unknowns(by_lane(scenario.drift), by_lane(scenario.state_error), disturbance)
        for step, (_, margins) in enumerate(self._predict(self._analysis.plan, points, unknowns, steps)):
            needed = 0.0 if ensemble.allowance is None else ensemble.allowance[step]
            alive &= (margins >= needed).all(axis=-1)
            if not alive.any():
                break
        return alive

    def noise_free(self, reserve: Reserve, initial: InitialCondition, steps: int, references: Array) -> NoiseFree:
        """Predict each reference with each variant of the model."""
        variants = reserve.variants
        points = self._model.points(
            state=initial.state + variants.offset,
            reference=references[:, None],
            parameters=variants.parameters,
            measured=initial.measured,
        )
        unknowns = _Unknowns(variants.drift, variants.state_error, lambda step: reserve.gains[step] * variants.push)
        states, margins = zip(*self._predict(self._analysis.plan.cautious, points, unknowns, steps), strict=True)
        return NoiseFree(np.stack(margins, axis=2), self._model.with_states(points, states[-1]))

    def _predict(self, plan: Plan, start: Array, unknowns: _Unknowns, steps: int) -> Iterator[tuple[Array, Array]]:
        """The states and the margins at steps 0 to `steps`. The margins are all NaN where anything is not finite."""
        model = self._model
        columns = model.layout.columns
        passed: Array | float = np.inf  # the least margins between the last sample and this one
        points = start
        for step in range(steps + 1):
            states = points[..., columns.state]
            margins = model.margins(points)
            if step and not plan.keeps_candidate:  # where the reference changes, the limits must hold under both
                seen = model.with_states(points, states - unknowns.state_error)
                seen = model.with_references(seen, start[..., columns.reference])
                points = model.with_references(points, plan.law(seen, start[..., columns.measured]))
                margins = np.minimum(margins, model.margins(points))
            margins = np.minimum(margins, passed)
            is_finite = within_limits(states, np.abs(margins))
            yield states, np.where(is_finite[..., None], margins, np.nan)
            if step < steps:
                if model.between_samples:
                    passed = model.least_margins(points)
                points = model.with_states(points, model.step(points) + unknowns.disturbance(step))
                drifted = points[..., columns.measured] + unknowns.drift
                points[..., columns.measured] = np.clip(drifted, *model.measured_range)
