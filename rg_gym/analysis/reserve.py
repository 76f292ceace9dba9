"""The reserve: the margin that a move must keep with no noise, so that it can still be held after the noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..tracing.program import linearise
from .analysis import Analysis, once_for_each
from .backup import chatter
from .noise_bounds import WORST, disturbance_bound
from .sensitivity import (
    Slopes,
    before,
    harm,
    is_affine,
    is_linear,
    slopes_at,
    state_responses,
    step_responses,
)
from .steady.admissible import Grid
from .steady.corners import box_corners
from .tails import bound_tails, steps_to_fade
from .transients import TOO_COARSE
from .tube import find_tube
from .variants import Variants

# A saturated loop keeps the error of a step in which its force turns round. That depends on when in the step it does,
# so the largest can be several times what the probes found.
_WHEN_SATURATED = 4
# Each of Newton's steps takes this share of the margin that is left. The first are short, to follow a curved one.
_SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1.0, 1.0, 1.0)
_REACHED = 0.01  # of the nominal margin

_NODES = {1: 33, 2: 13, 3: 5, 4: 3}  # along each axis, by the number of references
_MOST_ENTRIES = 2**21
_MEASURED_CORNERS = 4
_STEEPEST = 3.0  # times the reserve at rest. A plant may be barely stable at a limit, but it does not stay there.
_FLAT = 0.25  # a reserve below this share of that at the limit itself comes from a slope that vanishes at rest


def nearest_on_limit(analysis: Analysis, points: Array, constraint: int) -> Array:
    """The points with their states moved the shortest way onto one side of a limit. NaN where that fails."""
    model = analysis.model
    columns = model.layout.columns.state
    weights = analysis.state_scale**2  # so that distances count in how far each state usually strays
    moved = points.copy()
    for share in _SHARES:
        margins, slopes = linearise(model.margins, moved, columns)
        slope = slopes[:, constraint]
        way = weights * slope / (weights * slope**2).sum(axis=1, keepdims=True)
        moved[:, columns] -= share * margins[:, constraint, None] * way
    is_reached = np.abs(model.margins(moved)[:, constraint]) < _REACHED * analysis.nominal_margins[constraint]
    return np.where(is_reached[:, None], moved, np.nan)


class Request(NamedTuple):
    """The settings on which a reserve depends."""

    deviations: float
    horizon: int
    vertex_steps: int


class Reserve(NamedTuple):
    """The margin that each variant of a move must keep, with a row for each step from 0 to the horizon.

    Attributes:
        grid: Over the references. Each takes the table of its nearest node.
        table: `(nodes, steps, constraints)`, for the variants with no push.
        when_pushed: `(steps, constraints)`, for the others, which have their noise already.
        variants: The versions of the model to predict with.
        gains: For each step, how much of its push a variant gets.
    """

    grid: Grid
    table: Array
    when_pushed: Array
    variants: Variants
    gains: Array

    def of(self, references: Array) -> Array:
        """For each reference, variant, step and constraint."""
        is_pushed = np.arange(self.variants.size) >= self.variants.size - self.variants.n_pushed
        return np.where(is_pushed[:, None, None], self.when_pushed, self.table[self.grid.nearest(references), None])

    def raised_by(self, margins: Array) -> Reserve:
        """A copy that demands these margins on top."""
        return self._replace(table=self.table + margins, when_pushed=self.when_pushed + margins)


def no_reserve(analysis: Analysis, horizon: int) -> Reserve:
    model = analysis.model
    nothing = np.zeros((horizon + 1, len(model.constraints)))
    grid = Grid(model.nominal_reference, model.nominal_reference, 1)
    return Reserve(grid, nothing[None], nothing, analysis.variants, np.zeros(horizon + 1))


@once_for_each
def tabulate_reserve(analysis: Analysis, request: Request) -> Reserve:
    model = analysis.model
    reserve = no_reserve(analysis, request.horizon)
    if analysis.corners.size:
        with np.errstate(all="ignore"):
            reserve = _for_uncertainty(analysis, reserve, request)
    later = np.zeros_like(reserve.when_pushed)
    # The true plant follows the equations and not RK4: once in this prediction, and once in those that follow.
    errors = analysis.step_errors
    if reserve.variants.n_pushed and not analysis.plan.has_feedback:
        errors = _WHEN_SATURATED * errors
    later[1:] = 2 * np.minimum(errors, TOO_COARSE) * analysis.nominal_margins
    if model.actions is not None and analysis.plan.has_feedback:
        later[2:] += chatter(analysis.plan, analysis.nominal_state, request.horizon)
    return reserve.raised_by(later)


@once_for_each
def reserve_beyond(analysis: Analysis, request: Request) -> Array:
    """What the noise can take after a horizon that ends before the responses do, by the nominal linearisation."""
    model = analysis.model
    nothing = np.zeros(len(model.constraints))
    (slopes,) = slopes_at(model, model.points(state=analysis.nominal_state[None]))
    if not (analysis.plan.holds and model.disturbance.extent.any() and _is_usable(model, slopes)):
        return nothing
    low, high = analysis.admissible.span()
    tails = bound_tails(model, slopes, high - low, analysis.nominal_margins)
    steps = 0 if tails is None else max(map(steps_to_fade, tails))
    if steps <= request.horizon:
        return nothing
    responses = state_responses(model, slopes, steps)
    return disturbance_bound(model.disturbance, responses, request.deviations, request.vertex_steps).max(axis=0)


def _for_uncertainty(analysis: Analysis, nothing: Reserve, request: Request) -> Reserve:
    model = analysis.model
    grid = nothing.grid if is_linear(model) or not analysis.plan.holds else _grid(analysis, request.horizon)
    table = _at_nodes(analysis, grid, request)
    if not is_affine(model.margins):
        table = _with_slopes_at_limits(analysis, table, request)
    if analysis.plan.has_feedback:
        table += _for_fed_back_error(analysis, request.horizon)
    reserve = nothing._replace(grid=grid, table=table)

    tube = find_tube(analysis, request.deviations, table.max(axis=0))
    if tube is None:
        return reserve
    return reserve._replace(variants=reserve.variants.joined(tube.variants), gains=tube.gains)


def reserve_at(model: Model, slopes: Slopes, request: Request) -> Array:
    """For each step and constraint, by the linearisation at one point."""
    responses = state_responses(model, slopes, request.horizon)
    total = disturbance_bound(model.disturbance, responses, request.deviations, request.vertex_steps)
    total += _for_state_error(model, responses, request)
    if model.parameters:
        total += _for_parameters(model, step_responses(slopes, responses, model.layout.columns.parameters))
    if model.drift.high.any():
        total += _for_drift(model, step_responses(slopes, responses, model.layout.columns.measured))
    return np.maximum(total, 0.0)


def _for_state_error(model: Model, responses: Array, request: Request) -> Array:
    """It counts three times: in the estimate now, in a later estimate, and in that step's corner scenario."""
    error = model.state_error
    later = np.abs(responses) @ (error.high - error.low)
    if request.deviations == WORST:  # not only the next estimate, but that of any later step
        later = np.maximum.accumulate(later, axis=0)
    return harm(responses, error) + later


