"""The prediction, in plain float64: a candidate for one step, and then the plan.

`backends/prediction.py` records the same for the kernels, and the tests hold the two equal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..analysis.simulator import Sample
from ..checks import Array
from ..model.model import within_limits
from ..model.plans import Plan
from .cases import Cases


class Unknowns(NamedTuple):
    """What the governor is not told, with a row for each prediction."""

    drift: Array
    state_error: Array
    disturbance: Callable[[int], Array]  # of each step


class Predicted(NamedTuple):
    """Some references, each in every case."""

    margins: Array  # for each reference, case, step and constraint
    ends: Array  # for each reference and case: the last state in a point, with the candidate and the present signals


def predict(plan: Plan, start: Array, unknowns: Unknowns, steps: int) -> Iterator[Sample]:
    """The states and the margins at steps 0 to `steps`. The margins are all NaN where anything is not finite.

    Args:
        plan: What follows the candidate.
        start: Points with the true state, the candidate, the true parameters and the present signals.
        unknowns: They broadcast with the points.
        steps: The last step.
    """
    model = plan.model
    columns = model.layout.columns
    passed: Array | float = np.inf  # the least margins between the last sample and this one
    points = start
    for step in range(steps + 1):
        states = points[..., columns.state]
        margins = model.margins(points)
        if step and plan.changes_reference:  # where the reference changes, the limits must hold under both
            seen = model.with_states(points, states - unknowns.state_error)
            seen = model.with_references(seen, start[..., columns.reference])
            points = model.with_references(points, plan.law(seen, start[..., columns.measured]))
            margins = np.minimum(margins, model.margins(points))
        margins = np.minimum(margins, passed)
        is_finite = within_limits(states, np.abs(margins))
        yield Sample(states, np.where(is_finite[..., None], margins, np.nan))
        if step < steps:
            if model.between_samples:
                passed = model.least_margins(points)
            points = model.with_states(points, model.step(points) + unknowns.disturbance(step))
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
    unknowns = Unknowns(cases.drift, cases.state_error, lambda step: cases.gains[step] * cases.push)
    states, margins = zip(*predict(plan.cautious, points, unknowns, steps), strict=True)
    return Predicted(np.stack(margins, axis=2), plan.model.with_states(points, states[-1]))
