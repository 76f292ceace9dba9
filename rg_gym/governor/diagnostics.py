"""Warnings about settings under which a governor cannot keep the promise that users expect of it."""

from __future__ import annotations

import json
import warnings
from typing import NamedTuple

import numpy as np

from ..analysis.analysis import Analysis
from ..analysis.backup import creeps
from ..analysis.invariance import invariance_bounds
from ..analysis.sensitivity import limited_states
from ..analysis.simulator import simulate, simulator_of
from ..analysis.steady.equilibrium import nearest_rest
from ..analysis.steady.stability import exact_factors, poles
from ..analysis.transients import at_parameter_corners, on_the_way, probe_steps
from ..analysis.tube import BEARABLE, Tube, taken_at_rest
from ..checks import Array, GovernorWarning
from ..codegen import cache
from ..model.model import MAX_HORIZON
from ..model.plans import Stop
from ..tracing.program import linearise
from .problem import Problem

_NOTABLE_PEAK = 0.015  # of a nominal margin

_PROBES = 32
_ROUNDS = 4  # from rest first, and then from the middle of the last transient
_HALVINGS = 10
_MAX_SIMULATED_HORIZONS = 24  # beyond this, take the settling time from the poles: simulating to the end is slow
_DEEP = 0.02  # of a nominal margin. The reserve and the next decisions make up for a shallower miss.


def warn_about_settings(problem: Problem) -> None:
    """Give each warning that applies. Each function below returns its message, or None."""
    for diagnose in (
        _short_horizon,
        _missed_peak,
        _slow_leak,
        _unproven_worst,
        _no_room_to_move,
        _overpowered_loop,
        _restless_integrator,
        _idle_integrator,
        _creeping_backup,
    ):
        if message := diagnose(problem):
            warnings.warn(message, GovernorWarning, stacklevel=3)


def _short_horizon(problem: Problem) -> str | None:
    """Whether a reference can pass the horizon and break a limit later."""
    analysis = problem.analysis
    horizon = problem.settings.horizon
    if problem.model.given_horizon is None and horizon >= analysis.slowest_steps:
        return None
    late = latest_violation(analysis, horizon)
    if late is None:
        return None
    return (
        f"horizon={horizon} ends before this plant's transients do: a reference that passes it breaks the limit "
        f"of {problem.model.constraints[late.constraint].name!r} at step {late.step}, so the governor can "
        f"certify references that are not safe. Give a horizon of about {late.enough}, or leave it out to have it "
        "chosen."
    )


def _missed_peak(problem: Problem) -> str | None:
    missed = problem.analysis.missed_peaks
    if missed.max() <= _NOTABLE_PEAK:
        return None
    name = problem.model.constraints[missed.argmax()].name
    return (
        f"The limits are only checked every dt={problem.model.dt:g}, and {name!r} "
        f"can peak between two samples, by {missed.max():.0%} of its nominal margin more than they show. Give the "
        "plant between_samples=True to keep the limits within each step too, or a shorter dt."
    )


def _slow_leak(problem: Problem) -> str | None:
    """Whether the plant all but integrates, like a battery with its self-discharge."""
    analysis = problem.analysis
    model = problem.model
    if not analysis.plan.holds or analysis.steady.nominal.settling_steps < MAX_HORIZON:
        return None
    slowest = exact_factors(model, poles(model, model.points(state=analysis.nominal_state[None]))).max()
    if not 1 - 1 / MAX_HORIZON < slowest < 1:
        return None
    return (
        f"This plant's slowest mode has a time constant of {1 / (1 - slowest):.2g} steps, more than any horizon. "
        "It still counts as stable, so the governor only applies references that could be held for ever. If that "
        "mode is a slow leak from a level or a charge, leave the leak out, so that the plant integrates. Otherwise "
        "give a longer dt."
    )


def _unproven_worst(problem: Problem) -> str | None:
    """Whether the user asks for the theorem where its conditions do not hold."""
    if problem.settings.reserve != "worst":
        return None
    bounds = invariance_bounds(problem.analysis)
    if isinstance(bounds, str):
        return (
            f'reserve="worst" proves nothing for this plant, because {bounds}. The reserve is then an estimate, '
            "and the scenarios remain the certificate. Check the result with rg_gym.stress."
        )
    needed = bounds.horizon
    if problem.settings.horizon < needed:
        return (
            f'reserve="worst" only keeps the limits for ever if the horizon outlasts the transients, and '
            f"horizon={problem.settings.horizon} does not. Give a horizon of at least {needed}, or leave it out."
        )
    return None


