"""Stable steady states, followed from the nominal point so that they stay on its branch."""

from __future__ import annotations

import math

import numpy as np

from ..checks import Array, frozen
from ..model.model import MAX_HORIZON, Model
from ..tracing.derivatives import Linearisation, linearise

_SLOWEST_DECAY = 1e-9  # a step; anything slower counts as not decaying
# The first stage is tiny, so that the next guess is extrapolated before a saturation can hide the slope.
_STAGES = (1e-4, *np.linspace(0.125, 1.0, 8).tolist())
_CAUTIOUS_STAGES = tuple(np.geomspace(1e-10, 1.0, 41).tolist())
_RELAXATION_STEPS = 500


class SteadyStates:
    """Solves for rows of `held`: points whose states are ignored."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._nominal_held = held = model.points()[None]
        guess = model.state_guess[None]
        state = self._newton(guess, held, 50) if model.steady_formula is None else model.steady_formula(held)
        if not np.isfinite(state).all():
            state = self._newton(self._relax(guess, held), held, 50)
        self.nominal_state = frozen(state[0])
        self._explain_if_unusable(state, held)
        self.nominal_margins = frozen(model.margins(model.moved(held, state))[0])
        for side, margin in zip(model.sides, self.nominal_margins, strict=True):
            if not 0 < margin < np.inf:
                raise ValueError(
                    f"The nominal point is outside the limits: in steady state {side.name!r} is "
                    f"{side.bound + side.sign * margin:.6g}, and must be {'above' if side.sign > 0 else 'below'} "
                    f"{side.bound:g}. Choose a nominal_reference that is well inside them, or widen the limit."
                )
        # Until the slowest mode has shrunk to a tenth of the tightening, and at least once through every state.
        decay = min(-math.log(max(self._growth(state, held)[0], 1e-12)), 10.0)
        steps = math.log(10 / max(model.epsilon, 1e-3)) / decay
        self.settling_steps = min(math.ceil(steps) + model.n_states, MAX_HORIZON)

    def solve(self, held: Array, guess: Array | None = None) -> Array:
        """The stable steady state of each row, or NaN where there is none."""
        if self.model.steady_formula is not None:
            states = self.model.steady_formula(held)
        else:
            states = self._follow(held, _STAGES) if guess is None else self._newton(guess, held)
            if (lost := np.isnan(states).any(axis=1)).any():
                states[lost] = self._follow(held[lost], _CAUTIOUS_STAGES)
            if (lost := np.isnan(states).any(axis=1)).any():
                states[lost] = self._newton(self._relax(self.nominal_state[None], held[lost]), held[lost])
        states[~(self._growth(states, held) < 1 - _SLOWEST_DECAY)] = np.nan
        return states

    def _follow(self, held: Array, stages: tuple[float, ...]) -> Array:
        states = np.tile(self.nominal_state, (len(held), 1))
        slope, reached = np.zeros_like(states), 0.0
        for stage in stages:
            partway = held if stage == 1 else self._nominal_held + stage * (held - self._nominal_held)
            found = self._newton(states + slope * (stage - reached), partway)
            states, slope, reached = found, (found - states) / (stage - reached), stage
        return states

    def _relax(self, states: Array, held: Array) -> Array:
        for _ in range(_RELAXATION_STEPS):
            states = self.model.step(self.model.moved(held, states))
        return states

    def _linearised(self, states: Array, held: Array) -> Linearisation:
        return linearise(self.model.law, self.model.moved(held, states), self.model.layout.columns.state)

    def _residual(self, states: Array, held: Array) -> tuple[Array, Array]:
        value, jacobian = self._linearised(states, held)
        if self.model.substeps is None:
            return value - states, jacobian - np.eye(states.shape[1])
        return value, jacobian

    def _newton(self, guess: Array, held: Array, iterations: int = 20) -> Array:
        states, solved = guess.copy(), np.full(guess.shape, np.nan)
        rows = np.flatnonzero(np.isfinite(states).all(axis=1))
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                if not rows.size:
                    break
                residual, jacobian = self._residual(states[rows], held[rows])
                jacobian = np.where(np.isinf(jacobian), np.nan, jacobian)  # or a step of zero would look like the end
                change = np.where((residual == 0).all(axis=1)[:, None], 0.0, _solve(jacobian, residual))
                moved = states[rows] - change
                noise = 1e-13 * np.maximum(np.abs(moved), np.abs(guess[rows])).max(axis=1, keepdims=True)
                done = (np.abs(change) <= 1e-9 * np.abs(moved) + noise).all(axis=1)
                # A speed that should be zero must be exactly zero, or np.sign of it never settles.
                states[rows] = np.where(np.abs(moved) <= 1e-3 * noise, 0.0, moved)
                solved[rows[done]] = states[rows[done]]
                rows = rows[~done & np.isfinite(moved).all(axis=1)]
        return np.where(np.isfinite(solved), solved, np.nan)

    def _growth(self, states: Array, held: Array, *, integrated: bool = True) -> Array:
        """By how much a step multiplies the fastest-growing small deviation. Infinite where it is undefined."""
        model, growth = self.model, np.full(len(states), np.inf)
        jacobian = self._linearised(states, held).jacobians
        defined = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(states).all(axis=1)
        poles = np.linalg.eigvals(jacobian[defined])
        with np.errstate(all="ignore"):
            if model.substeps is None:
                factors = np.abs(poles)
            else:
                factors = np.exp(poles.real * model.dt)
                if integrated:
                    runge_kutta = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], poles * model.dt / model.substeps)
                    factors = np.maximum(factors, np.abs(runge_kutta) ** model.substeps)
        growth[defined] = factors.max(axis=1, initial=0.0)
        return growth

    def _explain_if_unusable(self, state: Array, held: Array) -> None:
        if not np.isfinite(state).all():
            raise ValueError(
                "No steady state was found at nominal_reference, so the closed loop looks unstable or drifts. The "
                "governor needs a stable loop: add a stabilising controller, or give a closer nominal_state."
            )
        growth = self._growth(state, held, integrated=False)[0]
        if abs(growth - 1) <= _SLOWEST_DECAY:
            raise ValueError(
                f"The closed loop is unstable at the nominal point {state[0]}, if only marginally: a small deviation "
                "never dies out. Drop any state that nothing feeds back, such as the position in a speed loop; move "
                "nominal_reference out of a dead zone; or add a stabilising controller."
            )
        if not growth < 1 - _SLOWEST_DECAY:
            raise ValueError(
                f"The closed loop is unstable at the nominal point {state[0]}: each step multiplies a small "
                f"deviation by {growth:.6g}, and the governor needs less than 1. Add a stabilising controller to "
                "the model, and make its setpoint the reference."
            )
        if not self._growth(state, held)[0] < 1 - _SLOWEST_DECAY:
            raise ValueError(
                f"The model is stable, but its RK4 step of {self.model.dt:g} is unstable: dt is too long for "
                "the fastest dynamics. Raise substeps, or lower dt."
            )
        if self.model.steady_formula is not None:
            self._check_formula()

    def _check_formula(self) -> None:
        model = self.model
        references = np.linspace(model.low, model.high, 9)
        held = np.vstack([self._nominal_held, model.points(reference=references)])
        claimed = self.solve(held)
        size = np.nanmax(np.abs(claimed), axis=0)
        wrong = (np.abs(self._newton(claimed, held) - claimed) > 1e-3 * size + 1e-9).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"`steady_state` gives {claimed[wrong][0]} for the reference {held[wrong][0, model.layout.columns.reference]}, "
                "which is not a steady state of the model. Correct it, or leave it out to have it solved for."
            )


def _solve(matrices: Array, vectors: Array) -> Array:
    """Like np.linalg.solve, but a singular matrix spoils only its own row."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        result = np.full(vectors.shape, np.nan)
        regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        result[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
        return result
