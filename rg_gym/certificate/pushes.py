"""The reserve along a nonlinear prediction: cases in which the noise pushes one way.

A reserve from the linearisation at rest assumes that the loop damps the noise as it does there. A saturated loop does
not damp it at all. So where the transients show that, a move must also keep the limits while it is pushed toward a
corner of the noise's box. The pushes are fixed beforehand, so the move still does not depend on a decision's draw.
"""

from __future__ import annotations

import numpy as np

from ..analysis.linearise import convolved, is_affine, is_linear
from ..analysis.probes import affordable
from ..checks import Array
from ..model.distributions import RecordedNoise
from .base import Analysis, Request
from .cases import Cases, corner_signs, varying
from .noise import WORST, disturbance_bound
from .reserve import reserve_from
from .responses import Linearised, at_operating_points, with_slopes_at_limits
from .tightening import Basis, Scope, Term
from .worst_cases import least_shares, most_harmful, shares_along, worst_along

_ALL_CORNERS = 16  # with more, those are chosen that cover the others
_FEWEST_CORNERS = 12
_MOST_CORNERS = 32
_POOL = 128  # corners to choose from
_COVERED = 0.001  # of a nominal margin: how much more another corner may take than the chosen ones
_STARTS = 48  # of the predictions that tell whether a plant needs the pushes
_LONGEST_CASE = 1024  # steps

# A loop needs the pushes where, near a limit, they take this much more than its reserve. On a linear plant they take
# up to a third more, since one sequence of pushes stands for the worst of every step.
_EXCESS = 1.5
_EXCESS_OVER_WORST = 1.05  # they take no more than that reserve
_NOTABLE = 0.001  # of a nominal margin, which every move keeps clear anyway
_NEAR = 0.3  # of a nominal margin. Farther from its limit, a curved margin may have any slope.
_OVERRUN = -0.5  # of a nominal margin. A probe that overruns a limit by less stands for one that just keeps it.
_ROUNDING = 1e-9  # of a nominal margin
_FAR_OVERRUN = -1.0  # beyond that, it does not matter which corner is worse
BEARABLE = 2 / 3  # of a nominal margin: if the pushes take more at rest, they leave hardly any room to move


def beyond_pushes(analysis: Analysis, pushed: Cases, request: Request) -> Term:
    """Margin for noise that changes its sign, and so pumps a swing while it also works against the brakes.

    By a linearisation, the noise and the state error can take their two terms of the reserve, and the most harmful
    case takes only its own loss. The pushed cases keep the difference, so for a linear plant the two add up exactly.
    """
    model = analysis.model
    gains = np.append(0.0, pushed.gains[:-1]).reshape(-1, 1, 1, 1)  # a push shows at the next step

    def uncovered(linearised: Linearised) -> Array:
        responses = linearised.responses(model, request.horizon)
        noise, state_error, *_ = reserve_from(model, responses, request)
        by_push = convolved(responses.to_state @ pushed.push.T, gains)
        by_error = responses.to_state @ pushed.offset.T + (responses.to_estimate @ pushed.state_error.T).cumsum(axis=0)
        return noise + state_error + (by_push + by_error).min(axis=(1, 3))

    table = np.zeros((request.horizon + 1, len(model.constraints)))
    for linearised in at_operating_points(analysis):
        table = np.fmax(table, uncovered(linearised))
    for constraint, at_limit in with_slopes_at_limits(analysis).items():
        for linearised in at_limit:
            table[:, constraint] = np.fmax(table[:, constraint], uncovered(linearised)[:, 0])
    table[table < _ROUNDING * analysis.nominal_margins] = 0.0
    return Term("noise that turns", table, Basis.MEASURED, Scope.PUSHED)


def pushed_cases(analysis: Analysis, deviations: float, at_rest: Array) -> Cases | None:
    """The pushed cases, if the plant needs them. `at_rest` is the largest reserve for each step and constraint."""
    model = analysis.model
    varies = varying(model)
    has_noise = (varies & ~varying(model, with_noise=False)).any()
    if not has_noise or is_linear(analysis.plan.closed_loop):
        return None
    gains = _envelope(analysis, deviations, len(at_rest))
    if 2 ** int(varies.sum()) <= _ALL_CORNERS:
        signs = corner_signs(varies, _ALL_CORNERS, None)
    else:
        signs = _covering_corners(analysis, varies, gains[:_LONGEST_CASE])
    pushed = Cases.at(model, signs, gains)
    if analysis.plan.has_feedback:
        # A backup is saturated just where it matters, and the policy may lead it to states that no probe has seen.
        lasting = pushed._replace(gains=np.maximum(gains, 1.0))
        is_bearable = model.disturbance.bounded and taken_at_rest(analysis, lasting).max() <= BEARABLE
        return lasting if is_bearable else pushed
    excess = _EXCESS_OVER_WORST if deviations == WORST else _EXCESS
    return pushed if _exceeds_reserve(analysis, signs, gains, excess * at_rest) else None


