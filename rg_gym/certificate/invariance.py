"""What a linear plant needs, so that a reference that was accepted once can be held for ever.

These are the conditions of the theorem in docs/guarantees.md. Each rests on the bounds of `tails.py`.
"""

from __future__ import annotations

from typing import NamedTuple

from ..analysis.linearise import is_linear, slopes_at
from ..analysis.tails import bound_tails
from ..checks import Array
from ..model.model import MAX_HORIZON
from .base import Analysis, Request, once_for_each
from .noise import WORST
from .reserve import reserve_from
from .responses import Linearised
from .tightening import Basis, Term

_SMALL_TAIL = 0.01  # of a nominal margin: a transient this small is paid for by the steady margin
_STATE_ERROR_COUNTS = 3  # times, in the reserve


class InvarianceBounds(NamedTuple):
    """Both are shares of the nominal margins."""

    noise: Array  # the most that all past noise and state errors can take from each margin
    tails: Array  # for each step, the most that past references can still take from then on

    @property
    def horizon(self) -> int:
        """The shortest that outlasts the transients."""
        return max(int((self.tails > _SMALL_TAIL).any(axis=1).sum()), 1)

    def terms(self, horizon: int, nominal_margins: Array) -> list[Term]:
        """What a steady state must keep, to cover all that lies beyond the horizon."""
        left = self.tails[min(max(horizon, self.horizon), len(self.tails) - 1)]
        return [
            Term("noise and state error", self.noise * nominal_margins, Basis.PROVEN),
            Term("late transient", left * nominal_margins, Basis.PROVEN),
        ]


@once_for_each
def invariance_bounds(analysis: Analysis) -> InvarianceBounds | str:
    """The bounds, or else why the theorem does not cover this plant."""
    model = analysis.model
    if model.parameters or model.measured:
        return "it has uncertain parameters or measured signals"
    if not analysis.plan.holds:
        return f"it {analysis.plan.described}"
    if model.between_samples:
        return "its limits also count between the samples"
    if not is_linear(model):
        return "it is not linear"
    if model.is_integrated:
        return "its step is not exact, as it is with Plant.linear, or with dynamics= and no substeps= or parameters="
    if not (model.disturbance.bounded and model.state_error.bounded):
        return "Gaussian noise has no bound"

    (slopes,) = slopes_at(model, model.points(state=analysis.nominal_state[None]))
    # Any past reference differs from the present one by at most the width of the range.
    tails = bound_tails(model, slopes, model.high - model.low, analysis.nominal_margins)
    if tails is None or (tails.reference[MAX_HORIZON:] > _SMALL_TAIL).any():
        return "its transients outlast the longest horizon"
    responses = Linearised(slopes, slopes, len(model.constraints)).responses(model, len(tails.noise))
    summed = reserve_from(model, responses, Request(WORST, len(tails.noise), 0)).sum(axis=0).max(axis=0)
    return InvarianceBounds(summed / analysis.nominal_margins + _STATE_ERROR_COUNTS * tails.noise[-1], tails.reference)