def _no_room_to_move(problem: Problem) -> str | None:
    """Whether no steady state keeps the reserve. Then a move only passes when it is no worse than the hold."""
    model = problem.model
    steady = problem.steady
    if not problem.settings.reserve:
        return None
    references = steady.references if problem.analysis.plan.holds else model.nominal_reference[None]
    largest = problem.reserve.table.max(axis=1)[problem.reserve.grid.nearest(references)]

    def spare_in(states: Array) -> Array:
        margins = model.margins(model.points(state=states, reference=references))
        return (margins - largest) / problem.analysis.nominal_margins

    spare = spare_in(steady.states[: len(references)])
    if not problem.analysis.plan.holds and (spare < 0).any():  # it may rest anywhere on its way, too
        spare = spare_in(on_the_way(model, probe_steps(steady))[:, model.layout.columns.state])
    if (spare >= 0).all(axis=1).any():
        return None
    constraint = model.constraints[spare[spare.min(axis=1).argmax()].argmin()]
    return (
        f"With reserve={problem.settings.reserve!r} the noise takes the whole margin of {constraint.name!r} at "
        "every steady state, so the reference will hardly move, and the noise alone may break that limit. Lower "
        "reserve, widen the limit, or make the controller reject the disturbance better."
    )


def _overpowered_loop(problem: Problem) -> str | None:
    """Whether the noise saturates the loop even at rest, where the linearisation says that it is damped."""
    reserve = problem.reserve
    if not reserve.variants.n_pushed or _no_room_to_move(problem):
        return None
    taken = taken_at_rest(problem.analysis, Tube(reserve.variants.only_pushed(), reserve.gains))
    if taken.max() <= BEARABLE:
        return None
    name = problem.model.constraints[int(taken.argmax())].name
    share = f"{taken.max():.0%}" if taken.max() < 1 else "all"
    return (
        f"The noise can overpower this plant's controller. Even at the nominal point, noise that pushes one way as far "
        f"as reserve={problem.settings.reserve!r} allows for takes {share} of the margin of {name!r}. So the reference "
        "will hardly move, and the noise alone may break that limit. Check the size of the disturbance, which is "
        "added at each step, or give the controller more authority."
    )


def _restless_integrator(problem: Problem) -> str | None:
    """Whether an error in a parameter, or a measured signal, keeps it moving under its nominal reference."""
    analysis = problem.analysis
    model = problem.model
    if not isinstance(analysis.plan, Stop) or not (model.parameters or model.measured):
        return None
    low, high = model.measured_range
    points = model.points(
        state=analysis.nominal_state,
        parameters=analysis.variants.parameters,
        measured=np.array([low, high])[:, None],
    ).reshape(-1, model.layout.size)
    if np.isfinite(nearest_rest(model, points)).all():
        return None
    return (
        "This plant integrates, and does not rest at nominal_reference for every value of its uncertain or measured "
        "parameters. So the governor has no reference that is safe for ever, and can only look one horizon ahead. "
        "Feed the measured load forward in the equations, or close a loop around the state that integrates."
    )


def _creeping_backup(problem: Problem) -> str | None:
    if not creeps(problem.analysis.plan, problem.analysis.admissible.parameters):
        return None
    return (
        "The backup does not bring this plant to rest for every value of its uncertain or measured parameters. So "
        "the governor has no plan that is safe for ever, and can only look one horizon ahead. Make the backup counter "
        "each measured load, which it finds in p, and pull toward a position as well as brake. If it does, the "
        "actions are too weak for some of those values."
    )


def _idle_integrator(problem: Problem) -> str | None:
    """Whether the states that the limits depend on are stable by themselves, as a speed is beside its odometer."""
    analysis = problem.analysis
    model = problem.model
    if not isinstance(analysis.plan, Stop):
        return None
    read = limited_states(model)
    if len(read) in (0, model.n_states):
        return None
    point = model.points(state=analysis.nominal_state[None])
    jacobian = linearise(model.law, point, model.layout.columns.state).jacobians[0][np.ix_(read, read)]
    if not np.isfinite(jacobian).all() or exact_factors(model, np.linalg.eigvals(jacobian)).max() >= 1 - 1e-6:
        return None
    idle = ", ".join(f"x[{index}]" for index in range(model.n_states) if index not in read)
    return (
        f"This plant integrates, but only in states that no limit depends on ({idle}). The governor still keeps "
        "a sudden return to nominal_reference safe at every step, which can hold the reference back. Leave those "
        "states out of the model."
    )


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
