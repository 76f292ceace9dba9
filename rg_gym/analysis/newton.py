"""Newton's method for the states at which a model does not move."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..tracing.derivatives import Linearisation, linearise

_RELATIVE = 1e-9  # a change this small ends the iteration; the next would be about its square
_ROUNDING = 1e-13  # of the largest state: what rounding leaves in the others
_RANK = 1e-10  # singular values below this share of the largest count as zero


def residual(model: Model, points: Array) -> Linearisation:
    """What is zero in a steady state, and its derivatives by the state."""
    columns = model.layout.columns.state
    found = linearise(model.law, points, columns)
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
            change = _newton_step(model, model.moved(held[rows], states[rows]))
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
            tolerance = _absolute_tolerance(model, model.moved(held[rows], states[rows]))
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
            values, jacobians = residual(model, model.moved(points, states))
            usable = np.nan_to_num(jacobians, nan=0.0, posinf=0.0, neginf=0.0)
            change = (np.linalg.pinv(usable, _RANK) @ values[..., None])[..., 0]
            states -= change
            if not (np.abs(change) > _ROUNDING * np.abs(states)).any():
                break
        points = model.moved(points, states)
        # What the reference can do to each state gives the scale on which a drift counts as none.
        ends = [residual(model, model.referred(points, end)).values for end in (model.low, model.high)]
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