def _for_fed_back_error(analysis: Analysis, horizon: int) -> Array:
    """A backup controller acts on a new estimate at each step, and so turns its error into a disturbance."""
    model = analysis.model
    columns = model.layout.columns.state
    point = model.points(state=analysis.nominal_state[None])
    (open_loop,) = slopes_at(model, point)
    (closed_loop,) = slopes_at(analysis.plan.closed_loop, point)
    responses = state_responses(model, closed_loop, horizon) @ (open_loop.step - closed_loop.step)[:, columns]
    at_once = harm((open_loop.margins - closed_loop.margins)[:, columns], model.state_error)
    return np.nan_to_num(before(harm(responses, model.state_error)) + at_once, posinf=0.0)


def _for_parameters(model: Model, responses: Array) -> Array:
    """A move is predicted at each corner. But a later hold starts from where another corner has led."""
    overshoot = np.maximum.accumulate(responses, axis=0) - responses.clip(min=0)
    undershoot = responses.clip(max=0) - np.minimum.accumulate(responses, axis=0)
    errors = model.parameter_errors
    return np.maximum(overshoot, undershoot).clip(0) @ (errors.high - errors.low)


def _for_drift(model: Model, responses: Array) -> Array:
    """A move is predicted under each steady drift. But a signal may also turn, and so excite a swing.

    Its range bounds the harm of that, and so does its rate.
    """
    travelled = np.cumsum(np.abs(np.diff(responses, axis=0, prepend=0.0)), axis=0)
    low, high = model.measured_range
    by_range = (travelled - np.abs(responses)) * (high - low) / 2
    by_rate = before(np.abs(responses - responses[-1])) * model.drift.high
    return np.minimum(by_range, by_rate).sum(axis=-1)


