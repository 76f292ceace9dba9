"""What a linear plant needs, so that a reference that was accepted once can be held for ever."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import MAX_HORIZON
from .analysis import Analysis
from .linearity import is_linear
from .reserve import WORST, Request, reserve_at
from .responses import slopes_at, state_responses

_SETTLINGS = 6  # each shrinks the slowest mode at least tenfold, and 200 times at the usual epsilon
_LONGEST = 4 * MAX_HORIZON
_SMALL_TAIL = 0.01  # of a nominal margin: a transient this small is paid for by the steady margin


class Lasting(NamedTuple):
    """Both are shares of the nominal margins."""

    noise: Array  # the most that all past noise and state errors can take from each margin
    tails: Array  # for each step, the most that past references can still take from then on

    @property
    def horizon(self) -> int:
        """The shortest that outlasts the transients."""
        return max(int((self.tails > _SMALL_TAIL).any(axis=1).sum()), 1)

    def floor(self, horizon: int) -> Array:
        """The steady margin that covers all that lies beyond the horizon."""
        return self.noise + self.tails[min(max(horizon, self.horizon), len(self.tails) - 1)]


def obstacle(analysis: Analysis) -> str | None:
    """Why the theorem does not cover this plant, if it does not."""
    model = analysis.model
    if model.parameters or model.measured:
        return "it has uncertain parameters or measured signals"
    if not is_linear(model):
        return "it is not linear"
    if not (model.disturbance.bounded and model.state_error.bounded):
        return "Gaussian noise has no bound"
    if analysis.integrates:
        return "it integrates"
    if _SETTLINGS * analysis.steady.nominal.settling_steps > _LONGEST:
        return "its transients outlast the longest horizon"
    return None


@functools.lru_cache(maxsize=8)
def lasting_needs(analysis: Analysis) -> Lasting:
    """For a plant with no `obstacle`."""
    model = analysis.model
    steps = _SETTLINGS * analysis.steady.nominal.settling_steps
    (slopes,) = slopes_at(model, model.points(state=analysis.nominal_state[None]))
    noise = reserve_at(model, slopes, Request(WORST, steps, 0)).max(axis=0)
    by_reference = state_responses(model, slopes, steps) @ slopes.step[:, model.layout.columns.reference]
    # Any past reference differs from the present one by at most the width of the range.
    harms = np.abs(by_reference) @ (model.high - model.low)
    tails = np.cumsum(harms[::-1], axis=0)[::-1]
    return Lasting(noise / analysis.nominal_margins, tails / analysis.nominal_margins)
