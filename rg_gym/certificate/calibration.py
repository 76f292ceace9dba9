"""Propose a horizon and an epsilon for a plant, by simulation."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from ..analysis.probes import probe_steps
from ..analysis.simulator import simulator_of
from ..checks import Array, GovernorWarning
from ..model.model import MAX_HORIZON
from .base import Analysis

_PROBES = 256  # simulations that run side by side
_LEAST_STEPS = 256  # of each, so that even a quick plant gives a fair sample of its noise
_DEVIATIONS = 6.0  # of the noise in a margin, that a steady state leaves room for
_LEAST_EPSILON = 0.01  # a steady state must lie strictly within the limits
_MOST_EPSILON = 0.9  # beyond it, little more than the nominal point is admissible
_ROUNDS = 4  # of transients: one from rest, then each from where the last had come to
_HORIZON_MULTIPLE = 8  # a sample cannot tell the horizon to the step
# Bounds on the steps that even a plant without overshoot gets, for the noise to build up.
_LEAST_BUILD_UP = 16
_MOST_BUILD_UP = 64


class Proposal(NamedTuple):
    horizon: int
    epsilon: float


def propose(analysis: Analysis, generator: np.random.Generator) -> Proposal:
    """What `rg_gym.calibrate` describes."""
    steps = min(max(2 * analysis.slowest_steps, _LEAST_STEPS), MAX_HORIZON)
    with np.errstate(all="ignore"):  # a probe that breaks a limit may go on to overflow
        if not analysis.plan.holds:  # its predictions must last until it rests, and the noise acts for that long
            horizon = analysis.slowest_steps
            return Proposal(horizon, _rounded(_needed_at_rest(analysis, horizon, generator)))
        epsilon = _rounded(_needed_when_steady(analysis, steps, generator))
        return Proposal(_horizon(analysis, steps, generator, epsilon), epsilon)


class _Scatter(NamedTuple):
    """How the noise moves each margin of each probe away from its steady value."""

    bias: Array
    deviation: Array


class _Transients(NamedTuple):
    latest_dip: int  # the last step at which any came closer to a limit than it had before
    turning_states: Array  # a state on the way of each, from which another can start


def _margins(analysis: Analysis, held: Array, states: Array) -> Array:
    """`held` gives each probe's inputs other than its state."""
    return simulator_of(analysis.model).margins(analysis.model.with_states(held, states))


def _needed_when_steady(analysis: Analysis, steps: int, generator: np.random.Generator) -> float:
    """The epsilon that is just enough to rule out every reference that the noise could push over a limit."""
    references = analysis.steady_set(0.0).references
    spread_evenly = np.linspace(0, len(references) - 1, _PROBES).astype(int)
    held = analysis.model.points(reference=references[spread_evenly])
    states = analysis.steady.solve(held)
    steady_margins = _margins(analysis, held, states)

    scatter = _scatter(analysis, steps, generator, held, states, steady_margins)
    has_steady_margin = (steady_margins + scatter.bias >= _DEVIATIONS * scatter.deviation).all(axis=1)
    # The largest epsilon at which each reference is still admissible.
    shares = (steady_margins / analysis.nominal_margins).min(axis=1)
    return float(np.nanmax(shares[~has_steady_margin], initial=0.0)) + 1e-9  # strictly above, to rule it out


def _needed_at_rest(analysis: Analysis, steps: int, generator: np.random.Generator) -> float:
    """The same for a plant that integrates, which may rest anywhere."""
    held = analysis.model.points(state=np.tile(analysis.nominal_state, (_PROBES, 1)))
    states = held[:, analysis.model.layout.columns.state]
    scatter = _scatter(analysis, steps, generator, held, states, _margins(analysis, held, states))
    # It wanders, so the probes differ among themselves more than each does in time.
    deviation = np.sqrt((scatter.deviation**2).mean(axis=0) + scatter.bias.var(axis=0))
    return float(((_DEVIATIONS * deviation - scatter.bias.mean(axis=0)) / analysis.nominal_margins).max())


