"""Put a `Certificate` together for a plant and some settings, and find where an episode can start under it."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ..analysis.accuracy import TOO_COARSE
from ..analysis.steady.admissible import SteadySet
from ..checks import Array
from .base import Analysis, Request, once_for_each
from .cases import Cases
from .certificate import Certificate
from .invariance import InvarianceBounds, invariance_bounds
from .pushes import beyond_pushes, pushed_cases
from .reserve import reserve_beyond, tabulate_reserve
from .terminal import LEAST_ROOM, TerminalSet, end_check
from .tightening import Basis, Term, Tightening
from .worst_cases import unpushed_cases

_CLEARANCE = 0.001  # of a nominal margin: what keeps a move clear of the kernels' rounding
_NEAR_LIMIT = 0.1  # the share of the admissible references that count as nearest to each limit


def make_certificate(
    analysis: Analysis, request: Request, epsilon: float, guards: Array, model_error: Array | None = None
) -> Certificate:
    """Put the certificate together.

    Args:
        analysis: Of the plant.
        request: The reserve and the horizon.
        epsilon: The share of each nominal margin that a steady state must keep.
        guards: For each constraint, what the kernels' rounding can take.
        model_error: A row for each step to the horizon: what the model's own error can take from each margin.

    Raises:
        ValueError: No reference is admissible.
    """
    # Both the move and the later hold are rounded, and the hold must then still clear the guard.
    rounding = Term("rounding", np.maximum(_CLEARANCE * analysis.nominal_margins, 2 * guards), Basis.MEASURED)
    steady_margin = Term("epsilon", epsilon * analysis.nominal_margins, Basis.TUNED)
    cases = _cases(analysis, request)
    tightening = _for_a_move(analysis, request, rounding)
    if not analysis.plan.holds:  # no steady state was checked, so the last step stands for it
        at_the_end = np.zeros(tightening.shape[1:])
        at_the_end[-1] = steady_margin.table
        tightening = tightening.at_least(steady_margin._replace(table=at_the_end))
    at_rest = _for_steady_states(analysis, request, steady_margin, rounding)
    if model_error is not None:
        tightening = tightening.plus(Term("model error", model_error, Basis.MEASURED))
        at_rest = at_rest.plus(Term("model error", model_error[-1], Basis.MEASURED))

    steady = _steady_set(analysis, request, at_rest)
    if request.is_worst and analysis.plan.holds and isinstance(invariance_bounds(analysis), str):
        # A plant may still be creeping at the horizon's end, to a steady state that lacks the reserve.
        steady = _keeping_reserve(analysis, steady, tightening)
        at_rest = at_rest.at_least(Term("reserve at rest", steady.floor * analysis.nominal_margins, Basis.MEASURED))
    return Certificate(
        plan=analysis.plan,
        request=request,
        nominal_margins=analysis.nominal_margins,
        cases=cases,
        tightening=tightening,
        steady=steady,
        steady_tightening=at_rest,
        terminal=_terminal(analysis, request, cases, tightening, steady_margin) if request.has_reserve else None,
        allowance=None if model_error is None else _allowance_in_scenarios(model_error, request),
    )


@once_for_each
def _cases(analysis: Analysis, request: Request) -> Cases:
    cases = unpushed_cases(analysis, request.horizon)
    if not request.has_reserve:
        return cases
    with np.errstate(all="ignore"):
        pushed = pushed_cases(analysis, request.deviations, tabulate_reserve(analysis, request).table.max(axis=0))
    return cases if pushed is None else cases.joined(pushed)


def _for_a_move(analysis: Analysis, request: Request, rounding: Term) -> Tightening:
    if not request.has_reserve:
        return Tightening.empty(analysis.model, request.horizon + 1)
    return tabulate_reserve(analysis, request).plus(
        *_own_terms(analysis, request),
        _for_integration(analysis, request.horizon),
        rounding,
    )


@once_for_each
@np.errstate(all="ignore")
def _own_terms(analysis: Analysis, request: Request) -> list[Term]:
    """Those of the plan, and of the pushed cases."""
    cases = _cases(analysis, request)
    of_pushes = [beyond_pushes(analysis, cases.chosen(cases.is_pushed), request)] if cases.n_pushed else []
    return [*analysis.own_terms(request.horizon), *of_pushes]


def _for_integration(analysis: Analysis, horizon: int) -> Term:
    """The true plant follows its equations and not their integration: once in this prediction, once in those after."""
    errors = np.minimum(analysis.step_errors, TOO_COARSE)  # of more, the user has been warned
    table = np.zeros((horizon + 1, len(errors)))
    table[1:] = 2 * errors * analysis.nominal_margins
    return Term("integration", table, Basis.MEASURED)


def _for_steady_states(analysis: Analysis, request: Request, steady_margin: Term, rounding: Term) -> Tightening:
    """Where the theorem applies, a steady state also covers all that lies beyond the horizon."""
    at_rest = Tightening.empty(analysis.model, 1)
    bounds = invariance_bounds(analysis) if request.is_worst else None
    if isinstance(bounds, InvarianceBounds):
        at_rest = at_rest.plus(*bounds.terms(request.horizon, analysis.nominal_margins), rounding)
    return at_rest.at_least(steady_margin)


def _steady_set(analysis: Analysis, request: Request, at_rest: Tightening) -> SteadySet:
    # Rounded, so that the plant's own epsilon finds the set that has been solved for already.
    floor = (at_rest.table[0, 0] / analysis.nominal_margins).round(14)
    try:
        return analysis.steady_set(floor)
    except ValueError:
        if not (request.is_worst and isinstance(invariance_bounds(analysis), InvarianceBounds)):
            raise
        raise ValueError(
            f'With reserve="worst" no reference can be held for ever: the worst noise takes {floor.max():.0%} of the '
            f"nominal margin of {analysis.model.constraints[floor.argmax()].name!r}, and no steady margin exceeds "
            "that. Give reserve a number of standard deviations, widen the limits, or make the controller reject the "
            "disturbance better."
        ) from None


def _keeping_reserve(analysis: Analysis, steady: SteadySet, reserve: Tightening) -> SteadySet:
    """Of the `steady` references, those whose margins cover the reserve that each limit needs where it is nearest."""
    model = analysis.model
    margins = model.margins(model.points(state=steady.states, reference=steady.references))
    needed = reserve.table.max(axis=1)[reserve.grid.nearest(steady.references)]
    is_near = margins <= np.quantile(margins, _NEAR_LIMIT, axis=0)
    floor = np.where(is_near, needed, 0.0).max(axis=0) / analysis.nominal_margins
    while (floor > steady.floor).any():
        try:
            return analysis.steady_set(np.maximum(floor, steady.floor))
        except ValueError:  # no steady state keeps it, which the user is warned of: keep as much as can be
            floor = 0.8 * floor
    return steady


def _terminal(
    analysis: Analysis, request: Request, cases: Cases, tightening: Tightening, steady_margin: Term
) -> TerminalSet:
    """A prediction keeps half the steady margin, or half the tightening, so that it can settle.

    A short horizon leaves noise to cover too.
    """
    kept = steady_margin.table / 2
    if analysis.plan.holds and not cases.n_pushed:  # a pushed case has its noise already
        kept = np.maximum(kept, tightening.table[:, -1].min(axis=0) / 2)
    if analysis.model.given_horizon is not None or request.horizon < analysis.horizon:
        kept = np.maximum(kept, reserve_beyond(analysis, request))
    return TerminalSet(
        check=end_check(analysis, request.horizon, cases.n_pushed > 0),
        plan=analysis.plan,
        loop=analysis.loop,
        kept=kept,
        least_room=LEAST_ROOM * analysis.nominal_margins,
        pushes=cases.gains[-1] * cases.push[: analysis.settling_cases(cases)],
    )


def _allowance_in_scenarios(allowance: Array, request: Request) -> Array:
    """The part of the allowance for model error that a hold must keep too.

    A move keeps all of it, in the reserve. The error then uses some up, as it is meant to, so demanding all of the
    hold would send the governor into recovery at every turn. Demanding none would let it react too late. The first row
    is the error of the outputs' own formulas, which is there at every step.
    """
    return np.maximum(allowance / 2, allowance[0]) if request.has_reserve else allowance


@dataclasses.dataclass(frozen=True, eq=False)
class GovernedStart:
    """Where a governed episode starts: near the demand, at a reference that can be held with the tightening."""

    analysis: Analysis
    certificate: Certificate

    @property
    def is_plain(self) -> bool:
        """Whether that is where an episode with no governor starts too."""
        return not (self.certificate.plan.holds and self.certificate.request.has_reserve)

    def __call__(self, demand: Array, measured: Array) -> Array:
        if self.is_plain:
            return self.analysis.start_reference(demand, measured)
        return self._references.nearest(demand, measured)

    @functools.cached_property
    def _references(self) -> SteadySet:
        return _keeping_reserve(self.analysis, self.certificate.steady, self.certificate.tightening)