def _covering_corners(analysis: Analysis, varies: Array, gains: Array) -> Array:
    """Corners of which one is about the worst for each constraint, along each of a sample of predictions.

    This is a greedy set cover: the next corner is that which most reduces what the chosen ones miss.
    """
    model = analysis.model
    wanted = None
    if 2 ** int(varies.sum()) > _POOL:
        # The search tries each neighbour of a corner for each constraint, in about three passes.
        rows = 3 * len(model.constraints) * int(varies.sum())
        count = affordable(model, _STARTS // 3, rows * len(gains), "the search for the worst noise")
        wanted = np.vstack(
            [worst_along(analysis, varies, gains, count).signs, most_harmful(model, analysis.nominal_state)]
        )
    pool = corner_signs(varies, _POOL, wanted)

    starts = analysis.prediction_starts(affordable(model, _STARTS, len(pool) * len(gains), "the choice of its cases"))
    least = least_shares(analysis, np.tile(starts, (len(pool), 1)), np.repeat(pool, len(starts), axis=0), gains)
    least = least.reshape(len(pool), -1).clip(min=_FAR_OVERRUN)
    missed = least - least.min(axis=0)  # by each corner alone
    chosen: list[int] = []
    uncovered = missed.max(axis=0)
    while len(chosen) < _FEWEST_CORNERS or (len(chosen) < _MOST_CORNERS and uncovered.max() > _COVERED):
        left = np.minimum(missed, uncovered).sum(axis=1)
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        uncovered = np.minimum(uncovered, missed[chosen[-1]])
    return pool[chosen]


def _envelope(analysis: Analysis, deviations: float, steps: int) -> Array:
    """Gains whose running sum gets as far as the noise's own. For uniform noise, the first are 1."""
    noise = analysis.model.disturbance
    noisy = np.flatnonzero(noise.low < noise.high)
    if deviations == WORST or not noisy.size:
        return np.ones(steps)
    if not isinstance(noise, RecordedNoise):
        noisy = noisy[:1]  # its components differ only in scale
    undamped = np.eye(noise.size)[noisy] / noise.extent[noisy, None]
    responses = np.tile(np.vstack([undamped, -undamped]), (steps + 1, 1, 1))
    return np.diff(disturbance_bound(noise, responses, deviations, 0).max(axis=1))


@np.errstate(all="ignore")
def taken_at_rest(analysis: Analysis, pushed: Cases) -> Array:
    """The most that the noise of these cases takes from each margin at the nominal point, as a share of that margin."""
    starts = analysis.model.points(state=np.tile(analysis.nominal_state, (pushed.size, 1)))
    noisy, quiet = (np.array(list(shares_along(analysis, starts, cases))) for cases in (pushed, pushed.without_noise()))
    # What a parameter or a drift takes is no doing of the noise.
    return np.nan_to_num(np.nan_to_num(quiet, nan=-np.inf).min(axis=(0, 1)) - noisy.min(axis=(0, 1)), nan=np.inf)


def _exceeds_reserve(analysis: Analysis, signs: Array, gains: Array, at_rest: Array) -> bool:
    """Whether the pushes take more than `at_rest` near a limit, along some of a sample of predictions."""
    model = analysis.model
    gains = gains[:_LONGEST_CASE]
    count = affordable(model, _STARTS, 2 * len(signs) * len(gains), "the test of its loop under noise")
    starts = np.repeat(analysis.prediction_starts(count), len(signs), axis=0)
    signs = np.tile(signs, (count, 1))
    predictions = (
        shares_along(analysis, starts, Cases.at(model, each, gains))
        for each in (signs * varying(model, with_noise=False), signs)
    )
    near = np.inf if is_affine(model.margins) else _NEAR
    within = np.ones((len(starts), 1), bool)
    for free, pushed, reserve in zip(*predictions, at_rest / analysis.nominal_margins, strict=False):
        within &= (free >= _OVERRUN).all(axis=1, keepdims=True)
        if (within & (pushed < near) & (free - pushed > reserve + _NOTABLE)).any():
            return True
    return False
