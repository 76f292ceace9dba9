"""The corners that the scenarios start at, and the variants of the model that a move is predicted with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Box, Model
from ..model.scenarios import Corners
from ..tracing.program import linearise
from .jacobians import step_jacobians
from .simulator import simulator_of
from .steady.admissible import SteadySet
from .steady.corners import MAX_CORNERS, WorstCorners, at_signs, box_corners, search_corners
from .transients import on_the_way, probe_steps

_VARIANTS = 16  # each costs the search for a move as much again
_MOST_VARIANTS = 32
_STEPS_AHEAD = 4  # corner scenarios matter only until the reference can react
_CASES = 16  # transients on which the worst corners are searched for
_LONGEST_CASE = 512  # steps
_BUDGET = 5 * 10**9  # operations
_LOWEST_SHARE = -3.0  # of a nominal margin: what a margin that is not finite counts as


class Variants(NamedTuple):
    """The versions of the model that a move is predicted with, in place of noise. The first is the nominal one.

    Attributes:
        parameters: A row for each variant, as in the other arrays.
        drift: Of the measured signals, at each step.
        push: What is added to the state after a step, times that step's gain.
        state_error: The true state less the one that the governor and a backup controller see.
        offset: What is added to the state at the start.
        n_pushed: How many have a push or a state error. They come last.
    """

    parameters: Array
    drift: Array
    push: Array
    state_error: Array
    offset: Array
    n_pushed: int

    @classmethod
    def at(cls, model: Model, signs: Array) -> Variants:
        """One for each row of signs, whose columns are those of `Corners`."""
        values = split_sources(model, at_signs(signs, *uncertainty_box(model)))
        opposite = split_sources(model, at_signs(-signs, *uncertainty_box(model)))
        return cls(
            parameters=model.nominal.parameters + values.parameters,
            drift=values.drift,
            push=values.disturbance,
            state_error=values.state_error,
            # The error counts in the estimate now, in a later estimate, and in that step's corner scenario.
            offset=2 * values.state_error - opposite.state_error,
            n_pushed=int(np.hstack(split_sources(model, signs)[:2]).any(axis=1).sum()),
        )

    @property
    def size(self) -> int:
        return len(self.drift)

    def only_pushed(self) -> Variants:
        return Variants._make([*(rows[self.size - self.n_pushed :] for rows in self[:-1]), self.n_pushed])

    def joined(self, others: Variants) -> Variants:
        arrays = (np.vstack(pair) for pair in zip(self[:-1], others[:-1], strict=True))
        return Variants._make([*arrays, self.n_pushed + others.n_pushed])


def uncertainty_box(model: Model) -> Box:
    """The box that holds all sources of uncertainty together, in the order of `Corners`."""
    sources = (model.disturbance, model.state_error, model.parameter_errors, model.drift)
    return Box(np.concatenate([each.low for each in sources]), np.concatenate([each.high for each in sources]))


def split_sources(model: Model, rows: Array) -> Corners:
    edges = np.cumsum([model.n_states, model.n_states, len(model.parameters)])
    return Corners(*np.split(rows, edges, axis=-1))


def varying(model: Model, with_noise: bool = True) -> Array:
    """Which columns of the box have a width. Without the noise, only parameters and drifts count."""
    low, high = uncertainty_box(model)
    return (low < high) & (with_noise | (np.arange(low.size) >= 2 * model.n_states))


def scenario_corners(admissible: SteadySet, horizon: int) -> Corners:
    """The corners of all sources of uncertainty together."""
    model = admissible.model
    varies = varying(model)
    wanted = None
    if 2 ** int(varies.sum()) > MAX_CORNERS:
        wanted = most_harmful(model, admissible.steady.nominal.state)
        if varying(model, with_noise=False).any():
            constant = _worst_constants(admissible, horizon)
            noise = np.arange(varies.size) < 2 * model.n_states
            wanted = np.vstack([np.where(noise, wanted[constant.constraints], constant.signs), wanted])
    return split_sources(model, corner_signs(varies, MAX_CORNERS, wanted) > 0)


def unpushed_variants(admissible: SteadySet, horizon: int) -> Variants:
    """What a parameter does to a transient shows in no linearisation at rest, so its corners are simulated."""
    model = admissible.model
    varies = varying(model, with_noise=False)
    wanted = _worst_constants(admissible, horizon).signs if 2 ** int(varies.sum()) > _VARIANTS else None
    signs = corner_signs(varies, _VARIANTS, wanted, _MOST_VARIANTS)
    return Variants.at(model, np.vstack([np.zeros(varies.size), signs]))


def corner_signs(varies: Array, count: int, wanted: Array | None, most: int = 0) -> Array:
    """`box_corners` of the columns that vary, as signs over all columns."""
    if not varies.any():
        return np.zeros((0, varies.size))
    chosen = box_corners(int(varies.sum()), count, None if wanted is None else wanted[:, varies], most)
    signs = np.zeros((len(chosen), varies.size))
    signs[:, varies] = np.where(chosen, 1.0, -1.0)
    return signs


def _worst_constants(admissible: SteadySet, horizon: int) -> WorstCorners:
    """The corners of the parameters and drifts that are worst at rest, and then those that are worst on the way."""
    model = admissible.model
    gains = np.zeros(min(horizon, _LONGEST_CASE) + 1)
    moving = worst_along(admissible, varying(model, with_noise=False), gains, _CASES)
    at_rest = admissible.worst_parameters
    signs = np.zeros((len(at_rest.signs), moving.signs.shape[1]))
    split_sources(model, signs).parameters[:] = at_rest.signs
    return WorstCorners(np.vstack([signs, moving.signs]), np.concatenate([at_rest.constraints, moving.constraints]))


def worst_along(admissible: SteadySet, varies: Array, gains: Array, n_cases: int) -> WorstCorners:
    """The corners of some columns of the box that take the margins lowest along a sample of predictions."""
    model = admissible.model
    starts = prediction_starts(admissible, n_cases)

    def widened(signs: Array) -> Array:
        every = np.zeros((len(signs), varies.size))
        every[:, varies] = signs
        return every

    def least_margins(cases: Array, signs: Array) -> Array:
        least = np.inf
        for shares in predict_variants(admissible, starts[cases], Variants.at(model, widened(signs)), gains):
            least = np.minimum(least, np.nan_to_num(shares, nan=_LOWEST_SHARE))
        return np.maximum(least, _LOWEST_SHARE)

    found = search_corners(int(varies.sum()), len(starts), least_margins)
    return found._replace(signs=widened(found.signs))


def affordable_cases(model: Model, rows: int, steps: int) -> int:
    """How many cases of so many predictions each can be simulated in about a second."""
    return _BUDGET // (rows * steps * len(model.substep.nodes) * (model.substeps or 1))


def prediction_starts(admissible: SteadySet, count: int) -> Array:
    """Points from which the governor might predict, each with the reference that its plan then applies."""
    plan = admissible.plan
    if plan.holds:
        starts = probe_steps(admissible, count, smallest=0.05)
        # A third are long strokes from the outermost steady states, on which a loop saturates most.
        references = admissible.references
        ends = np.array([references.sum(axis=1).argmin(), references.sum(axis=1).argmax()])
        first = np.resize(ends, count // 3)
        ways = np.linspace(1.0, 0.5, len(first))[:, None] * (references[ends.sum() - first] - references[first])
        starts[: len(first)] = admissible.model.points(
            state=admissible.states[first], reference=references[first] + ways
        )
        return starts
    reached = on_the_way(admissible.model, probe_steps(admissible))
    return plan.applied(np.random.default_rng(0).choice(reached, count))


def predict_variants(admissible: SteadySet, starts: Array, variants: Variants, gains: Array) -> Iterator[Array]:
    """The margins at each step, as shares of the nominal ones, with a row for each start and its own variant."""
    model = admissible.plan.closed_loop
    columns = model.layout.columns
    simulator = simulator_of(model)
    points = starts.copy()
    points[:, columns.parameters] = variants.parameters
    points[:, columns.state] += variants.offset
    for gain in gains:
        with np.errstate(all="ignore"):
            shares = simulator.margins(points) / admissible.steady.nominal.margins
            points[:, columns.state] = simulator.step(points) + gain * variants.push
        points[:, columns.measured] = np.clip(points[:, columns.measured] + variants.drift, *model.measured_range)
        yield shares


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
