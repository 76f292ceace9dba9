"""The terminal set: the states at the horizon's end from which a prediction goes on to settle within its margins.

A horizon is chosen from a sample of transients, and a nonlinear plant can be slower elsewhere. So the prediction of a
move goes on beyond the horizon until it has settled, and the move is refused if it runs into a limit before that.
`governor/search/settling.py` does the same in compiled code.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..analysis.linearise import is_affine, is_linear, slopes_at
from ..checks import Array
from ..model.model import MAX_HORIZON, Model, within_limits
from ..model.plans import Plan
from .base import FOLLOWED_HORIZONS, Analysis, Boxes, once_for_each

TREND_PERIODS = 4.0  # how many times longer that trend must be able to go on
AT_REST = 1e-5  # of the way that a state may have left to go. It then rests, wherever that is.
LEAST_ROOM = 1e-3  # of a nominal margin, so that a prediction that ends on its very limit can settle too
STEPS_BETWEEN_TESTS = 4
_TRUSTED = 0.5  # of a state's scale: how far from rest the linearisation at rest is believed
_TRUSTED_AT_ONE_POINT = 0.01
_BOX = 0.25  # of a state's scale: how near its steady value it must be
_DOUBT = 1.5  # times the loss of margin that the linearisation foresees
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
        boxes: Where it must be too, since a plant may all but stop on its way, and then go on.
        steps: The most that a prediction goes on for.
    """

    anchors: Array
    weights: Array
    sampled: Array
    between: Array
    boxes: Boxes
    steps: int


@once_for_each
def end_check(analysis: Analysis, horizon: int, is_pushed: bool) -> EndCheck:
    model = analysis.plan.closed_loop
    columns = model.layout.columns.state
    scale = analysis.terminal_scale
    steps = min(FOLLOWED_HORIZONS * max(horizon, analysis.steady.nominal.settling_steps), MAX_HORIZON)
    edges = np.unique(np.geomspace(1, steps, math.ceil(math.log(steps, _SPACING)) + 1).astype(int))
    boxes = analysis.terminal_boxes(_BOX * scale, is_pushed)
    # A backup that may rest anywhere is still linearised at the nominal point, where a curved limit has other slopes.
    roams = analysis.plan.has_feedback and np.isinf(boxes.high).any()
    trusted = _TRUSTED_AT_ONE_POINT if roams and not is_affine(analysis.model.margins) else _TRUSTED
    by_state = np.diag(1 / (trusted * scale))[: 0 if is_linear(model) else model.n_states]

    points = analysis.operating_points[: 1 if is_linear(model) else None]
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
    return EndCheck(points[:, columns].copy(), scale**-2.0, sampled, between, boxes, steps)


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


class Sequel(NamedTuple):
    """How predictions went on beyond the horizon. One that has failed is described at the step at which it did."""

    settles: Array
    steps: Array  # beyond the horizon
    margins: Array  # for one that never settles: those that its trend leads to
    floors: Array  # what it had to keep


class TerminalSet(NamedTuple):
    """What stands for the time after the horizon.

    Attributes:
        loop: The plant under its plan.
        kept: The margins that a prediction must keep until it has settled. If it has less at the horizon, it must keep
            half of that, or all if it is pushed: all that a pushed one keeps back is for errors of arithmetic.
        least_room: `LEAST_ROOM`, in the outputs' units.
        pushes: For each of the first cases, which alone can come to rest: what is added to its state after each step.
            A pushed plant may creep for ever, so it need only reach the box.
    """

    check: EndCheck
    plan: Plan
    loop: Model
    kept: Array
    least_room: Array
    pushes: Array

    def contains(self, ends: Array) -> Array:
        """A truth value for each reference, given `Predicted.ends` for at least its first case."""
        ends = ends[:, : len(self.pushes)]
        pushes = np.tile(self.pushes[: ends.shape[1]], (len(ends), 1))
        settles = self.follow(ends.reshape(-1, ends.shape[-1]), pushes).settles
        return np.asarray(settles.reshape(ends.shape[:2]).all(axis=1))

    @np.errstate(all="ignore")  # a prediction that has failed may overflow while the others go on
    def follow(self, points: Array, pushes: Array) -> Sequel:
        """Go on from each point, with its row of `pushes`, until it has settled or has come too near a limit."""
        check = self.check
        model = self.loop
        columns = model.layout.columns
        nodes = check.boxes.grid.nearest(points[:, columns.reference])
        points = self.plan.applied(points)
        is_pushed = np.asarray(pushes.any(axis=1))
        margins = model.margins(points)
        floors = np.where(margins < self.kept, np.where(is_pushed[:, None], margins, margins / 2), self.kept)
        least = np.full((2, *floors.shape), np.inf)  # in each half of the time
        running = np.ones(len(points), bool)
        sequel = Sequel(~running, np.zeros(len(points), int), margins.copy(), floors)
        for step in range(check.steps):
            states = points[:, columns.state]
            earlier = margins
            margins = model.margins(points)
            following = model.step(points) + pushes
            sequel.steps[running] = step
            sequel.margins[running] = margins[running]
            running &= within_limits(following, margins - floors)
            if step % STEPS_BETWEEN_TESTS == 1:
                predicted_loss, distance_left = _still_to_come(check, states, following - states, margins.shape[1])
                room = margins - floors + self.least_room
                is_in_box = ((check.boxes.low[nodes] <= states) & (states <= check.boxes.high[nodes])).all(axis=1)
                tail_fits = (predicted_loss <= room).all(axis=1)
                has_stopped = distance_left <= AT_REST
                # Far from rest the linearisation says little, but enough if no limit is coming nearer either.
                no_limit_approaches = (check.steps * (earlier - margins) <= room).all(axis=1)
                linearisation_applies = is_in_box & (no_limit_approaches | (distance_left <= 1))
                converges = tail_fits & (has_stopped | linearisation_applies)
                sequel.settles[:] |= running & (converges | (is_pushed & is_in_box))
                running &= ~sequel.settles
            if not running.any():
                return sequel
            half = 2 * step // check.steps
            least[half] = np.minimum(least[half], margins)
            points = model.with_states(points, following)
        by_trend = least[1] - TREND_PERIODS * (least[0] - least[1])
        sequel.margins[running] = by_trend[running]
        sequel.settles[running] = (by_trend >= floors).all(axis=1)[running]
        return sequel


def _still_to_come(check: EndCheck, states: Array, moves: Array, n_margins: int) -> tuple[Array, Array]:
    """For each row: the most that each margin can still lose, and the longest way that any state has left to go."""
    nearest = (np.square(states[:, None] - check.anchors) @ check.weights).argmin(axis=1)
    sampled = np.einsum("reks,rs->rek", check.sampled[nearest], moves)
    missed = np.einsum("res,rs->re", check.between[nearest], np.abs(moves))
    losses = sampled.max(axis=-1, initial=0.0) + missed
    ways = np.abs(sampled).max(axis=-1) + missed
    return losses[:, :n_margins], ways[:, n_margins:].max(axis=1, initial=0.0)
