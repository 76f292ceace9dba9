"""The reserve: the terms that a move must keep with no noise, so that its plan still passes after the noise.

With `A` and `C` the Jacobians of the step and of the margins, `C A^l` is what a push does to the margins `l` steps
later. Each term is the largest over the corners of the parameters and signals, and over the times within a step.
For a linear plant under its worst noise, this is the tightening of Gilbert and Kolmanovsky (1999).
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..analysis.linearise import before, harm, is_linear
from ..analysis.probes import signal_corners
from ..analysis.steady.admissible import Grid
from ..analysis.tails import bound_tails, steps_to_fade
from ..checks import Array
from ..model.model import Model
from ..tracing.program import linearise
from .base import Analysis, Request, once_for_each
from .cases import varying
from .noise import largest_bound
from .responses import Responses, linearised_at, with_slopes_at_limits
from .tightening import Basis, Scope, Term, Tightening

_NAMES = ("noise", "state error", "drift")  # here the terms are stacked in this order
_BY_NOISE = 2  # the first two

_NODES = {1: 33, 2: 13, 3: 5, 4: 3}  # along each axis, by the number of references
_MOST_ENTRIES = 2**21  # of a term's table
_MOST_POINTS = 1024  # at which the plant is linearised
_MEASURED_CORNERS = 4

# Each of Newton's steps takes this share of the margin that is left. The first are short, to follow a curved one.
_SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1.0, 1.0, 1.0)
_REACHED = 0.01  # of the nominal margin
_STEEPEST = 3.0  # times the reserve at rest. A plant may be barely stable at a limit, but it does not stay there.
_FLAT = 0.25  # a reserve below this share of that at the limit itself comes from a slope that vanishes at rest


@once_for_each
@np.errstate(all="ignore")
def tabulate_reserve(analysis: Analysis, request: Request) -> Tightening:
    """The terms for all that the plant declares as unknown, at the steady state of each node of a grid."""
    model = analysis.model
    nothing = Tightening.empty(model, request.horizon + 1)
    if not varying(model).any():
        return nothing
    corners = _corners(analysis)
    grid = _grid(analysis, request.horizon, len(corners)) or nothing.grid
    points = model.with_references(corners, grid.nodes()[:, None])
    states = analysis.steady.solve(points.reshape(-1, model.layout.size))
    points = analysis.released(model.with_states(points, states.reshape(*points.shape[:2], -1)))

    tables = _over_corners(analysis, points, request)
    valid = np.asarray(np.isfinite(tables).all(axis=(1, 2, 3)))
    stand_ins = grid.stand_ins(valid) if valid.any() else np.arange(len(valid))
    noise, state_error, drift = np.nan_to_num(tables[stand_ins]).swapaxes(0, 1)
    curved = _for_curvature(analysis, points[stand_ins], noise + state_error, request)

    is_replayed = model.disturbance.is_correlated and not request.is_worst
    basis = Basis.PROVEN if is_linear(analysis.plan.closed_loop) else Basis.MEASURED
    return dataclasses.replace(nothing, grid=grid).plus(
        Term("noise", noise, Basis.MEASURED if is_replayed else basis, Scope.UNPUSHED),
        Term("state error", state_error, basis, Scope.UNPUSHED),
        Term("curved margin", curved, Basis.TUNED, Scope.UNPUSHED),
        Term("drift", drift, Basis.MEASURED),
    )


def reserve_from(model: Model, responses: Responses, request: Request) -> Array:
    """The terms for some linearisations: `(terms, steps, constraints)`, in the outputs' units."""
    noise = largest_bound(model.disturbance, responses.to_state, request.deviations, request.vertex_steps)
    others = [
        for_state_error(model, responses, request),
        turning_loss(model, responses.to_signals).sum(axis=-1),
    ]
    # A log with a mean may widen a margin, which no move may count on.
    return np.array([noise, *(table.max(axis=1) for table in others)]).clip(0)


def for_state_error(model: Model, responses: Responses, request: Request) -> Array:
    """Margin for an error `|e| <= e_max` in the estimate of the state: `3 |C A^j| e_max` at step `j`.

    One share covers the true state now. A later fallback is tested from an estimate that may be `e_max` off (two), with
    corner scenarios that add `e_max` again (three). Under the worst noise that may be any later one, so those two take
    the most up to `j`. A backup controller also acts on a new error at each step, which adds up as a disturbance does.

    Returns:
        Shape `(steps, linearisations, constraints)`, in the outputs' units.
    """
    error = model.state_error
    later = np.abs(responses.to_state) @ (error.high - error.low)
    if request.is_worst:
        later = np.maximum.accumulate(later, axis=0)
    fed_back = np.nan_to_num(harm(responses.to_estimate, error), posinf=0.0).cumsum(axis=0)
    return harm(responses.to_state, error) + later + fed_back


