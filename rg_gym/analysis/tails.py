"""Bounds on all that is still to come in the responses of a linearised plant, and the horizon that follows from them.

The slowest pole says little of a chain of lags or of a delay, whose responses start late. So square the transition
`A` until `q = ‖A^m‖ < 1/2`. Each block of `m` responses is then at most `q` times the one before, and all that comes
from a block on is at most that block over `1 - q`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import MAX_HORIZON, Model
from .linearise import Slopes, state_responses
from .steady.admissible import SteadySet

_LONGEST = 4 * MAX_HORIZON  # steps
_NEGLIGIBLE = 1e-6  # of a nominal margin: where the sum stops, and the bound stands for the rest
_LEFT_OVER = 0.02  # of a whole response: what may come after the horizon
_HARMLESS = 0.005  # of a nominal margin
_MOST_LENGTHENING = 4  # away from the nominal point. Beside a fold, a plant is barely stable, but does not stay there.
_SQUARINGS_TO_REST = 24


class Tails(NamedTuple):
    """For each step `j` and constraint, the most that pushes `j` or more steps ago can take from the margin.

    Both are shares of the nominal margins, and their last rows bound all later ones.
    """

    reference: Array  # past references that differ from the present one by up to the width
    noise: Array  # disturbances and state errors within their bounds


def bound_tails(model: Model, slopes: Slopes, width: Array, nominal_margins: Array) -> Tails | None:
    """The tails by the linearisation at one point, or None if they outlast any horizon."""
    columns = model.layout.columns
    contraction = _contraction(slopes.step[:, columns.state])
    if contraction is None:
        return None
    by_reference = slopes.step[:, columns.reference] * width
    by_noise = model.disturbance.extent + model.state_error.extent
    largest_pushes = np.array([np.abs(by_reference).sum(axis=1).max(), by_noise.max()])

    block = state_responses(model, slopes, contraction.steps - 1) / nominal_margins[:, None]
    harms: list[Array] = []
    for _ in range(_LONGEST // contraction.steps + 1):
        remainder = largest_pushes[:, None] * np.abs(block).sum(axis=(0, 2)) / (1 - contraction.norm)
        if remainder.max() < _NEGLIGIBLE:
            terms = np.concatenate([*harms, remainder[:, None]], axis=1)
            return Tails(*np.cumsum(terms[:, ::-1], axis=1)[:, ::-1])
        harms.append(np.array([np.abs(block @ by_reference).sum(axis=-1), np.abs(block) @ by_noise]))
        block = block @ contraction.power
    return None


class _Contraction(NamedTuple):
    steps: int
    power: Array  # of the transition
    norm: float


def _contraction(transition: Array) -> _Contraction | None:
    """The first power of two at which the transition at least halves the largest entry of any state."""
    power = transition
    steps = 1
    with np.errstate(all="ignore"):
        while steps <= _LONGEST:
            norm = np.abs(power).sum(axis=1).max()
            if norm < 0.5:
                return _Contraction(steps, power, norm)
            power = power @ power
            steps *= 2
    return None


def tail_steps(admissible: SteadySet, linearised: Sequence[Slopes], least: int) -> int:
    """Steps, and at least `least`, after which little is left of the responses to the reference and to the noise.

    `linearised` has the slopes at some operating points, of which the nominal one is the first.
    """
    model = admissible.model
    low, high = admissible.span()
    needs = []
    for slopes in linearised:
        tails = None
        if slopes.is_finite(model):
            tails = bound_tails(model, slopes, high - low, admissible.steady.nominal.margins)
        needs.append(0 if tails is None else max(map(steps_to_fade, tails)))
    at_nominal = max(needs[0], least)
    return min(max(at_nominal, *needs), _MOST_LENGTHENING * at_nominal, MAX_HORIZON)


def steps_to_fade(tail: Array) -> int:
    """Until little is left of a response, beside the whole of it or beside the margins."""
    return int((tail > np.maximum(_LEFT_OVER * tail[0], _HARMLESS)).any(axis=1).sum())


def without_integrators(model: Model, slopes: Slopes) -> Slopes:
    """Take out the modes that neither grow nor decay. What reaches them stays, and so has no tail."""
    columns = model.layout.columns.state
    step = slopes.step.copy()
    step[:, columns] -= lasting_part(slopes.step[:, columns])
    return slopes._replace(step=step)


def lasting_part(transition: Array) -> Array:
    """A very high power of the transition: what is left of a deviation when the plant has come to rest."""
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS_TO_REST):
            transition = transition @ transition
    return transition
