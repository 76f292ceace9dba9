"""Steady states: Newton's method, how a model rests at its nominal reference, and the branch that leads from there."""

from __future__ import annotations

import math
from typing import NamedTuple, NoReturn

import numpy as np

from ...checks import Array, frozen
from ...model.model import MAX_HORIZON, Model
from ...tracing.program import Linearisation, linearise
from ..linearise import is_affine, linearise_law
from ..rest import is_at_rest
from ..simulator import simulator_of
from .stability import MARGINAL, exact_factors, growth_by_side, integrated_factors, poles, push_and_release, repels

_RELATIVE = 1e-9  # a change this small ends the iteration; the next would be about its square
_ROUNDING = 1e-13  # of the largest state: what rounding leaves in the others
_RANK = 1e-10  # singular values below this share of the largest count as zero

_RELAXATION_STEPS = 500
_NEAR_ONE = 1e-6  # a repeated eigenvalue is only known to about the square root of the rounding
_SETPOINT_SAMPLES = 12
_LEAST_SETTLING = 16  # where no pole says how long settling takes; step responses then lengthen it

# The first stage is tiny, so that the next guess is extrapolated before a saturation can hide the slope.
_STAGES = (1e-4, *np.linspace(0.125, 1.0, 8).tolist())
_CAUTIOUS_STAGES = tuple(np.geomspace(1e-10, 1.0, 41).tolist())
_AT_REST = 1e-3  # of the way that a simulation has come: how far it may still move in as many steps again


def residual(model: Model, points: Array) -> Linearisation:
    """What is zero in a steady state, and its derivatives by the state."""
    columns = model.layout.columns.state
    found = linearise_law(model, points)
    if model.substeps is None:
        return Linearisation(found.values - points[:, columns], found.jacobians - np.eye(model.n_states))
    return found


def newton(model: Model, guess: Array, held: Array, iterations: int = 20) -> Array:
    """A steady state for each row of `held`, whose own states are ignored. NaN where none was found."""
    states = guess.copy()
    solved = np.full(guess.shape, np.nan)
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    change = np.zeros_like(states[rows])
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if not rows.size:
                break
            change = _newton_step(model, model.with_states(held[rows], states[rows]))
            moved = states[rows] - change
            noise = _ROUNDING * np.maximum(np.abs(moved), np.abs(guess[rows])).max(axis=1, keepdims=True)
            done = (np.abs(change) <= _RELATIVE * np.abs(moved) + noise).all(axis=1)
            # A speed that should be zero must be exactly zero, or np.sign of it never settles.
            states[rows] = np.where(np.abs(moved) <= 1e-3 * noise, 0.0, moved)
            solved[rows[done]] = states[rows[done]]
            going = ~done & np.isfinite(moved).all(axis=1)
            rows = rows[going]
            change = change[going]
        if rows.size:
            # Near the origin no relative tolerance can be met, since the equations round at a larger scale.
            tolerance = _absolute_tolerance(model, model.with_states(held[rows], states[rows]))
            rows = rows[(np.abs(change) <= tolerance).all(axis=1)]
            solved[rows] = states[rows]
    return np.where(np.isfinite(solved), solved, np.nan)


def solve_affine(model: Model, points: Array) -> Array:
    """The steady states of a linear model, however badly it is scaled: there, one of Newton's steps is exact."""
    return points[:, model.layout.columns.state] - _newton_step(model, points)


def nearest_rest(model: Model, points: Array, iterations: int = 60) -> Array:
    """Like `newton` where steady states form a continuum: least squares takes the shortest way to one."""
    states = points[:, model.layout.columns.state].copy()
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            values, jacobians = residual(model, model.with_states(points, states))
            usable = np.nan_to_num(jacobians, nan=0.0, posinf=0.0, neginf=0.0)
            change = (np.linalg.pinv(usable, _RANK) @ values[..., None])[..., 0]
            states -= change
            if not (np.abs(change) > _ROUNDING * np.abs(states)).any():
                break
        points = model.with_states(points, states)
        # What the reference can do to each state gives the scale on which a drift counts as none.
        ends = [residual(model, model.with_references(points, end)).values for end in (model.low, model.high)]
        values, jacobians = residual(model, points)
        sizes = np.abs(states) + 1e-3 * np.abs(states).max(axis=1, keepdims=True)  # rounding spills into zeros
        feedback = np.nan_to_num(np.abs(jacobians), posinf=0.0) @ sizes[..., None]
        tolerance = _RELATIVE * np.nan_to_num(np.abs(ends[1] - ends[0])) + _ROUNDING * feedback[..., 0]
        states[~(np.abs(values) <= tolerance).all(axis=1)] = np.nan
    return states