def turning_loss(model: Model, responses: Array) -> Array:
    """Margin for a signal that turns, and so excites a swing. The cases only have it drift one way.

    With `s` the step response, its range bounds the harm by `(Σ |Δs| - |s|) range / 2`, and its rate by
    `Σ |s - s(∞)| rate dt`. The smaller counts.

    Returns:
        In the shape of `responses`, whose first axis is the step and whose last is the signal.
    """
    travelled = np.cumsum(np.abs(np.diff(responses, axis=0, prepend=0.0)), axis=0)
    low, high = model.measured_range
    by_range = (travelled - np.abs(responses)) * (high - low) / 2
    by_rate = before(np.abs(responses - responses[-1])) * model.drift.high
    return np.minimum(by_range, by_rate)


@once_for_each
def reserve_beyond(analysis: Analysis, request: Request) -> Array:
    """What the noise can take after a horizon that ends before the responses do, at the nominal reference."""
    model = analysis.model
    nothing = np.zeros(len(model.constraints))
    corners = analysis.operating_points[: len(analysis.admissible.parameters)]
    usable = list(filter(None, linearised_at(analysis, corners)))
    if not (analysis.plan.holds and model.disturbance.extent.any() and usable):
        return nothing
    low, high = analysis.admissible.span()
    at_samples = (each.closed._replace(margins=each.closed.margins[: len(nothing)]) for each in usable)
    tails = filter(None, (bound_tails(model, slopes, high - low, analysis.nominal_margins) for slopes in at_samples))
    steps = max((steps_to_fade(tail) for both in tails for tail in both), default=0)
    if steps <= request.horizon:
        return nothing
    responses = Responses.joined([each.responses(model, steps) for each in usable])
    return largest_bound(model.disturbance, responses.to_state, request.deviations, request.vertex_steps).max(axis=0)


def _corners(analysis: Analysis) -> Array:
    """Points at the corners of the parameters, each at the nominal signals and at their corners."""
    model = analysis.model
    measured = np.vstack([model.nominal.measured, signal_corners(model, _MEASURED_CORNERS)])
    points = model.points(parameters=analysis.admissible.parameters[:, None], measured=measured)
    return points.reshape(-1, model.layout.size)


def _grid(analysis: Analysis, horizon: int, n_corners: int) -> Grid | None:
    """None if one node will do, since the plant is linear, or rests in one place whatever the candidate is."""
    model = analysis.model
    if is_linear(model) or not analysis.plan.holds:
        return None
    most_nodes = min(
        _MOST_ENTRIES / ((horizon + 1) * len(model.constraints)), max(_MOST_POINTS / n_corners, 2**model.n_references)
    )
    count = min(_NODES.get(model.n_references, 1), int(most_nodes ** (1 / model.n_references) + 1e-9))
    low, high = (model.low, model.high) if model.measured else analysis.admissible.span()
    return Grid(low, high, count) if count > 1 else None


def _for_curvature(analysis: Analysis, points: Array, at_rest: Array, request: Request) -> Array:
    """Margin for a limit at which the noise and the state error take more than they do at rest.

    The noise that matters builds up on the way there, so half of the difference counts. A margin such as
    `1 - speed**2` is even flat at rest, and then its slope at the limit counts in full.

    Args:
        analysis: Of the plant.
        points: The steady states, for each node and corner.
        at_rest: What those two take there: `(nodes, steps, constraints)`.
        request: The settings.

    Returns:
        What to add to `at_rest`.
    """
    model = analysis.model
    needed = at_rest.copy()
    for constraint, linearised in with_slopes_at_limits(analysis).items():
        resting = at_rest[..., constraint]
        on_limit = _nearest_on_limit(analysis, points.reshape(-1, model.layout.size), constraint).reshape(points.shape)
        at_limit = _over_corners(analysis, on_limit, request, constraint)[:, :_BY_NOISE, :, 0].sum(axis=1)
        halfway = np.fmax(resting, (resting + np.minimum(at_limit, _STEEPEST * resting)) / 2)

        responses = Responses.joined([each.responses(model, request.horizon) for each in linearised])
        by_slope = reserve_from(model, responses, request)[:_BY_NOISE, :, 0].sum(axis=0)
        is_flat = halfway.max(axis=1, keepdims=True) < _FLAT * by_slope.max()
        needed[..., constraint] = np.where(is_flat, np.maximum(by_slope, resting), halfway)
    return needed - at_rest


def _over_corners(analysis: Analysis, points: Array, request: Request, constraint: int | None = None) -> Array:
    """`reserve_from` the corners of each node, for one constraint or all. Equal slopes are only worked out once."""
    model = analysis.model
    n_nodes, n_corners, size = points.shape
    linearised = linearised_at(analysis, points.reshape(-1, size))
    width = len(model.constraints)
    if constraint is not None:
        linearised = [each and each.of_constraint(constraint) for each in linearised]
        width = 1
    tables = np.full((n_nodes, len(_NAMES), request.horizon + 1, width), np.nan)
    first_with: dict[frozenset[bytes], int] = {}
    for node in range(n_nodes):
        distinct = {each.key: each for each in linearised[node * n_corners : (node + 1) * n_corners] if each}
        twin = first_with.setdefault(frozenset(distinct), node)
        if twin != node or not distinct:
            tables[node] = tables[twin]
            continue
        responses = Responses.joined([each.responses(model, request.horizon) for each in distinct.values()])
        tables[node] = reserve_from(model, responses, request)
    return tables


def _nearest_on_limit(analysis: Analysis, points: Array, constraint: int) -> Array:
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
