"""The prediction, linearised: how each margin responds to a push, at every corner and at every time that is checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..analysis.linearise import Slopes, slopes_at, state_responses, step_responses
from ..analysis.lqr import GROWING
from ..checks import Array
from ..model.dips import curved_constraints
from ..model.model import Model
from ..tracing.program import Program
from .base import Analysis, once_for_each

_ROUNDING = 1e-14  # of the largest slope in a row


class Responses(NamedTuple):
    """By the plan's closed loop. Each array has the axes `(steps, linearisations, constraints, inputs)`.

    There is a linearisation for each point, and with `between_samples` also for each substep from it.

    Attributes:
        to_state: `C A^j`: what a change of state does to each margin `j` steps later.
        to_signals: What a lasting change of each measured signal does.
        to_estimate: What an error in the state that a backup controller sees does, if it lasts for one step.
    """

    to_state: Array
    to_signals: Array
    to_estimate: Array

    @classmethod
    def joined(cls, parts: Sequence[Responses]) -> Responses:
        return cls(*(np.concatenate(values, axis=1) for values in zip(*parts, strict=True)))


class Linearised(NamedTuple):
    """The slopes at one point. Those of the margins have a block of rows for each time within a step."""

    closed: Slopes  # under the plan
    open: Slopes  # with the references held
    n_constraints: int  # rows in a block

    @property
    def key(self) -> bytes:
        """The same for most points whose responses are the same but for rounding."""
        parts = []
        for slopes in (*self.closed, *self.open):
            is_rounding = np.abs(slopes) <= _ROUNDING * np.abs(slopes).max(axis=1, keepdims=True)
            parts.append(np.where(is_rounding, 0.0, slopes).astype(np.float32).tobytes())
        return b"".join(parts)

    def with_margins(self, rows: Array) -> Linearised:
        """The same motion, with other slopes of the margins."""
        return self._replace(closed=self.closed._replace(margins=rows), open=self.open._replace(margins=rows))

    def of_constraint(self, constraint: int) -> Linearised:
        """With the rows of one constraint alone."""
        closed, held = (each._replace(margins=each.margins[constraint :: self.n_constraints]) for each in self[:2])
        return Linearised(closed, held, 1)

    def responses(self, model: Model, steps: int) -> Responses:
        """For steps 0 to `steps`."""
        columns = model.layout.columns
        to_state = state_responses(model, self.closed, steps)
        by_step, at_once = (
            (held - steered)[:, columns.state] for held, steered in zip(self.open, self.closed, strict=True)
        )
        found = (
            to_state,
            step_responses(self.closed, to_state, columns.measured),
            np.concatenate([at_once[None], to_state[:-1] @ by_step]),
        )
        return Responses(*(_by_time(values, self.n_constraints) for values in found))


def _by_time(values: Array, n_constraints: int) -> Array:
    """Give the times within a step their own axis. A margin between two samples counts at the later one."""
    values = values.reshape(len(values), values.shape[1] // n_constraints, n_constraints, values.shape[2]).copy()
    values[1:, 1:] = values[:-1, 1:]
    values[0, 1:] = 0.0
    return values


def linearised_at(analysis: Analysis, points: Array) -> list[Linearised | None]:
    """For points with the references that act there. None where the linearisation says nothing."""
    model = analysis.model
    plan = analysis.plan
    columns = model.layout.columns
    # The closed loop adds to the reference what follows the signals.
    added = (points[:, columns.measured] - model.nominal.measured) @ plan.drift_gains.T
    unfollowed = model.with_references(points, points[:, columns.reference] - added)
    closed = slopes_at(plan.closed_loop, unfollowed, _steered_margins(analysis))
    held = closed
    if plan.has_feedback and model.state_error.extent.any():
        held = slopes_at(model, plan.applied(points), model.margins_within)
    return [
        Linearised(steered, unsteered, len(model.constraints))
        if np.isfinite(point).all() and is_usable(model, steered)
        else None
        for point, steered, unsteered in zip(points, closed, held, strict=True)
    ]


@once_for_each
def at_operating_points(analysis: Analysis) -> list[Linearised]:
    """The different linearisations at rest."""
    return list({each.key: each for each in linearised_at(analysis, analysis.operating_points) if each}.values())


@once_for_each
def with_slopes_at_limits(analysis: Analysis) -> dict[int, list[Linearised]]:
    """For each curved constraint alone: the motion at rest, with the slope of its margin where probes came nearest."""
    model = analysis.model
    found = {}
    for constraint in curved_constraints(analysis.plan.closed_loop.margins, model.n_states):
        (at_limit,) = slopes_at(
            analysis.plan.closed_loop, analysis.survey.closest[[constraint]], _steered_margins(analysis)
        )
        at_limit = at_limit._replace(margins=np.nan_to_num(at_limit.margins, posinf=0.0, neginf=0.0))
        motions = at_operating_points(analysis)
        if not motions and is_usable(model, at_limit):  # an infinite slope at rest
            motions = [Linearised(at_limit, at_limit, len(model.constraints))]
        if motions:
            found[constraint] = [each.with_margins(at_limit.margins).of_constraint(constraint) for each in motions]
    return found


@once_for_each
def _steered_margins(analysis: Analysis) -> Program:
    return analysis.plan.steered(analysis.model.margins_within)


def is_usable(model: Model, slopes: Slopes) -> bool:
    """Next to an infinite slope, RK4's own linearisation grows although the plant's does not."""
    transition = slopes.step[:, model.layout.columns.state]
    return slopes.is_finite(model) and bool(np.abs(np.linalg.eigvals(transition)).max() < GROWING)
