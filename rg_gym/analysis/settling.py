"""The check at the horizon's end: has a prediction settled, so that what is left of it fits into its margins?

A horizon is chosen from a sample of transients, and a nonlinear plant can be slower elsewhere. So the prediction of a
move goes on beyond the horizon until it has settled, and the move is refused if it runs into a limit before that.
`governor/search/settling.py` does the same in compiled code.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import MAX_HORIZON, within_limits
from .analysis import Analysis, once_for_each
from .backup import distances_to_limits, returning_box
from .sensitivity import is_affine, is_linear, slopes_at
from .simulator import simulator_of
from .steady.admissible import Grid
from .tails import at_rest, operating_points

FOLLOWED_HORIZONS = 8  # then a prediction that has not settled, such as a limit cycle, is judged by its trend
TREND_PERIODS = 4.0  # how many times longer that trend must be able to go on
AT_REST = 1e-5  # of the way that a state may have left to go. It then rests, wherever that is.
LEAST_ROOM = 1e-3  # of a nominal margin, so that a prediction that ends on its very limit can settle too
STEPS_BETWEEN_TESTS = 4
_TRUSTED = 0.5  # of a state's scale: how far from rest the linearisation at rest is believed
_TRUSTED_AT_ONE_POINT = 0.01
_BOX = 0.25  # of a state's scale: how near its steady value it must be
_DOUBT = 1.5  # times the loss of margin that the linearisation foresees
_FREE = 0.01  # of a deviation: if more of it stays in a state for ever, that state may rest anywhere
_SPACING = 1.6  # from one step at which the tail is sampled to the next
_MOST_AT_ONCE = 2**18  # entries of the responses


class EndCheck(NamedTuple):
    """What tells whether a prediction has settled, from the move `d` that its state makes in one step.

    By a linearisation, the state goes on by `(I + A + ... + A^k) d` in all. Its *effects* are the loss of each margin,
    and then, unless the plant is linear, the change of each state as a share of how far the linearisation is trusted.

    Attributes:
        anchors: The steady states at which the plant is linearised. The nearest one counts.
        weights: Of each state, in that distance.
        sampled: For each anchor, effect and some values of `k`: the row that gives the effect from `d`.
        between: For each anchor and effect: the row that bounds, from `|d|`, what those samples miss.
        grid: Over the references.
        low: For each node, the box round the steady states of the references nearby. A plant may also all but stop
            on its way, and then go on.
        high: The other corner of that box.
        steps: The most that a prediction goes on for.
    """

    anchors: Array
    weights: Array
    sampled: Array
    between: Array
    grid: Grid
    low: Array
    high: Array
    steps: int


@once_for_each
def end_check(analysis: Analysis, horizon: int, is_pushed: bool) -> EndCheck:
    model = analysis.plan.closed_loop
    columns = model.layout.columns.state
    scale = analysis.state_scale
    if analysis.plan.has_feedback:  # a held action may topple the plant long before a state has reached its limit
        distances = distances_to_limits(analysis.model).min(axis=0)
        scale = np.maximum(scale, np.where(np.isfinite(distances), distances, 0.0))
    steps = min(FOLLOWED_HORIZONS * max(horizon, analysis.steady.nominal.settling_steps), MAX_HORIZON)
    edges = np.unique(np.geomspace(1, steps, math.ceil(math.log(steps, _SPACING)) + 1).astype(int))
    boxes = _steady_boxes(analysis, _BOX * scale, is_pushed)
    # A backup that may rest anywhere is still linearised at the nominal point, where a curved limit has other slopes.
    roams = analysis.plan.has_feedback and np.isinf(boxes[-1]).any()
    trusted = _TRUSTED_AT_ONE_POINT if roams and not is_affine(analysis.model.margins) else _TRUSTED
    by_state = np.diag(1 / (trusted * scale))[: 0 if is_linear(model) else model.n_states]

    points = operating_points(analysis.admissible)[: 1 if is_linear(model) else None]
    _, distinct = np.unique(points[:, columns], axis=0, return_index=True)
    points = points[np.sort(distinct)]
    points = points[np.isfinite(points).all(axis=1)]
    # Where the slopes at rest say nothing, each state may go on as it moves now for the whole time.
    unknown = steps * np.concatenate([analysis.nominal_margins, np.ones(len(by_state))])[:, None] / scale
    sampled = np.zeros((len(points), len(unknown), len(edges), model.n_states))
    between = np.tile(unknown, (len(points), 1, 1))
    for anchor, slopes in enumerate(slopes_at(model, points)):
        transition = slopes.step[:, columns]
        effects = np.vstack([-_DOUBT * slopes.margins[:, columns], by_state])
        is_finite = np.isfinite(transition).all() and np.isfinite(effects).all()
        if is_finite and np.abs(np.linalg.eigvals(transition)).max() < 1 + 1e-6:
            sampled[anchor], between[anchor] = _sample_sums(transition, effects, edges)
    return EndCheck(points[:, columns].copy(), scale**-2.0, sampled, between, *boxes, steps)


def _sample_sums(transition: Array, effects: Array, edges: Array) -> tuple[Array, Array]:
    """The sums of `effects @ A^l` over as many steps as each edge says, and how far others lie from their chords."""
    samples = [np.zeros_like(effects)]
    missed = np.zeros_like(effects)
    for length in np.diff(edges, prepend=0):
        # A large model takes long strides late in its tail, where only its slowest modes are left.
        stride = math.ceil(length * effects.size / _MOST_AT_ONCE)
        jump, summed = _power_and_sum(transition, stride)
        terms = effects[None]
        power = jump
        while len(terms) < length // stride:
            terms = np.concatenate([terms, terms @ power])
            power = power @ power
        sums = np.cumsum(terms[: length // stride] @ summed, axis=0)
        chord = np.linspace(0, sums[-1], len(sums) + 1)[1:]
        missed = np.maximum(missed, np.abs(sums - chord).max(axis=0))
        whole_jump, whole_sum = _power_and_sum(transition, length)
        samples.append(samples[-1] + effects @ whole_sum)
        effects = effects @ whole_jump
    return np.stack(samples[1:], axis=1), missed


def _power_and_sum(transition: Array, steps: int) -> tuple[Array, Array]:
    """`A^steps` and `I + A + ... + A^(steps - 1)`."""
    size = len(transition)
    joined = np.block([[transition, np.eye(size)], [np.zeros((size, size)), np.eye(size)]])
    power = np.linalg.matrix_power(joined, steps)
    return power[:size, :size], power[:size, size:]


def _steady_boxes(analysis: Analysis, width: Array, is_pushed: bool) -> tuple[Grid, Array, Array]:
    model = analysis.model
    size = model.n_references
    if analysis.plan.has_feedback or (is_pushed and not analysis.plan.holds):
        return Grid(model.low, model.high, 1), *_box_round_nominal(analysis, width)
    table = analysis.admissible.table if analysis.plan.holds and not is_linear(model) else None
    if table is None or table.grid.count == 1:
        everywhere = np.full((1, model.n_states), np.inf)
        return Grid(model.low, model.high, 1), -everywhere, everywhere

    grid = Grid(model.low, model.high, table.grid.count)
    states = table.states.reshape(*grid.shape, -1, model.n_states)  # under all signals and corners of the parameters
    padded = np.pad(states, [(1, 1)] * size + [(0, 0)] * 2, mode="edge")
    nearby = np.lib.stride_tricks.sliding_window_view(padded, (3,) * size, axis=tuple(range(size)))
    axes = (size, *range(size + 2, nearby.ndim))
    low = np.fmin.reduce(nearby, axis=axes).reshape(-1, model.n_states)
    high = np.fmax.reduce(nearby, axis=axes).reshape(-1, model.n_states)
    return grid, low - width, high + width


def _box_round_nominal(analysis: Analysis, width: Array) -> tuple[Array, Array]:
    """Round the nominal state, but open in the states that may rest anywhere, or that follow a setpoint.

    It keeps out the balance at which a saturated backup just holds the plant, which moves no more than one at rest.
    """
    model = analysis.plan.closed_loop
    (slopes,) = slopes_at(model, model.points(state=analysis.nominal_state[None]))
    lasting = np.abs(at_rest(slopes.step[:, model.layout.columns.state])) @ width
    ends = analysis.plan.applied(
        model.points(state=analysis.nominal_state, reference=np.array([model.low, model.high]))
    )
    settled = simulator_of(model).step(ends, analysis.horizon)
    lasting += np.abs(settled - analysis.nominal_state).max(axis=0)
    width = np.where(lasting < _FREE * width, width, np.inf)
    if analysis.plan.has_feedback:
        width = returning_box(model, width, FOLLOWED_HORIZONS * analysis.slowest_steps)
    return analysis.nominal_state - width[None], analysis.nominal_state + width[None]


@np.errstate(all="ignore")  # a prediction that has failed may overflow while the others go on
def settles(analysis: Analysis, check: EndCheck, points: Array, pushes: Array, to_keep: Array) -> Array:
    """Whether each point, at the horizon's end and with its candidate, goes on to settle within the limits.

    It must keep the margins `to_keep`. If it has less, it must keep half of that, or all if it is pushed: all that a
    pushed prediction keeps back is for the errors of rounding and integration.
    `pushes` is added to its state after each step. A pushed plant may creep for ever, so it need only reach the box.
    """
    plan = analysis.plan
    model = plan.closed_loop if plan.has_feedback else analysis.model
    columns = model.layout.columns
    nodes = check.grid.nearest(points[:, columns.reference])
    points = plan.applied(points)
    is_pushed = pushes.any(axis=1)
    margins = model.margins(points)
    floors = np.where(margins < to_keep, np.where(pushes.any(axis=1, keepdims=True), margins, margins / 2), to_keep)
    least = np.full((2, *floors.shape), np.inf)  # in each half of the time
    going = np.ones(len(points), bool)
    settled = ~going
    for step in range(check.steps):
        states = points[:, columns.state]
        earlier, margins = margins, model.margins(points)
        following = model.step(points) + pushes
        going &= within_limits(following, margins - floors)
        if step % STEPS_BETWEEN_TESTS == 1:
            losses, to_go = _still_to_come(check, states, following - states, margins.shape[1])
            room = margins - floors + LEAST_ROOM * analysis.nominal_margins
            is_in_box = ((check.low[nodes] <= states) & (states <= check.high[nodes])).all(axis=1)
            # Far from rest the linearisation says little, but enough if no limit is coming nearer either.
            recedes = (check.steps * (earlier - margins) <= room).all(axis=1)
            is_near = is_in_box & (recedes | (to_go <= 1)) | (to_go <= AT_REST)
            settled |= going & (is_pushed & is_in_box | (losses <= room).all(axis=1) & is_near)
            going &= ~settled
        if not going.any():
            return settled
        half = 2 * step // check.steps
        least[half] = np.minimum(least[half], margins)
        points = model.with_states(points, following)
    return settled | going & (TREND_PERIODS * (least[0] - least[1]) <= least[1] - floors).all(axis=1)


def _still_to_come(check: EndCheck, states: Array, moves: Array, n_margins: int) -> tuple[Array, Array]:
    """For each row: the most that each margin can still lose, and the longest way that any state has left to go."""
    nearest = (np.square(states[:, None] - check.anchors) @ check.weights).argmin(axis=1)
    sampled = np.einsum("reks,rs->rek", check.sampled[nearest], moves)
    missed = np.einsum("res,rs->re", check.between[nearest], np.abs(moves))
    losses = sampled.max(axis=-1, initial=0.0) + missed
    ways = np.abs(sampled).max(axis=-1) + missed
    return losses[:, :n_margins], ways[:, n_margins:].max(axis=1, initial=0.0)