def _newton_step(model: Model, points: Array) -> Array:
    values, jacobians = residual(model, points)
    jacobians = np.where(np.isinf(jacobians), np.nan, jacobians)  # or a step of zero would look like the end
    is_exact = (values == 0).all(axis=1, keepdims=True)
    return np.where(is_exact, 0.0, _solve(jacobians, values[..., None])[..., 0])


def _absolute_tolerance(model: Model, points: Array) -> Array:
    """A tiny share of how far the reference range moves each steady state."""
    by_reference = linearise(model.law, points, model.layout.columns.reference).jacobians
    gains = _solve(residual(model, points).jacobians, by_reference)
    reach = np.abs(gains) @ (model.high - model.low)
    # A state that no steady reference moves, such as a speed, borrows its scale from the others.
    return 1e-2 * _RELATIVE * reach + _ROUNDING * reach.max(axis=1, keepdims=True)


def _solve(matrices: Array, right: Array) -> Array:
    """Like np.linalg.solve, but a singular matrix spoils only its own row."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        result = np.full(right.shape, np.nan)
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        result[regular] = np.linalg.solve(matrices[regular], right[regular])
        return result


class Nominal(NamedTuple):
    """Where a plant rests under its nominal reference."""

    state: Array
    margins: Array
    settling_steps: int  # by the poles there
    feeds_integrator: Array | None = None  # for each reference, if the plant integrates


def relax(model: Model, states: Array, held: Array) -> Array:
    """Simulate for a while, which brings a stable plant near enough for Newton's method."""
    return simulator_of(model).step(model.with_states(held, states), _RELAXATION_STEPS)


def find_nominal(model: Model) -> Nominal:
    """Refuses a model that does not come to rest within its limits."""
    point = model.points(state=_steady_state(model))
    modes = poles(model, point)[0]
    least, growth = (each.item() for each in growth_by_side(model, point))
    # At a kink that is unstable on one side only, the other may bring the plant back.
    if growth > 1 + _NEAR_ONE and (least > 1 + _NEAR_ONE or not push_and_release(model, point).returns[0]):
        raise ValueError(
            f"The closed loop is unstable at the nominal point {_state_of(model, point)}: each step multiplies "
            f"a small deviation by {growth:.6g}, and the governor needs less than 1. Add a stabilising "
            "controller to the model, and make its setpoint the reference. To govern the raw action, give backup= a "
            'controller that brings the plant to rest, or backup="lqr".'
        )
    margins = checked_margins(model, point)
    is_decided = bool(least < 1 - MARGINAL)
    integrates = not is_decided and _integrates(model, point)
    feeding = _feeding_integrators(model, point) if integrates else None
    steps = settling_steps(model, modes, is_decided)
    return Nominal(frozen(_state_of(model, point)), frozen(margins), steps, feeding)


def _state_of(model: Model, point: Array) -> Array:
    return point[0, model.layout.columns.state].copy()


def _steady_state(model: Model) -> Array:
    held = model.points()[None]
    guess = model.state_guess[None]
    state = newton(model, guess, held, 50) if model.steady_formula is None else model.steady_formula(held)
    if np.isfinite(state).all():
        return state
    state = nearest_rest(model, held)
    if _has_continuum(model, model.with_states(held, state)):
        return state
    relaxed = relax(model, guess, held)
    state = newton(model, relaxed, held, 50)
    if not np.isfinite(state).all():
        state = nearest_rest(model, model.with_states(held, relaxed))
    if not np.isfinite(state).all():
        raise ValueError(
            "No steady state was found at nominal_reference, so the closed loop looks unstable or drifts. The "
            "governor needs a stable loop: add a stabilising controller, or give a closer nominal_state. For a "
            "plant that integrates, such as a tank or a battery, give the nominal_reference at which it rests, "
            "to the last digit. Leave out a state that never rests and that no limit depends on, such as a clock. "
            "For a plant that only a controller brings to rest, give backup=."
        )
    return state


def checked_margins(model: Model, point: Array) -> Array:
    """The margins at the nominal point, which must all be positive."""
    margins = model.margins(point)[0]
    for constraint, margin in zip(model.constraints, margins, strict=True):
        if not 0 < margin < np.inf:
            relation = "above" if constraint.sign > 0 else "below"
            raise ValueError(
                f"The nominal point is outside the limits: in steady state {constraint.name!r} is "
                f"{constraint.bound + constraint.sign * margin:.6g}, and must be {relation} "
                f"{constraint.bound:g}. Choose a nominal_reference (for a plant that integrates, a nominal_state) "
                "that is well inside them, or widen the limit. A plant with a leak, however slow, does not integrate."
            )
    return margins


