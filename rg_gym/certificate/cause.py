"""Why a certificate does not accept a reference: which test, constraint, case and step, and which terms."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import NO_CONSTRAINT, Model
from .cases import Cases
from .certificate import Certificate, Situation
from .tightening import Basis, Term

_NOMINAL = "nominal"


class Stage(str, enum.Enum):
    """The tests of a reference, in the order in which it meets them."""

    STEADY_STATE = "steady state"
    PREDICTION = "prediction"
    TERMINAL_SET = "terminal set"
    SCENARIOS = "scenarios"


class Cause(NamedTuple):
    """Where a reference falls short, or else where it comes nearest to that.

    Attributes:
        test: None if it passes all.
        constraint: `NO_CONSTRAINT` for a reference that is out of range or has no stable steady state.
        case: In words.
        step: Of the prediction. None for a steady state.
        margin: What the reference has there, in the output's unit.
        terms: What it must keep there. Each table is a single number.
        path: Its margins in that case, for each step to the horizon and each constraint.
    """

    test: Stage | None
    constraint: int
    case: str
    step: int | None
    margin: float
    terms: list[Term]
    path: Array


def find_cause(certificate: Certificate, now: Situation, reference: Array) -> Cause:
    """Go through `Certificate.accepts` for one reference, and stop at the first line that it fails."""
    predicted = certificate.predict(now, np.vstack([now.fallback, reference]), certificate.request.horizon)
    of_fallback, margins = predicted.margins
    if not certificate.is_admissible(now, reference[None])[0]:
        return _in_steady_state(certificate, now, reference, margins[0])
    tightest = _in_prediction(certificate, reference, margins, of_fallback)
    if tightest.test is None and not certificate.settles(predicted.ends[1:])[0]:
        return _beyond_horizon(certificate, margins, predicted.ends[1])
    return tightest


def _in_steady_state(certificate: Certificate, now: Situation, reference: Array, path: Array) -> Cause:
    model = certificate.plan.model
    steady = certificate.steady
    solved = steady.solve(reference[None], now.measured)
    constraint = solved.tightest.item()
    if constraint == NO_CONSTRAINT or (reference < model.low).any() or (reference > model.high).any():
        return Cause(Stage.STEADY_STATE, NO_CONSTRAINT, _NOMINAL, None, math.nan, [], path)
    points = model.points(
        state=solved.states[0], reference=reference, parameters=steady.parameters, measured=now.measured
    )
    margins = model.margins(points)[:, constraint]
    case = ", ".join(_of_parameters(model, steady.parameters[margins.argmin()])) or _NOMINAL
    terms = _at(certificate.steady_tightening.terms_of(reference, is_pushed=False), 0, constraint)
    return Cause(Stage.STEADY_STATE, constraint, case, None, margins.min().item(), terms, path)


def _in_prediction(certificate: Certificate, reference: Array, margins: Array, of_fallback: Array) -> Cause:
    """The constraint is the first that falls short, as in the kernels. It is described where it lacks most."""
    needed = certificate.needed(reference[None], of_fallback)[0]
    lacks = np.nan_to_num((needed - margins) / certificate.nominal_margins, nan=np.inf)
    by_row = lacks.reshape(-1, lacks.shape[-1])
    is_short = by_row.max(axis=1) > 0
    constraint = int(by_row[is_short.argmax()].argmax() if is_short.any() else by_row.max(axis=0).argmax())
    case, step = map(int, np.unravel_index(lacks[..., constraint].argmax(), lacks.shape[:2]))

    terms = _at(certificate.tightening.terms_of(reference, certificate.cases.is_pushed[case]), step, constraint)
    whole = certificate.tightening.of(reference[None], certificate.cases.is_pushed)[0, case, step, constraint]
    if waived := needed[case, step, constraint] - whole:
        terms.append(Term("waived, as the fallback lacks it", waived, Basis.PROVEN))
    test = Stage.PREDICTION if is_short.any() else None
    described = describe_case(certificate.plan.model, certificate.cases, case)
    return Cause(test, constraint, described, step, margins[case, step, constraint].item(), terms, margins[case])


def _beyond_horizon(certificate: Certificate, margins: Array, ends: Array) -> Cause:
    terminal = certificate.terminal
    assert terminal is not None
    sequel = terminal.follow(ends[: len(terminal.pushes)], terminal.pushes)
    case = int(sequel.settles.argmin())
    constraint = int((sequel.margins[case] >= sequel.floors[case]).argmin())
    return Cause(
        test=Stage.TERMINAL_SET,
        constraint=constraint,
        case=describe_case(certificate.plan.model, certificate.cases, case),
        step=certificate.request.horizon + sequel.steps[case].item(),
        margin=sequel.margins[case, constraint].item(),
        terms=[Term("kept until it settles", sequel.floors[case, constraint], Basis.TUNED)],
        path=margins[case],
    )


def _at(terms: list[Term], step: int, constraint: int) -> list[Term]:
    return [term._replace(table=term.table[step, constraint]) for term in terms if term.table[step, constraint]]


def describe_case(model: Model, cases: Cases, case: int) -> str:
    """Such as "mass = 1.2, load rising, noise (0, +)". The signs are those of each state."""
    words = _of_parameters(model, cases.parameters[case])
    for signal, drift in zip(model.measured, cases.drift[case], strict=True):
        if drift:
            words.append(f"{signal.name} {'rising' if drift > 0 else 'falling'}")
    for name, values in (("noise", cases.push[case]), ("state error", cases.state_error[case])):
        if values.any():
            signs = ", ".join("+" if value > 0 else "-" if value < 0 else "0" for value in values)
            words.append(f"{name} ({signs})")
    return ", ".join(words) or _NOMINAL


def _of_parameters(model: Model, values: Array) -> list[str]:
    pairs = zip(model.parameters, values, strict=True)
    return [f"{parameter.name} = {value:.4g}" for parameter, value in pairs if value != parameter.nominal]
