"""Warnings about settings under which a governor cannot keep the promise that users expect of it."""

from __future__ import annotations

import warnings

import numpy as np

from ..analysis.lasting import lasting_needs, obstacle
from ..analysis.newton import nearest_rest
from .horizon import latest_violation
from .rules import Rules


def warn_of_doubts(rules: Rules) -> None:
    for doubt in (_short_horizon, _unproven_worst, _no_room_to_move, _restless_integrator):
        if message := doubt(rules):
            warnings.warn(message, stacklevel=3)


def _short_horizon(rules: Rules) -> str | None:
    analysis = rules.analysis
    horizon = rules.settings.horizon
    if rules.model.given_horizon is None and horizon >= analysis.horizon:
        return None
    late = latest_violation(analysis, horizon)
    if late is None:
        return None
    return (
        f"horizon={horizon} ends before this plant's transients do: a reference that passes it breaks the limit "
        f"of {rules.model.sides[late.side].name!r} at step {late.step}, so the governor can certify references "
        f"that are not safe. Give a horizon of about {late.enough}, or leave it out to have it chosen."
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
    margins = model.margins(model.points(state=steady.states[: len(references)], reference=references))
    largest = rules.reserve.table.max(axis=1)[rules.reserve.grid.nearest(references)]
    room = (margins - largest) / rules.analysis.nominal_margins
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