def _grid(analysis: Analysis, horizon: int) -> Grid:
    model = analysis.model
    most_nodes = _MOST_ENTRIES / ((horizon + 1) * len(model.constraints))
    count = min(_NODES.get(model.n_references, 1), int(most_nodes ** (1 / model.n_references)))
    if count < 2:
        return no_reserve(analysis, horizon).grid
    low, high = (model.low, model.high) if model.measured else analysis.admissible.span()
    return Grid(low, high, count)


def _at_nodes(analysis: Analysis, grid: Grid, request: Request) -> Array:
    """The largest reserve over the range of the measured signals, at the steady state of each node."""
    model = analysis.model
    measured = model.nominal.measured[None]
    if model.measured:
        corners = box_corners(len(model.measured), _MEASURED_CORNERS)
        measured = np.vstack([measured, np.where(corners, model.measured_range.high, model.measured_range.low)])
    nodes = grid.nodes()
    table = np.full((len(nodes), request.horizon + 1, len(model.constraints)), np.nan)
    for values in measured:
        held = model.points(reference=nodes, measured=values)
        points = model.with_states(held, analysis.steady.solve(held))
        table = np.fmax(table, _from_rest(analysis, points, request))
    valid = np.isfinite(table).all(axis=(1, 2))
    if not valid.any():
        return np.zeros_like(table)  # the slopes at the limits stand in
    return table[grid.stand_ins(valid)]


def _from_rest(analysis: Analysis, points: Array, request: Request) -> Array:
    """The reserve at each steady state, and more where the plant is more sensitive at a limit than at rest."""
    model = analysis.plan.closed_loop
    points = _undrifted(analysis, points)
    table = _at_points(model, points, request)
    if not is_affine(analysis.model.margins):
        for constraint in range(len(model.constraints)):
            at_rest = table[..., constraint]
            at_limit = _at_points(model, nearest_on_limit(analysis, points, constraint), request)[..., constraint]
            at_limit = np.minimum(at_limit, _STEEPEST * at_rest)
            # The noise that matters builds up on the way between the two.
            table[..., constraint] = np.where(at_limit > at_rest, (at_rest + at_limit) / 2, at_rest)
    return table


def _undrifted(analysis: Analysis, points: Array) -> Array:
    """The same operating points for the plan's closed loop, which adds to the reference what counters the signals."""
    if not analysis.plan.holds:
        return points
    model = analysis.model
    columns = model.layout.columns
    added = (points[:, columns.measured] - model.nominal.measured) @ analysis.plan.drift_gains.T
    return model.with_references(points, points[:, columns.reference] - added)


def _at_points(model: Model, points: Array, request: Request) -> Array:
    """NaN for a point whose linearisation says nothing."""
    table = np.full((len(points), request.horizon + 1, len(model.constraints)), np.nan)
    for row, slopes in enumerate(slopes_at(model, points)):
        if np.isfinite(points[row]).all() and _is_usable(model, slopes):
            table[row] = reserve_at(model, slopes, request)
    return table


def _is_usable(model: Model, slopes: Slopes) -> bool:
    """Next to an infinite slope, RK4's own linearisation grows although the plant's does not."""
    transition = slopes.step[:, model.layout.columns.state]
    return slopes.is_finite(model) and bool(np.abs(np.linalg.eigvals(transition)).max() < 1 + 1e-6)


def _with_slopes_at_limits(analysis: Analysis, table: Array, request: Request) -> Array:
    """A margin such as `1 - speed**2` is flat at rest, where the noise seems not to touch it."""
    model = analysis.plan.closed_loop
    at_rest, *at_limits = slopes_at(
        model, np.vstack([model.points(state=analysis.nominal_state), analysis.survey.closest])
    )
    for constraint, at_limit in enumerate(at_limits):
        step = at_rest.step if np.isfinite(at_rest.step).all() else at_limit.step
        slopes = Slopes(step, np.nan_to_num(at_limit.margins, posinf=0.0, neginf=0.0))
        if _is_usable(model, slopes):
            reserve = reserve_at(model, slopes, request)[:, constraint]
            flat = table[:, :, constraint].max(axis=1) < _FLAT * reserve.max()
            table[flat, :, constraint] = reserve
    return table
