"""Warnings about settings under which a governor cannot keep the promise that users expect of it."""

from __future__ import annotations

import warnings

import numpy as np

from ..analysis.probes import on_the_way, probe_steps
from ..checks import Array, GovernorWarning
from ..model.model import Model
from .base import Analysis
from .cases import Cases
from .cause import describe_case
from .certificate import Certificate
from .invariance import invariance_bounds
from .pushes import BEARABLE, taken_at_rest
from .short_horizon import latest_violation
from .tightening import Term
from .worst_cases import shares_along

_NOTABLE_PEAK = 0.015  # of a nominal margin
_MOST_OF_A_MARGIN = 0.8
_RESTS = 64  # steady states at which the cases are tried


def warn_about(analysis: Analysis, certificate: Certificate) -> None:
    """Give each warning that applies. Each function below returns its message, or None."""
    diagnoses = (
        _short_horizon,
        _missed_peak,
        _unproven_worst,
        _no_room_to_move,
        _overpowered_loop,
        _log_builds_up,
        _signal_outruns_plan,
    )
    messages = [diagnose(analysis, certificate) for diagnose in diagnoses]
    for message in filter(None, [*messages, *analysis.doubts(certificate.steady)]):
        warnings.warn(message, GovernorWarning, stacklevel=3)


def _short_horizon(analysis: Analysis, certificate: Certificate) -> str | None:
    """Whether a reference can pass the horizon and break a limit later."""
    horizon = certificate.request.horizon
    if analysis.model.given_horizon is None and horizon >= analysis.slowest_steps:
        return None
    late = latest_violation(analysis, horizon)
    if late is None:
        return None
    return (
        f"horizon={horizon} ends before this plant's transients do: a reference that passes it breaks the limit "
        f"of {analysis.model.constraints[late.constraint].name!r} at step {late.step}, so the governor can "
        f"certify references that are not safe. Give a horizon of about {late.enough}, or leave it out to have it "
        "chosen."
    )


def _missed_peak(analysis: Analysis, certificate: Certificate) -> str | None:
    missed = analysis.missed_peaks
    if missed.max() <= _NOTABLE_PEAK:
        return None
    name = analysis.model.constraints[missed.argmax()].name
    return (
        f"The limits are only checked every dt={analysis.model.dt:g}, and {name!r} "
        f"can peak between two samples, by {missed.max():.0%} of its nominal margin more than they show. Give the "
        "plant between_samples=True to keep the limits within each step too, or a shorter dt."
    )


def _unproven_worst(analysis: Analysis, certificate: Certificate) -> str | None:
    """Whether the user asks for the theorem where its conditions do not hold."""
    if not certificate.request.is_worst:
        return None
    bounds = invariance_bounds(analysis)
    if isinstance(bounds, str):
        return (
            f'reserve="worst" proves nothing for this plant, because {bounds}. The reserve is then an estimate, '
            "and the scenarios remain the certificate. Check the result with rg_gym.stress."
        )
    needed = bounds.horizon
    if certificate.request.horizon < needed:
        return (
            f'reserve="worst" only keeps the limits for ever if the horizon outlasts the transients, and '
            f"horizon={certificate.request.horizon} does not. Give a horizon of at least {needed}, or leave it out."
        )
    return None


def _no_room_to_move(analysis: Analysis, certificate: Certificate) -> str | None:
    """Whether no steady state keeps the reserve. Then a move only passes when it is no worse than the hold."""
    model = analysis.model
    steady = certificate.steady
    if not certificate.request.has_reserve:
        return None
    references = steady.references if analysis.plan.holds else model.nominal_reference[None]
    largest = certificate.tightening.table.max(axis=1)[certificate.tightening.grid.nearest(references)]

    def spare_in(states: Array) -> Array:
        margins = model.margins(model.points(state=states, reference=references))
        return (margins - largest) / analysis.nominal_margins

    spare = spare_in(steady.states[: len(references)])
    if not analysis.plan.holds and (spare < 0).any():  # it may rest anywhere on its way, too
        spare = spare_in(on_the_way(model, probe_steps(steady))[:, model.layout.columns.state])
    if (spare >= 0).all(axis=1).any():
        return None
    best = spare.min(axis=1).argmax()
    constraint = spare[best].argmin()
    terms = certificate.tightening.terms_of(references[min(best, len(references) - 1)], is_pushed=False)
    term = max(terms, key=lambda term: term.table[:, constraint].max())
    share = term.table[:, constraint].max() / analysis.nominal_margins[constraint]
    whole = largest[min(best, len(references) - 1), constraint] / analysis.nominal_margins[constraint]
    subject, cure = _subject_and_cure(model, term)
    return (
        f"With {certificate.request.setting} {subject} takes the whole margin of "
        f"{model.constraints[constraint].name!r} at every steady state: the term {term.name!r} is {share:.0%} of the "
        f"nominal margin, and all terms are {whole:.0%}. So the reference will hardly move, and that limit may break "
        f"whatever it does. {cure}"
    )