def _integrates(model: Model, point: Array) -> bool:
    """For a point whose linearisation neither grows nor decays. False means that it is stable after all."""
    if is_affine(model.law):
        if not _has_continuum(model, point):
            _refuse_marginal(model, point)
        return True
    release = push_and_release(model, point)
    rests_anywhere = _has_continuum(model, point)
    if release.returns[0]:
        if not rests_anywhere and repels(model, point, release.ends[0]):
            _refuse_marginal(model, point)
        # A dead zone is a continuum too, but the plant comes back to it. That only shows for states that moved.
        free = np.abs(_free_directions(model, point)).max(axis=0, initial=0.0) > _NEAR_ONE
        return rests_anywhere and not release.moved[0, free].all()
    if _stops_where_left(model, point, release.ends[0]):
        return True  # such as two tanks joined by an orifice, whose slope is infinite wherever they rest
    ends = nearest_rest(model, model.with_states(point, release.ends[0]))
    if not rests_anywhere and not any(_has_continuum(model, model.with_states(point, end)) for end in ends):
        _refuse_marginal(model, point)
    return True


def _feeding_integrators(model: Model, point: Array) -> Array:
    """Which references must return to their nominal values for the plant to rest. The others are setpoints."""
    size = model.n_references
    if size == 1:
        return np.ones(1, bool)
    values = np.random.default_rng(0).uniform(model.low, model.high, (_SETPOINT_SAMPLES, size))
    values[:2] = model.low, model.high

    def rests_under(is_held: Array) -> bool:
        held = model.with_references(point, np.where(is_held, values, model.nominal_reference))
        rests = nearest_rest(model, held)
        if not np.isfinite(rests).all():
            return False
        growth = exact_factors(model, poles(model, model.with_states(held, rests)))
        return bool((growth <= 1 + _NEAR_ONE).all())

    is_setpoint = np.array([rests_under(alone) for alone in np.eye(size, dtype=bool)])
    # A valve and a pump each leave the level alone while the other is off, but not together.
    return ~is_setpoint if rests_under(is_setpoint) else np.ones(size, bool)


def _stops_where_left(model: Model, point: Array, ends: Array) -> bool:
    """Whether the ends of pushes stay where they are, and depend on the strength of the push."""
    if exact_factors(model, poles(model, point)).max() > 1 + MARGINAL:
        return False
    with np.errstate(all="ignore"):
        motion = np.abs(relax(model, ends, point) - ends).max()
        by_direction = ends.reshape(2 * model.n_references, -1, model.n_states)
        spread = np.ptp(by_direction, axis=1).max()
        return bool(spread > 0 and is_at_rest(np.array([motion]), np.array([spread])))


def _free_directions(model: Model, point: Array) -> Array:
    """Rows: the directions in which the linearisation does not pull the state back."""
    jacobian = residual(model, point).jacobians[0]
    if not np.isfinite(jacobian).all():
        return np.zeros((0, model.n_states))
    from scipy.linalg import matrix_balance

    # The states of a transfer function can differ by many powers of ten, which would pass for a loss of rank.
    balanced, (scales, _) = matrix_balance(jacobian, permute=False, separate=True)
    _, sizes, directions = np.linalg.svd(balanced)
    per_step = sizes if model.substeps is None else sizes * model.dt
    free = directions[per_step <= max(MARGINAL, 1e-14 * per_step[0])] * scales
    return free / np.linalg.norm(free, axis=1, keepdims=True)


def _has_continuum(model: Model, point: Array) -> bool:
    """Whether the neighbours of a steady state along each free direction are steady too, and all else decays."""
    directions = _free_directions(model, point) if np.isfinite(point).all() else ()
    if not len(directions):
        return False
    factors = np.sort(exact_factors(model, poles(model, point)[0]))
    # More such modes than free directions means a double integrator or an undamped swing.
    if (factors[: model.n_states - len(directions)] >= 1 - 10 * MARGINAL).any():
        return False
    if is_affine(model.law):
        return True
    state = _state_of(model, point)
    for direction in directions:
        distance = 1e-2 * max(np.abs(state * direction).max(), 1.0)
        neighbours = state + distance * np.array([direction, -direction])
        kept = (nearest_rest(model, model.with_states(point, neighbours)) - state) @ direction
        if not (np.abs(kept) > 0.5 * distance).any():  # one side will do: a tank may be empty
            return False
    return True


def _refuse_marginal(model: Model, point: Array) -> NoReturn:
    raise ValueError(
        f"The closed loop is unstable at the nominal point {_state_of(model, point)}, if only marginally: once "
        "disturbed, it neither returns nor comes to rest. Add a stabilising controller or damping to the model. "
        'To govern the raw action, give backup= a controller that brings the plant to rest, or backup="lqr".'
    )


