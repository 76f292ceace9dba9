"""Choose the corners that the cases and the corner scenarios lie at: all of them, or those that do most harm."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..analysis.linearise import step_jacobians
from ..analysis.steady.corners import MAX_CORNERS, WorstCorners, search_corners
from ..checks import Array
from ..model.model import Model
from ..model.scenarios import Corners
from ..tracing.program import linearise
from .base import Analysis, once_for_each
from .cases import Cases, corner_signs, split_sources, varying
from .prediction import NativeStepper, Unknowns, predict

_CASES = 16  # each costs the search for a move as much again
_MOST_CASES = 32
_STEPS_AHEAD = 4  # corner scenarios matter only until the reference can react
_STARTS = 16  # of the predictions along which the worst corners are searched for
_LONGEST = 512  # steps of those
_LOWEST_SHARE = -3.0  # of a nominal margin: what a margin that is not finite counts as


@once_for_each
def scenario_corners(analysis: Analysis) -> Corners:
    """The corners of all sources of uncertainty together."""
    model = analysis.model
    varies = varying(model)
    wanted = None
    if 2 ** int(varies.sum()) > MAX_CORNERS:
        wanted = most_harmful(model, analysis.nominal_state)
        if varying(model, with_noise=False).any():
            constant = _worst_constants(analysis)
            noise = np.arange(varies.size) < 2 * model.n_states
            wanted = np.vstack([np.where(noise, wanted[constant.constraints], constant.signs), wanted])
    return split_sources(model, corner_signs(varies, MAX_CORNERS, wanted) > 0)


def unpushed_cases(analysis: Analysis, horizon: int) -> Cases:
    """The nominal case, and the corners of the parameters and drifts.

    What a parameter does to a transient shows in no linearisation at rest, so its corners are simulated.
    """
    model = analysis.model
    varies = varying(model, with_noise=False)
    wanted = _worst_constants(analysis).signs if 2 ** int(varies.sum()) > _CASES else None
    signs = corner_signs(varies, _CASES, wanted, _MOST_CASES)
    return Cases.at(model, np.vstack([np.zeros(varies.size), signs]), np.zeros(horizon + 1))


@once_for_each
def _worst_constants(analysis: Analysis) -> WorstCorners:
    """The corners of the parameters and drifts that are worst at rest, and then those that are worst on the way."""
    model = analysis.model
    gains = np.zeros(min(analysis.horizon, _LONGEST) + 1)
    moving = worst_along(analysis, varying(model, with_noise=False), gains, _STARTS)
    at_rest = analysis.admissible.worst_parameters
    signs = np.zeros((len(at_rest.signs), moving.signs.shape[1]))
    split_sources(model, signs).parameters[:] = at_rest.signs
    return WorstCorners(np.vstack([signs, moving.signs]), np.concatenate([at_rest.constraints, moving.constraints]))


def worst_along(analysis: Analysis, varies: Array, gains: Array, n_starts: int) -> WorstCorners:
    """The corners of some columns of the box that take the margins lowest along a sample of predictions."""
    starts = analysis.prediction_starts(n_starts)

    def widened(signs: Array) -> Array:
        every = np.zeros((len(signs), varies.size))
        every[:, varies] = signs
        return every

    def least_margins(rows: Array, signs: Array) -> Array:
        return least_shares(analysis, starts[rows], widened(signs), gains)

    found = search_corners(int(varies.sum()), len(starts), least_margins)
    return found._replace(signs=widened(found.signs))


@np.errstate(all="ignore")
def least_shares(analysis: Analysis, starts: Array, signs: Array, gains: Array) -> Array:
    """The least of `shares_along` for each start, which has its own row of signs."""
    least = np.inf
    for shares in shares_along(analysis, starts, Cases.at(analysis.model, signs, gains)):
        least = np.minimum(least, np.nan_to_num(shares, nan=_LOWEST_SHARE))
    return np.maximum(least, _LOWEST_SHARE)


def shares_along(analysis: Analysis, starts: Array, cases: Cases) -> Iterator[Array]:
    """The margins at each step, as shares of the nominal ones, with a row for each start and its own case."""
    columns = analysis.model.layout.columns
    points = starts.copy()
    points[:, columns.parameters] = cases.parameters
    points[:, columns.state] += cases.offset
    for sample in predict(NativeStepper(analysis.plan.cautious), points, Unknowns.of(cases), len(cases.gains) - 1):
        yield sample.margins / analysis.nominal_margins


def most_harmful(model: Model, nominal_state: Array) -> Array:
    """For each limit, the signs that shrink its margin most in the next steps, by the linearisation."""
    columns = model.layout.columns
    point = model.points(state=nominal_state[None])
    transition = step_jacobians(model, point)[0]
    sensitivity = linearise(model.margins, point).jacobians[0]
    by_state = sensitivity[:, columns.state]
    by_constant = sensitivity  # by an input that stays as it is
    rows = []
    for _ in range(_STEPS_AHEAD):
        by_disturbance = by_state
        by_constant = by_constant + by_state @ transition
        by_state = by_state @ transition[:, columns.state]
        for by_error in (by_disturbance, by_state):  # the state error counts at both ends of the step
            effects = Corners(
                disturbance=by_disturbance,
                state_error=by_error,
                parameters=by_constant[:, columns.parameters],
                drift=by_constant[:, columns.measured],
            )
            rows.append(np.hstack(effects))
    return -np.sign(np.nan_to_num(np.vstack(rows)))
