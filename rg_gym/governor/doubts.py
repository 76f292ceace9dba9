"""Warnings about settings under which a governor cannot keep the promise that users expect of it."""

from __future__ import annotations

import warnings

import numpy as np

from ..analysis.delay import limited_states
from ..analysis.lasting import lasting_needs, obstacle
from ..analysis.newton import nearest_rest
from ..analysis.probes import on_the_way, probe_steps
from ..analysis.stability import exact_factors, poles
from ..checks import Array
from ..model.model import MAX_HORIZON
from ..tracing.derivatives import linearise
from .horizon import latest_violation
from .rules import Rules


def warn_of_doubts(rules: Rules) -> None:
    for doubt in (
        _short_horizon,
        _slow_leak,
        _unproven_worst,
        _no_room_to_move,
        _restless_integrator,
        _idle_integrator,
    ):
        if message := doubt(rules):
            warnings.warn(message, stacklevel=3)


def _short_horizon(rules: Rules) -> str | None:
    analysis = rules.analysis
    horizon = rules.settings.horizon
    if rules.model.given_horizon is None and horizon >= analysis.slowest_steps:
        return None
    late = latest_violation(analysis, horizon)
    if late is None:
        return None
    otherwise = ", or leave it out to have it chosen"
    if late.enough > analysis.transient_steps:
        otherwise = ", which the slowest values of its uncertain parameters need"
    return (
        f"horizon={horizon} ends before this plant's transients do: a reference that passes it breaks the limit "
        f"of {rules.model.sides[late.side].name!r} at step {late.step}, so the governor can certify references "
        f"that are not safe. Give a horizon of about {late.enough}{otherwise}."
    )


def _slow_leak(rules: Rules) -> str | None:
    """Whether the plant all but integrates, like a battery with its self-discharge."""
    analysis = rules.analysis
    model = rules.model
    if analysis.integrates or analysis.steady.nominal.settling_steps < MAX_HORIZON:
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


def _unproven_worst(rules: Rules) -> str | None:
    if rules.settings.reserve != "worst":
        return None
    if reason := obstacle(rules.analysis):
        return (
            f'reserve="worst" proves nothing for this plant, because {reason}. The reserve is then an estimate, '
            "and the scenarios remain the certificate. Check the result with rg_gym.stress."
        )
    needed = lasting_needs(rules.analysis).horizon
    if rules.settings.horizon < needed:
        return (
            f'reserve="worst" only keeps the limits for ever if the horizon outlasts the transients, and '
            f"horizon={rules.settings.horizon} does not. Give a horizon of at least {needed}, or leave it out."
        )
    return None


def _no_room_to_move(rules: Rules) -> str | None:
    """Whether no steady state keeps the reserve. Then a move only passes when it is no worse than the hold."""
    model = rules.model
    steady = rules.steady
    if not rules.settings.reserve:
        return None
    references = model.nominal_reference[None] if rules.analysis.integrates else steady.references
    largest = rules.reserve.table.max(axis=1)[rules.reserve.grid.nearest(references)]

    def room_in(states: Array) -> Array:
        margins = model.margins(model.points(state=states, reference=references))
        return (margins - largest) / rules.analysis.nominal_margins

    room = room_in(steady.states[: len(references)])
    if rules.analysis.integrates and (room < 0).any():  # it may rest anywhere on its way, too
        room = room_in(on_the_way(model, probe_steps(steady))[:, model.layout.columns.state])
    if (room >= 0).all(axis=1).any():
        return None
    side = model.sides[room[room.min(axis=1).argmax()].argmin()]
    return (
        f"With reserve={rules.settings.reserve!r} the noise takes the whole margin of {side.name!r} at every steady "
        "state, so the reference will hardly move, and the noise alone may break that limit. Lower reserve, widen "
        "the limit, or make the controller reject the disturbance better."
    )


def _restless_integrator(rules: Rules) -> str | None:
    """Whether an error in a parameter, or a measured signal, keeps it moving under its nominal reference."""
    analysis = rules.analysis
    model = rules.model
    if not analysis.integrates or not (model.parameters or model.measured):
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


def _idle_integrator(rules: Rules) -> str | None:
    """Whether the states that the limits depend on are stable by themselves, as a speed is beside its odometer."""
    analysis = rules.analysis
    model = rules.model
    if not analysis.integrates:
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
