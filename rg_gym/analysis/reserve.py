"""The reserve: the margin that a move must keep with no noise, so that it can still be held after the noise.

For a linear plant, it also gives the conditions under which a reference can be held for ever.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..checks import Array, frozen
from ..model.model import MAX_HORIZON, Model
from ..tracing.program import linearise
from .admissible import Grid
from .analysis import Analysis
from .sensitivity import (
    Slopes,
    before,
    box_corners,
    harm,
    is_affine,
    is_linear,
    slopes_at,
    state_responses,
    step_responses,
)
from .transients import TOO_COARSE

# Each of Newton's steps takes this share of the margin that is left. The first are short, to follow a curved one.
_SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1.0, 1.0, 1.0)
_REACHED = 0.01  # of the nominal margin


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


WORST = math.inf  # as a number of standard deviations
_NODES = {1: 33, 2: 13, 3: 5, 4: 3}  # along each axis, by the number of references
_MOST_ENTRIES = 2**21
_MEASURED_CORNERS = 4
_STEEPEST = 3.0  # times the reserve at rest. A plant may be barely stable at a limit, but it does not stay there.
_FLAT = 0.25  # a reserve below this share of that at the limit itself comes from a slope that vanishes at rest


class Request(NamedTuple):
    """The settings on which a reserve depends."""

    deviations: float
    horizon: int
    vertex_steps: int


class Reserve(NamedTuple):
    """A reference takes the `table` of the nearest node of `grid`, with a row for each step from 0 to the horizon."""

    grid: Grid
    table: Array  # (nodes, steps, constraints)

    def of(self, references: Array) -> Array:
        return self.table[self.grid.nearest(references)]


def no_reserve(model: Model, horizon: int) -> Reserve:
    return Reserve(
        Grid(model.nominal_reference, model.nominal_reference, 1), np.zeros((1, horizon + 1, len(model.constraints)))
    )


@functools.lru_cache(maxsize=8)  # the governors of one plant share it
def tabulate_reserve(analysis: Analysis, request: Request) -> Reserve:
    model = analysis.model
    if is_linear(model) or not analysis.plan.holds or not analysis.corners.size:
        grid = no_reserve(model, request.horizon).grid
    else:
        grid = _grid(analysis, request.horizon)
    with np.errstate(all="ignore"):
        table = _at_nodes(analysis, grid, request)
        if analysis.corners.size and not is_affine(model.margins):
            table = _with_slopes_at_limits(analysis, table, request)
    # The true plant follows the equations and not RK4: once in this prediction, and once in those that follow.
    table[:, 1:] += 2 * np.minimum(analysis.step_errors, TOO_COARSE) * analysis.nominal_margins
    return Reserve(grid, frozen(table))


def reserve_at(model: Model, slopes: Slopes, request: Request) -> Array:
    """For each step and constraint, by the linearisation at one point."""
    responses = state_responses(model, slopes, request.horizon)
    total = _for_disturbance(model, responses, request) + _for_state_error(model, responses, request)
    if model.parameters:
        total += _for_parameters(model, step_responses(slopes, responses, model.layout.columns.parameters))
    if model.drift.high.any():
        total += _for_drift(model, step_responses(slopes, responses, model.layout.columns.measured))
    return np.maximum(total, 0.0)


def _for_disturbance(model: Model, responses: Array, request: Request) -> Array:
    noise = model.disturbance
    harms = harm(responses, noise)
    worst = before(harms)
    if request.deviations == WORST:
        return worst
    bias = before(-responses @ noise.mean)
    variance = before(((responses @ noise.covariance) * responses).sum(axis=-1).clip(0))
    spread = request.deviations * np.sqrt(variance)
    if request.vertex_steps:
        # A later hold must also pass the corner scenarios, which take the worst for some steps in a row.
        # That is rare enough that half the deviations will do for the other steps.
        corner = _largest_window(worst - bias, request.vertex_steps)
        others = (variance - _largest_window(variance, request.vertex_steps)).clip(0)
        spread = np.maximum(spread, corner + request.deviations / 2 * np.sqrt(others))
    return np.minimum(worst, bias + spread) if noise.bounded else bias + spread


def _largest_window(sums: Array, length: int) -> Array:
    """The most that running sums have gained within `length` steps, up to each step."""
    earlier = sums[(np.arange(len(sums)) - length).clip(0)]
    return np.maximum.accumulate(sums - earlier, axis=0)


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
        return no_reserve(model, horizon).grid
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
    model = analysis.model
    table = _at_points(model, points, request)
    if not is_affine(model.margins):
        for constraint in range(len(model.constraints)):
            at_rest = table[..., constraint]
            at_limit = _at_points(model, nearest_on_limit(analysis, points, constraint), request)[..., constraint]
            at_limit = np.minimum(at_limit, _STEEPEST * at_rest)
            # The noise that matters builds up on the way between the two.
            table[..., constraint] = np.where(at_limit > at_rest, (at_rest + at_limit) / 2, at_rest)
    return table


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
    model = analysis.model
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


_SETTLINGS = 6  # each shrinks the slowest mode at least tenfold, and 200 times at the usual epsilon
_LONGEST = 4 * MAX_HORIZON
_SMALL_TAIL = 0.01  # of a nominal margin: a transient this small is paid for by the steady margin


class InvarianceBounds(NamedTuple):
    """Both are shares of the nominal margins."""

    noise: Array  # the most that all past noise and state errors can take from each margin
    tails: Array  # for each step, the most that past references can still take from then on

    @property
    def horizon(self) -> int:
        """The shortest that outlasts the transients."""
        return max(int((self.tails > _SMALL_TAIL).any(axis=1).sum()), 1)

    def floor(self, horizon: int) -> Array:
        """The steady margin that covers all that lies beyond the horizon."""
        return self.noise + self.tails[min(max(horizon, self.horizon), len(self.tails) - 1)]


def why_unproven(analysis: Analysis) -> str | None:
    """Why the theorem does not cover this plant, if it does not."""
    model = analysis.model
    if model.parameters or model.measured:
        return "it has uncertain parameters or measured signals"
    if not is_linear(model):
        return "it is not linear"
    if not (model.disturbance.bounded and model.state_error.bounded):
        return "Gaussian noise has no bound"
    if not analysis.plan.holds:
        return "it integrates"
    if _SETTLINGS * analysis.steady.nominal.settling_steps > _LONGEST:
        return "its transients outlast the longest horizon"
    return None


@functools.lru_cache(maxsize=8)
def invariance_bounds(analysis: Analysis) -> InvarianceBounds:
    """For a plant with no `why_unproven`."""
    model = analysis.model
    steps = _SETTLINGS * analysis.steady.nominal.settling_steps
    (slopes,) = slopes_at(model, model.points(state=analysis.nominal_state[None]))
    noise = reserve_at(model, slopes, Request(WORST, steps, 0)).max(axis=0)
    by_reference = state_responses(model, slopes, steps) @ slopes.step[:, model.layout.columns.reference]
    # Any past reference differs from the present one by at most the width of the range.
    harms = np.abs(by_reference) @ (model.high - model.low)
    tails = np.cumsum(harms[::-1], axis=0)[::-1]
    return InvarianceBounds(noise / analysis.nominal_margins, tails / analysis.nominal_margins)
