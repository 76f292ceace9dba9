"""Look for a reference that passes a given horizon, and breaks a limit after it."""

from __future__ import annotations

import json
from typing import NamedTuple

import numpy as np

from ..analysis.probes import at_parameter_corners, on_the_way, probe_steps
from ..analysis.simulator import simulate, simulator_of
from ..checks import Array
from ..codegen import cache
from .base import Analysis

_PROBES = 32
_ROUNDS = 4  # from rest first, and then from the middle of the last transient
_HALVINGS = 10
_MAX_SIMULATED_HORIZONS = 24  # beyond this, take the settling time from the poles: simulating to the end is slow
_DEEP = 0.02  # of a nominal margin. The reserve and the next decisions make up for a shallower miss.


class LateViolation(NamedTuple):
    step: int
    constraint: int
    enough: int  # a horizon that outlasts the transients


def latest_violation(analysis: Analysis, horizon: int) -> LateViolation | None:
    """The latest that a reference was seen to break a limit, having passed `horizon` steps."""
    key = repr(("horizon", analysis.model.fingerprint, horizon))
    found = json.loads(cache.fetch(key, lambda: json.dumps(_search(analysis, horizon)).encode()))
    return None if found is None else LateViolation(*found)


def _shares(analysis: Analysis, points: Array, steps: int) -> Array:
    """The noise-free margins at steps 0 to `steps`, as shares of the nominal ones."""
    margins = np.array([sample.margins for sample in simulate(analysis.model, points, steps)])
    return np.nan_to_num(margins / analysis.nominal_margins, nan=-1.0)


def _steps_to_follow(analysis: Analysis, horizon: int) -> int:
    """Where the poles alone say far more than the horizon, that saves simulating the transients to their end."""
    by_poles = analysis.steady.nominal.settling_steps
    return by_poles if by_poles > _MAX_SIMULATED_HORIZONS * horizon else analysis.slowest_steps


def _search(analysis: Analysis, horizon: int) -> LateViolation | None:
    """Drive the plant as a governor with this horizon would, and follow each of its moves to the end."""
    model = analysis.model
    steps = _steps_to_follow(analysis, horizon)
    if horizon >= steps:
        return None
    if not analysis.plan.holds:
        return _search_while_stopping(analysis, horizon, steps)
    columns = model.layout.columns
    generator = np.random.default_rng(0)
    admissible = analysis.admissible.references
    parameters = np.resize(analysis.admissible.parameters, (_PROBES, len(model.parameters)))
    points = model.points(reference=generator.choice(admissible, _PROBES), parameters=parameters)
    points = model.with_states(points, analysis.steady.solve(points))
    targets = generator.choice(admissible, _PROBES)
    targets[::2] = admissible[generator.choice([0, -1], len(targets[::2]))]  # half of them go for the very ends

    latest = None
    for _ in range(_ROUNDS):
        points = _farthest_passing(analysis, points, model.with_references(points, targets), horizon)
        margins = _shares(analysis, points, steps)
        passes = (margins[: horizon + 1] >= 0).all(axis=(0, 2))
        is_deep = margins.min(axis=(0, 2)) < -_DEEP
        is_deep &= analysis.admissible.contains(points[:, columns.reference])
        for probe in np.flatnonzero(passes & is_deep):
            step, constraint = np.argwhere(margins[:, probe] < -_DEEP)[0].tolist()
            if latest is None or step > latest.step:
                latest = LateViolation(step, constraint, steps)
        points = model.with_states(points, simulator_of(model).step(points, max(horizon // 2, 1)))
    return latest


def _search_while_stopping(analysis: Analysis, horizon: int, steps: int) -> LateViolation | None:
    """For a plant that integrates: it is driven toward its limits, and then gets the reference at which it rests."""
    model = analysis.model
    admissible = analysis.admissible
    reached = on_the_way(model, at_parameter_corners(admissible, probe_steps(admissible)))
    passes = np.ones(len(reached), bool)
    latest = None
    for step, sample in enumerate(simulate(analysis.plan.closed_loop, analysis.plan.applied(reached), steps)):
        shares = sample.margins / analysis.nominal_margins
        if step <= horizon:
            passes &= (shares >= (model.epsilon if step == horizon else 0.0)).all(axis=1)
        elif (is_deep := passes[:, None] & (shares < -_DEEP)).any():
            latest = LateViolation(step, int(is_deep.any(axis=0).argmax()), steps)
            passes &= ~is_deep.any(axis=1)
    return latest


def _farthest_passing(analysis: Analysis, start: Array, target: Array, horizon: int) -> Array:
    low = np.zeros((_PROBES, 1))
    high = np.ones((_PROBES, 1))
    share = high
    for _ in range(_HALVINGS):
        margins = _shares(analysis, start + share * (target - start), horizon)
        passes = margins.min(axis=(0, 2))[:, None] >= 0
        low = np.where(passes, share, low)
        high = np.where(passes, high, share)
        share = (low + high) / 2
    return start + low * (target - start)