def _rounded(needed: float) -> float:
    """An epsilon within its bounds."""
    if needed > _MOST_EPSILON:
        warnings.warn(
            "The noise can break a limit even near the nominal point, so no epsilon leaves room "
            "for it and the governor will often find no admissible reference. Widen the limits, "
            "or make the controller reject the disturbance better.",
            GovernorWarning,
            stacklevel=4,
        )
    epsilon = min(max(needed, _LEAST_EPSILON), _MOST_EPSILON)
    return math.ceil(100 * epsilon) / 100  # up to a whole per cent


def _scatter(
    analysis: Analysis, steps: int, generator: np.random.Generator, held: Array, states: Array, steady_margins: Array
) -> _Scatter:
    """Hold each reference under noise, starting from its steady state. A backup controller acts meanwhile."""
    model = analysis.plan.closed_loop
    sums = np.zeros(steady_margins.shape)
    squares = np.zeros(steady_margins.shape)
    for _ in range(steps):
        states = simulator_of(model).step(model.with_states(held, states)) + model.disturbance.draw(generator, _PROBES)
        # The error counts twice: it moves the estimate, and the governor then allows for it again.
        error = 2 * model.state_error.draw(generator, _PROBES)
        change = _margins(analysis, held, states + error) - steady_margins
        sums += change
        squares += change**2
    bias = sums / steps
    variance = np.maximum(squares / steps - bias**2, 0)  # rounding can make it negative
    return _Scatter(bias, np.sqrt(variance))


def _horizon(analysis: Analysis, steps: int, generator: np.random.Generator, epsilon: float) -> int:
    """Twice the latest time at which a transient came closest to a limit."""
    held = probe_steps(analysis.admissible, _PROBES)
    states = held[:, analysis.model.layout.columns.state]
    latest_dip = 0
    for _ in range(_ROUNDS):
        transients = _follow(analysis, steps, generator, held, states, epsilon)
        latest_dip = max(latest_dip, transients.latest_dip)
        states = transients.turning_states
        # Each reference goes part of the way to another's. The square favours small changes.
        share = generator.uniform(size=(_PROBES, 1)) ** 2
        held = held + share * (generator.permutation(held) - held)

    # A quarter of the settling time is about one time constant.
    build_up = min(max(analysis.steady.nominal.settling_steps / 4, _LEAST_BUILD_UP), _MOST_BUILD_UP)
    horizon = max(2 * latest_dip, build_up)
    return min(_HORIZON_MULTIPLE * math.ceil(horizon / _HORIZON_MULTIPLE), MAX_HORIZON)


def _follow(
    analysis: Analysis, steps: int, generator: np.random.Generator, held: Array, states: Array, epsilon: float
) -> _Transients:
    """Follow each probe without noise, for as long as it keeps within the limits."""
    model = analysis.model
    steady = analysis.steady
    # A dip matters only if it is deep enough to use up half of the tightening.
    lowest = _margins(analysis, held, steady.solve(held)) - 0.5 * epsilon * analysis.nominal_margins
    # Even on a log scale, and short of the last steps, by which all is at rest.
    turning_steps = np.rint(steps ** generator.uniform(0, 0.8, _PROBES))
    turning_states = states
    within = np.ones(_PROBES, bool)
    latest_dip = 0
    for step in range(steps):
        margins = _margins(analysis, held, states)
        if (within[:, None] & (margins < lowest)).any():
            latest_dip = step
        lowest = np.fmin(lowest, margins)
        within &= (margins >= 0).all(axis=1)
        turning = within & (step == turning_steps)
        turning_states = np.where(turning[:, None], states, turning_states)
        states = simulator_of(model).step(model.with_states(held, states))
    return _Transients(latest_dip, turning_states)
