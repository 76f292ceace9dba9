"""The reserve: the terms that a move must keep with no noise, so that its plan still passes after the noise.

They come from linearisations. With `A` and `C` the Jacobians of the step and of the margins, `C A^l` is what a push
does to the margins `l` steps later. Here the terms are stacked along an axis, in the order of `_NAMES`.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..analysis.linearise import Slopes, before, harm, is_affine, is_linear, slopes_at, state_responses, step_responses
from ..analysis.steady.admissible import Grid
from ..analysis.steady.corners import box_corners
from ..analysis.tails import bound_tails, steps_to_fade
from ..checks import Array
from ..model.model import Model
from ..tracing.program import linearise
from .base import Analysis, Request, once_for_each
from .cases import varying
from .noise import WORST, disturbance_bound
from .tightening import Basis, Scope, Term, Tightening

# Each of Newton's steps takes this share of the margin that is left. The first are short, to follow a curved one.
_SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1.0, 1.0, 1.0)
_REACHED = 0.01  # of the nominal margin

_NAMES = ("noise", "state error", "parameters", "drift")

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


@once_for_each
@np.errstate(all="ignore")
def tabulate_reserve(analysis: Analysis, request: Request) -> Tightening:
    """The terms for all that the plant declares as unknown. The pushed cases need none of them."""
    model = analysis.model
    nothing = Tightening.empty(model, request.horizon + 1)
    if not varying(model).any():
        return nothing
    grid = nothing.grid if is_linear(model) or not analysis.plan.holds else _grid(analysis, request.horizon)
    tables = _at_nodes(analysis, grid, request)
    if not is_affine(model.margins):
        tables = _with_slopes_at_limits(analysis, tables, request)
    basis = Basis.PROVEN if is_linear(analysis.plan.closed_loop) else Basis.MEASURED
    terms = (Term(name, tables[:, index], basis, Scope.UNPUSHED) for index, name in enumerate(_NAMES))
    return dataclasses.replace(nothing, grid=grid).plus(*terms)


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


def reserve_at(model: Model, slopes: Slopes, request: Request) -> Array:
    """By the linearisation at one point: `(terms, steps, constraints)`."""
    columns = model.layout.columns
    responses = state_responses(model, slopes, request.horizon)
    terms = np.zeros((len(_NAMES), *responses.shape[:2]))
    noise, state_error, parameters, drift = terms
    noise[:] = disturbance_bound(model.disturbance, responses, request.deviations, request.vertex_steps)
    state_error[:] = _for_state_error(model, responses, request)
    if model.parameters:
        parameters[:] = _for_parameters(model, step_responses(slopes, responses, columns.parameters))
    if model.drift.high.any():
        drift[:] = _for_drift(model, step_responses(slopes, responses, columns.measured))
    noise -= terms.sum(axis=0).clip(max=0)  # a log with a mean may widen a margin, which no move may count on
    return terms


def _larger(first: Array, second: Array) -> Array:
    """Of two stacks of terms, that with the larger sum at each step and constraint. NaN counts as the smaller."""
    first_sum = first.sum(axis=-3, keepdims=True)
    return np.where((second.sum(axis=-3, keepdims=True) > first_sum) | np.isnan(first_sum), second, first)


def _for_state_error(model: Model, responses: Array, request: Request) -> Array:
    """It counts three times: in the estimate now, in a later estimate, and in that step's corner scenario."""
    error = model.state_error
    later = np.abs(responses) @ (error.high - error.low)
    if request.deviations == WORST:  # not only the next estimate, but that of any later step
        later = np.maximum.accumulate(later, axis=0)
    return harm(responses, error) + later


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
        return Tightening.empty(model, horizon).grid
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
    table = np.full((len(nodes), len(_NAMES), request.horizon + 1, len(model.constraints)), np.nan)
    for values in measured:
        held = model.points(reference=nodes, measured=values)
        points = model.with_states(held, analysis.steady.solve(held))
        table = _larger(table, _from_rest(analysis, points, request))
    valid = np.isfinite(table).all(axis=(1, 2, 3))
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
            resting = at_rest.sum(axis=1, keepdims=True)
            limited = at_limit.sum(axis=1, keepdims=True)
            at_limit *= np.minimum(_STEEPEST * resting / limited, 1.0)
            # The noise that matters builds up on the way between the two.
            table[..., constraint] = np.where(limited > resting, (at_rest + at_limit) / 2, at_rest)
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
    table = np.full((len(points), len(_NAMES), request.horizon + 1, len(model.constraints)), np.nan)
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
            reserve = reserve_at(model, slopes, request)[..., constraint]
            flat = table[..., constraint].sum(axis=1).max(axis=1) < _FLAT * reserve.sum(axis=0).max()
            table[flat, :, :, constraint] = reserve
    return table
