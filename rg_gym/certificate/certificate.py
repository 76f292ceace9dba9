"""`Certificate`: what a reference must pass.

`Certificate.accepts` is the whole test of a move. docs/guarantees.md says what each of its lines assumes and proves.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..analysis.steady.admissible import SteadySet
from ..checks import Array
from ..model.plans import Plan
from .base import Request
from .cases import Cases
from .prediction import Predicted, predict_cases
from .terminal import TerminalSet
from .tightening import Scope, Term, Tightening

# A hold may lack this much room in the steady-state check, so that the solver's rounding cannot fail tomorrow
# what it passed today.
HOLD_SLACK = 1e-7


class Situation(NamedTuple):
    """What one decision starts from."""

    state: Array  # as estimated
    measured: Array
    fallback: Array  # the reference of the last decision's plan, one step on


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate:
    """Plain data, from which the searches and the kernels are made.

    Attributes:
        plan: What follows a candidate.
        request: The settings that it was made for.
        cases: The fixed predictions.
        tightening: What each of them must keep of each margin, at each step to the horizon.
        steady: The references whose steady states keep the `steady_tightening`, which has a single step.
        terminal: What the predictions must end in. None without a reserve.
        allowance: What the scenarios must keep for the model's own error, if it has one.
    """

    plan: Plan
    request: Request
    nominal_margins: Array
    cases: Cases
    tightening: Tightening
    steady: SteadySet
    steady_tightening: Tightening
    terminal: TerminalSet | None
    allowance: Array | None

    def accepts(self, now: Situation, references: Array, steps: int) -> Array:
        """Whether each reference passes as a move. With fewer `steps` than the horizon, a pass is no certificate."""
        predicted = self.predict(now, np.vstack([now.fallback, references]), steps)
        needed = self.needed(references, of_fallback=predicted.margins[0])
        passes = self.is_admissible(now, references)
        passes &= (predicted.margins[1:] >= needed).all(axis=(1, 2, 3))
        if steps == self.request.horizon:
            passes[passes] = self.settles(predicted.ends[1:][passes])
        return passes

    def predict(self, now: Situation, references: Array, steps: int) -> Predicted:
        """Each reference for one step and then the plan, in every case."""
        return predict_cases(self.plan, self.cases, now.state, now.measured, references, steps)

    def needed(self, references: Array, of_fallback: Array) -> Array:
        """The tightening of each reference. Where the fallback itself is short of it, a move need only be no worse."""
        tightening = self.tightening.of(references, self.cases.is_pushed)[:, :, : of_fallback.shape[1]]
        return np.fmin(tightening, np.maximum(of_fallback, 0.0))

    def is_admissible(self, now: Situation, references: Array) -> Array:
        """The steady-state check."""
        slack = np.where((references == now.fallback).all(axis=1), HOLD_SLACK, 0.0)
        return self.steady.contains(references, now.measured, slack)

    def settles(self, ends: Array) -> Array:
        """Whether each reference's `Predicted.ends` lie in the terminal set."""
        if self.terminal is None or not len(ends):
            return np.ones(len(ends), bool)
        return self.terminal.contains(ends)

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Each term that counts, after what must keep it, in words."""
        for term in self.tightening.terms:
            is_for_all = term.scope is Scope.ALL or not self.cases.n_pushed
            yield "predictions" if is_for_all else f"{term.scope.name.lower()} cases", term
        if self.plan.holds:
            yield from (("steady states", term) for term in self.steady_tightening.terms)

    @property
    def checks_fallback(self) -> bool:
        """Whether the fallback must be accepted as a move is, as well as pass the scenarios.

        A hold needs no reserve. But a loop that saturates must back off while it still can, which recovery does.
        Pushes that fade start afresh at each decision, so a hold would often fail those for no good reason.
        """
        if self.request.is_worst and self.cases.n_pushed:
            return True
        return self.request.has_reserve and self.plan.has_feedback

    @property
    def guards_fallback(self) -> bool:
        """Whether recovery first tries what is no worse than the fallback wherever that keeps the limits.

        The fallback may fail in a case that is not the true one, such as another corner of the parameters, or at a
        late step that later decisions can still mend. Curing that must not cost a limit that it keeps. One that breaks
        every limit in every case has nothing to guard.
        """
        return self.request.has_reserve

    @property
    def certifies_fallback(self) -> bool:
        """Whether a decision is feasible if the backup's action passes the scenarios alone, as it is with a hold.

        Recovery still chooses the action then, since it may find one that wins the reserve back sooner.
        """
        return self.plan.has_feedback and self.request.has_reserve and self.plan.model.actions is None
