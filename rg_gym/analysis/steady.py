"""Stable steady states, followed from the nominal point so that they stay on its branch."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..model.model import Model
from .linearity import is_affine
from .newton import nearest_rest, newton, residual, solve_affine
from .nominal import find_nominal, relax
from .stability import MARGINAL, exact_factors, poles, push_and_release

# The first stage is tiny, so that the next guess is extrapolated before a saturation can hide the slope.
_STAGES = (1e-4, *np.linspace(0.125, 1.0, 8).tolist())
_CAUTIOUS_STAGES = tuple(np.geomspace(1e-10, 1.0, 41).tolist())
_AT_REST = 1e-3  # of the way that a simulation has come: how far it may still move in as many steps again


class SteadyStates:
    """Solves for rows of `held`: points whose states are ignored. Making one refuses an unstable model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.nominal = find_nominal(model)
        self._nominal_held = model.points()[None]
        if model.steady_formula is not None and not self.nominal.integrates:
            self._check_formula()

    def solve(self, held: Array, guess: Array | None = None) -> Array:
        """The stable steady state of each row, or NaN where there is none.

        A plant that integrates has no steady state of its own for a reference. It gets its nominal state.
        """
        model = self.model
        if self.nominal.integrates:
            return np.tile(self.nominal.state, (len(held), 1))
        states = self._search(held, guess) if model.steady_formula is None else model.steady_formula(held)
        growth = exact_factors(model, poles(model, model.moved(held, states))).max(axis=1)
        stable = growth < 1 - MARGINAL
        undecided = ~stable & ~(growth > 1 + MARGINAL) & np.isfinite(states).all(axis=1)
        if undecided.any():
            stable[undecided] = push_and_release(model, model.moved(held, states)[undecided]).returns
        states[~stable] = np.nan
        return states

    def _search(self, held: Array, guess: Array | None) -> Array:
        states = self._follow(held, _STAGES) if guess is None else newton(self.model, guess, held)
        lost = np.isnan(states).any(axis=1)
        if lost.any() and is_affine(self.model.law):
            states[lost] = solve_affine(self.model, self.model.moved(held[lost], self.nominal.state))
        elif lost.any():
            states[lost] = self._follow(held[lost], _CAUTIOUS_STAGES)
        # In a flat spot Newton's method stops anywhere, such as below the floor of an empty tank.
        slopes = residual(self.model, self.model.moved(held, states)).jacobians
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
            states[lost] = nearest_rest(model, model.moved(held[lost], relaxed[lost]), 20)
            lost &= np.isnan(states).any(axis=1)
        if lost.any():  # friction and dead zones stop a plant where no slope leads
            later = relax(model, relaxed[lost], held[lost])
            with np.errstate(all="ignore"):
                following = model.step(model.moved(held[lost], later))
                motion = np.maximum(np.abs(later - relaxed[lost]), np.abs(following - later))
                rests = motion.max(axis=1) <= _AT_REST * np.abs(later - start).max(axis=1)
            states[lost] = np.where(rests[:, None], later, np.nan)
        return np.where(np.isnan(states).any(axis=1, keepdims=True), otherwise, states)

    def _check_formula(self) -> None:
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