def _subject_and_cure(model: Model, term: Term) -> tuple[str, str]:
    """What a term stands for, and what the user can do about it."""
    signals = ", ".join(repr(signal.name) for signal in model.measured if signal.rate)
    for_noise = "Lower reserve, widen the limit, or make the controller reject the disturbance better."
    if model.disturbance.is_correlated:
        for_noise = f"The recorded log is correlated in time, so its effect on the plant builds up. {for_noise}"
    known = {
        "noise": ("the noise", for_noise),
        "curved margin": ("the noise, which this limit feels more than the plant at rest does,", for_noise),
        "state error": ("the state error", "Estimate the state better and lower state_error, or widen the limit."),
        "drift": (f"the drift of the measured {signals}", "Lower its rate or its range, or widen the limit."),
        "discrete actions": ("switching between the actions", "Give actions that lie closer together."),
        "integration": ("the error of the integration", "Raise substeps."),
        "rounding": ("rounding", 'Give precision="float64".'),
        "model error": ("model_error", "Improve the model, for which ModelError.plot shows where it errs."),
        "epsilon": ("epsilon", "Lower it."),
    }
    return known[term.name]


def _overpowered_loop(analysis: Analysis, certificate: Certificate) -> str | None:
    """Whether the noise saturates the loop even at rest, where the linearisation says that it is damped."""
    cases = certificate.cases
    if not cases.n_pushed or _no_room_to_move(analysis, certificate):
        return None
    pushed = cases.chosen(cases.is_pushed)
    taken = taken_at_rest(analysis, pushed)
    if taken.max() <= BEARABLE:
        return None
    constraint = int(taken.argmax())
    name = analysis.model.constraints[constraint].name
    share = f"{taken.max():.0%}" if taken.max() < 1 else "all"
    by_error = taken_at_rest(analysis, pushed._replace(push=np.zeros_like(pushed.push)))[constraint]
    if by_error >= taken.max() / 2:
        return (
            f"The state error can overpower this plant's controller. Even at the nominal point, an error that stays at "
            f"its bound takes {min(by_error, 1):.0%} of the margin of {name!r}, so the reference will hardly move. "
            "Estimate the state better and lower state_error, or widen the limit."
        )
    correlated = ", and whose log is correlated in time" if analysis.model.disturbance.is_correlated else ""
    return (
        f"The noise can overpower this plant's controller. Even at the nominal point, noise that pushes one way as far "
        f"as {certificate.request.setting} allows for takes {share} of the margin of {name!r}. So the reference "
        "will hardly move, and the noise alone may break that limit. Check the size of the disturbance, which is "
        f"added at each step{correlated}, or give the controller more authority."
    )


def _log_builds_up(analysis: Analysis, certificate: Certificate) -> str | None:
    """Whether a log leaves little room for its order alone, which its size gives no hint of."""
    noise = [term for term in certificate.tightening.terms if term.name == "noise"]
    if not (noise and analysis.model.disturbance.is_correlated) or _no_room_to_move(analysis, certificate):
        return None
    shares = noise[0].table.max(axis=1).min(axis=0) / analysis.nominal_margins
    if shares.max() <= _MOST_OF_A_MARGIN:
        return None
    return (
        f"The recorded log is correlated in time, so its effect on the plant builds up: the term 'noise' is "
        f"{shares.max():.0%} of the nominal margin of {analysis.model.constraints[shares.argmax()].name!r}, and the "
        "reference will hardly move. Lower reserve, widen the limit, or damp the plant at the log's frequencies."
    )


def _signal_outruns_plan(analysis: Analysis, certificate: Certificate) -> str | None:
    """Whether a drift takes the plant beyond the tightening even from rest: alone, or else together with a push."""
    model = analysis.model
    cases = certificate.cases
    if not cases.drift.any() or not certificate.request.has_reserve or _no_room_to_move(analysis, certificate):
        return None
    for is_pushed in (False, True):
        drifting = cases.chosen(np.flatnonzero(cases.drift.any(axis=1) & (cases.is_pushed == is_pushed)))
        if drifting.size and (spare := _spare_from_rest(analysis, certificate, drifting)).min() < 0:
            case, constraint = np.unravel_index(spare.argmin(), spare.shape)
            return (
                f"A measured signal can use up the margin of {model.constraints[constraint].name!r} that the "
                "tightening leaves, even from rest and under the best reference "
                f"(case: {describe_case(model, drifting, int(case))}). So the reference will hardly move, and that "
                "limit may break. Lower the rate or the range in its Measured, or widen the limit."
            )
    return None


@np.errstate(all="ignore")
def _spare_from_rest(analysis: Analysis, certificate: Certificate, cases: Cases) -> Array:
    """What each case keeps of each nominal margin beyond the tightening, from the steady state that keeps most."""
    model = analysis.model
    steady = certificate.steady
    rests = model.points(state=analysis.nominal_state[None])
    if analysis.plan.holds:
        rows = np.linspace(0, len(steady.references) - 1, _RESTS).astype(int)
        rests = np.vstack([rests, model.points(state=steady.states[rows], reference=steady.references[rows])])
    every = cases.chosen(np.tile(np.arange(cases.size), len(rests)))
    shares = np.array(list(shares_along(analysis, np.repeat(rests, cases.size, axis=0), every)))
    shares = shares.reshape(len(shares), len(rests), cases.size, -1).transpose(1, 2, 0, 3)
    needed = certificate.tightening.of(rests[:, model.layout.columns.reference], cases.is_pushed)
    spare = np.nan_to_num(shares - needed / analysis.nominal_margins, nan=-np.inf).min(axis=2)
    return spare[spare.min(axis=(1, 2)).argmax()]
