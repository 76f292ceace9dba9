"""How a model rests at its nominal reference: in one stable state, in any of a continuum, or not at all."""

from __future__ import annotations

import math
from typing import NamedTuple, NoReturn

import numpy as np

from ..checks import Array, frozen
from ..model.model import MAX_HORIZON, Model
from .linearity import is_affine
from .newton import nearest_rest, newton, residual
from .stability import MARGINAL, exact_factors, integrated_factors, poles, push_and_release

_RELAXATION_STEPS = 500
_NEAR_ONE = 1e-6  # a repeated eigenvalue is only known to about the square root of the rounding
_STOPPED = 0.01  # of how far apart the ends of pushes lie; RK4 trembles around an infinite slope
_LEAST_SETTLING = 16  # where no pole says how long settling takes; step responses then lengthen it


class Nominal(NamedTuple):
    state: Array
    margins: Array
    integrates: bool  # it rests in any of a continuum of states, and so moves on under any other reference
    settling_steps: int


def relax(model: Model, states: Array, held: Array) -> Array:
    """Simulate for a while, which brings a stable plant near enough for Newton's method."""
    for _ in range(_RELAXATION_STEPS):
        states = model.step(model.moved(held, states))
    return states


def find_nominal(model: Model) -> Nominal:
    """Refuses a model that does not come to rest within its limits."""
    point = model.points(state=_steady_state(model))
    modes = poles(model, point)[0]
    growth = exact_factors(model, modes).max()
    if growth > 1 + _NEAR_ONE:
        raise ValueError(
            f"The closed loop is unstable at the nominal point {_state_of(model, point)}: each step multiplies "
            f"a small deviation by {growth:.6g}, and the governor needs less than 1. Add a stabilising "
            "controller to the model, and make its setpoint the reference."
        )
    margins = _checked_margins(model, point)
    is_decided = bool(growth < 1 - MARGINAL)
    integrates = not is_decided and _integrates(model, point)
    steps = settling_steps(model, modes, is_decided)
    return Nominal(frozen(_state_of(model, point)), frozen(margins), integrates, steps)


def _state_of(model: Model, point: Array) -> Array:
    return point[0, model.layout.columns.state].copy()


def _steady_state(model: Model) -> Array:
    held = model.points()[None]
    guess = model.state_guess[None]
    state = newton(model, guess, held, 50) if model.steady_formula is None else model.steady_formula(held)
    if np.isfinite(state).all():
        return state
    state = nearest_rest(model, held)
    if _has_continuum(model, model.moved(held, state)):
        return state
    relaxed = relax(model, guess, held)
    state = newton(model, relaxed, held, 50)
    if not np.isfinite(state).all():
        state = nearest_rest(model, model.moved(held, relaxed))
    if not np.isfinite(state).all():
        raise ValueError(
            "No steady state was found at nominal_reference, so the closed loop looks unstable or drifts. The "
            "governor needs a stable loop: add a stabilising controller, or give a closer nominal_state. For a "
            "plant that integrates, such as a tank or a battery, give the nominal_reference at which it rests, "
            "to the last digit. Leave out a state that never rests and that no limit depends on, such as a clock."
        )
    return state


def _checked_margins(model: Model, point: Array) -> Array:
    margins = model.margins(point)[0]
    for side, margin in zip(model.sides, margins, strict=True):
        if not 0 < margin < np.inf:
            raise ValueError(
                f"The nominal point is outside the limits: in steady state {side.name!r} is "
                f"{side.bound + side.sign * margin:.6g}, and must be {'above' if side.sign > 0 else 'below'} "
                f"{side.bound:g}. Choose a nominal_reference (for a plant that integrates, a nominal_state) "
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
        # A dead zone is a continuum too, but the plant comes back to it. That only shows for states that moved.
        free = np.abs(_free_directions(model, point)).max(axis=0, initial=0.0) > _NEAR_ONE
        return rests_anywhere and not release.moved[0, free].all()
    if _stops_where_left(model, point, release.ends[0]):
        return True  # such as two tanks joined by an orifice, whose slope is infinite wherever they rest
    ends = nearest_rest(model, model.moved(point, release.ends[0]))
    if not rests_anywhere and not any(_has_continuum(model, model.moved(point, end)) for end in ends):
        _refuse_marginal(model, point)
    return True


def _stops_where_left(model: Model, point: Array, ends: Array) -> bool:
    """Whether the ends of pushes stay where they are, and depend on the strength of the push."""
    if exact_factors(model, poles(model, point)).max() > 1 + MARGINAL:
        return False
    with np.errstate(all="ignore"):
        motion = np.abs(relax(model, ends, point) - ends).max()
        by_direction = ends.reshape(2 * model.n_references, -1, model.n_states)
        spread = np.ptp(by_direction, axis=1).max()
        return bool(motion < _STOPPED * spread)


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
        kept = (nearest_rest(model, model.moved(point, neighbours)) - state) @ direction
        if not (np.abs(kept) > 0.5 * distance).any():  # one side will do: a tank may be empty
            return False
    return True


def _refuse_marginal(model: Model, point: Array) -> NoReturn:
    raise ValueError(
        f"The closed loop is unstable at the nominal point {_state_of(model, point)}, if only marginally: once "
        "disturbed, it neither returns nor comes to rest. Add a stabilising controller or damping to the model."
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
