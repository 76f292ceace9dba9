"""The prediction, in plain float64: a candidate for one step, and then the plan.

`backends/prediction.py` records the same for the kernels, and the tests hold the two equal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..analysis.simulator import Sample, evaluator, simulator_of
from ..checks import Array
from ..model.model import within_limits
from ..model.plans import Plan
from .cases import Cases


class Unknowns(NamedTuple):
    """What the governor is not told, with a row for each prediction."""

    drift: Array
    state_error: Array
    disturbance: Callable[[int], Array]  # of each step

    @classmethod
    def of(cls, cases: Cases) -> Unknowns:
        return cls(cases.drift, cases.state_error, lambda step: cases.gains[step] * cases.push)


class Predicted(NamedTuple):
    """Some references, each in every case."""

    margins: Array  # for each reference, case, step and constraint
    ends: Array  # for each reference and case: the last state in a point, with the candidate and the present signals


class Stepper:
    """Evaluates a plan's programs in NumPy."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def margins(self, points: Array) -> Array:
        return self.plan.model.margins(points)

    def references(self, points: Array, measured_at_start: Array) -> Array:
        return self.plan.law(points, measured_at_start)

    def advance(self, points: Array) -> tuple[Array, Array | float]:
        """The next states, and the least margins on the way there if those count."""
        model = self.plan.model
        return model.step(points), model.least_margins(points) if model.between_samples else np.inf


class NativeStepper(Stepper):
    """The same in native code, for the many predictions that making a certificate takes."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._simulator = simulator_of(plan.model)
        self._law = evaluator(plan.law)

    def margins(self, points: Array) -> Array:
        return self._simulator.margins(points)

    def references(self, points: Array, measured_at_start: Array) -> Array:
        return self._law(np.concatenate([points, measured_at_start], axis=-1))

    def advance(self, points: Array) -> tuple[Array, Array | float]:
        least, states, _ = self._simulator.advance(points, 1)
        return states, least if self.plan.model.between_samples else np.inf


def predict(stepper: Stepper, start: Array, unknowns: Unknowns, steps: int) -> Iterator[Sample]:
    """The states and the margins at steps 0 to `steps`. The margins are all NaN where anything is not finite.

    Args:
        stepper: Has the plan that follows the candidate.
        start: Points with the true state, the candidate, the true parameters and the present signals.
        unknowns: They broadcast with the points.
        steps: The last step.
    """
    plan = stepper.plan
    model = plan.model
    columns = model.layout.columns
    passed: Array | float = np.inf  # the least margins between the last sample and this one
    points = start
    for step in range(steps + 1):
        states = points[..., columns.state]
        margins = stepper.margins(points)
        if step and plan.changes_reference:  # where the reference changes, the limits must hold under both
            seen = model.with_states(points, states - unknowns.state_error)
            seen = model.with_references(seen, start[..., columns.reference])
            points = model.with_references(points, stepper.references(seen, start[..., columns.measured]))
            margins = np.minimum(margins, stepper.margins(points))
        margins = np.minimum(margins, passed)
        is_finite = within_limits(states, np.abs(margins))
        yield Sample(states, np.where(is_finite[..., None], margins, np.nan))
        if step < steps:
            following, passed = stepper.advance(points)
            points = model.with_states(points, following + unknowns.disturbance(step))
            drifted = points[..., columns.measured] + unknowns.drift
            points[..., columns.measured] = np.clip(drifted, *model.measured_range)


def predict_cases(plan: Plan, cases: Cases, state: Array, measured: Array, references: Array, steps: int) -> Predicted:
    """Predict each reference in each case, from an estimate of the state."""
    points = plan.model.points(
        state=state + cases.offset,
        reference=references[:, None],
        parameters=cases.parameters,
        measured=measured,
    )
    states, margins = zip(*predict(Stepper(plan.cautious), points, Unknowns.of(cases), steps), strict=True)
    return Predicted(np.stack(margins, axis=2), plan.model.with_states(points, states[-1]))