def settling_steps(model: Model, modes: Array, is_decided: bool) -> int:
    """Until the slowest mode has shrunk to a tenth of the tightening, and at least once through every state."""
    exact = exact_factors(model, modes)
    integrated = integrated_factors(model, modes)
    factors = np.where(integrated < 1 - MARGINAL, np.maximum(exact, integrated), exact)
    slowest = factors[factors < 1 - MARGINAL].max(initial=1e-12)
    decay = min(-math.log(slowest), 10.0)
    steps = math.ceil(math.log(10 / max(model.epsilon, 1e-3)) / decay) + model.n_states
    return min(steps if is_decided else max(steps, _LEAST_SETTLING), MAX_HORIZON)


class SteadyStates:
    """Solves for rows of `held`: points whose states are ignored."""

    def __init__(self, model: Model, nominal: Nominal) -> None:
        self.model = model
        self.nominal = nominal
        self._nominal_held = model.points()[None]

    def of_model(self, model: Model) -> SteadyStates:
        """The same for a model of this plant that takes more of its parameters as inputs."""
        return SteadyStates(model, find_nominal(model))

    def solve(self, held: Array, guess: Array | None = None) -> Array:
        """The stable steady state of each row, or NaN where there is none."""
        model = self.model
        states = self._search(held, guess) if model.steady_formula is None else model.steady_formula(held)
        least, most = growth_by_side(model, model.with_states(held, states))
        stable = most < 1 - MARGINAL
        undecided = ~stable & ~(least > 1 + MARGINAL) & np.isfinite(states).all(axis=1)
        if undecided.any():
            stable[undecided] = push_and_release(model, model.with_states(held, states)[undecided]).returns
        states[~stable] = np.nan
        return states

    def _search(self, held: Array, guess: Array | None) -> Array:
        states = self._follow(held, _STAGES) if guess is None else newton(self.model, guess, held)
        lost = np.isnan(states).any(axis=1)
        if lost.any() and is_affine(self.model.law):
            states[lost] = solve_affine(self.model, self.model.with_states(held[lost], self.nominal.state))
        elif lost.any():
            states[lost] = self._follow(held[lost], _CAUTIOUS_STAGES)
        # In a flat spot Newton's method stops anywhere, such as below the floor of an empty tank.
        slopes = residual(self.model, self.model.with_states(held, states)).jacobians
        lost = np.isnan(states).any(axis=1) | (slopes == 0).all(axis=1).any(axis=1)
        if lost.any():
            states[lost] = self._simulate(held[lost], states[lost])
        return states

    def _follow(self, held: Array, stages: tuple[float, ...]) -> Array:
        states = np.tile(self.nominal.state, (len(held), 1))
        slope = np.zeros_like(states)
        reached = 0.0
        for stage in stages:
            partway = held if stage == 1 else self._nominal_held + stage * (held - self._nominal_held)
            found = newton(self.model, states + slope * (stage - reached), partway)
            slope = (found - states) / (stage - reached)
            states = found
            reached = stage
        return states

    def _simulate(self, held: Array, otherwise: Array) -> Array:
        """Where the plant goes from its nominal state, made exact where that is possible."""
        model = self.model
        start = self.nominal.state[None]
        relaxed = relax(model, start, held)
        states = newton(model, relaxed, held)
        lost = np.isnan(states).any(axis=1) & np.isfinite(relaxed).all(axis=1)
        if lost.any():
            states[lost] = nearest_rest(model, model.with_states(held[lost], relaxed[lost]), 20)
            lost &= np.isnan(states).any(axis=1)
        if lost.any():  # friction and dead zones stop a plant where no slope leads
            later = relax(model, relaxed[lost], held[lost])
            with np.errstate(all="ignore"):
                following = simulator_of(model).step(model.with_states(held[lost], later))
                motion = np.maximum(np.abs(later - relaxed[lost]), np.abs(following - later))
                rests = is_at_rest(motion, np.abs(later - start).max(axis=1, keepdims=True), share=_AT_REST)
            states[lost] = np.where(rests[:, None], later, np.nan)
        return np.where(np.isnan(states).any(axis=1, keepdims=True), otherwise, states)

    def check_formula(self) -> None:
        """Refuse a `steady_state` that gives something else."""
        model = self.model
        references = np.vstack([model.nominal_reference, np.linspace(model.low, model.high, 9)])
        held = model.points(reference=references)
        claimed = self.solve(held)
        size = np.nanmax(np.abs(claimed), axis=0)
        wrong = (np.abs(newton(model, claimed, held) - claimed) > 1e-3 * size + 1e-9).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"`steady_state` gives {claimed[wrong][0]} for the reference {references[wrong][0]}, "
                "which is not a steady state of the model. Correct it, or leave it out to have it solved for."
            )


class NominalRest(SteadyStates):
    """For a plant whose references have no steady states of their own. Each gets the nominal state."""

    def of_model(self, model: Model) -> SteadyStates:
        return NominalRest(model, self.nominal)

    def solve(self, held: Array, guess: Array | None = None) -> Array:
        return np.tile(self.nominal.state, (len(held), 1))
