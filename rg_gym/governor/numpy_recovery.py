"""Recovery in plain float64 NumPy: what to apply when neither a move nor the fallback passes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.prediction import MAX_SHORTFALL
from ..certificate.certificate import Situation
from ..checks import Array
from .problem import Decision, Problem
from .recovery import HARMLESS, NEARER_POINTS, SAME_SHORTFALL, recovery_offsets, recovery_rounds, recovery_shares


class Harm(NamedTuple):
    """What the cases say of some candidates, with a value for each."""

    shortfall: Array  # below the tightening, summed over the predictions, in nominal margins
    outside: Array  # steps at which a limit is broken, in all cases together
    harms_fallback: Array  # see `Certificate.guards_fallback`
    ends: Array

    @property
    def rank(self) -> Array:
        """What counts before the shortfall: keeping what the fallback keeps, and then keeping the limits."""
        return 2 * self.harms_fallback + (self.outside > 0)


class NumpyRecovery:
    """For one decision. `by_scenario` tells whether each of some references survives each scenario."""

    def __init__(self, problem: Problem, now: Situation, by_scenario: Callable[[Array], Array]) -> None:
        self._problem = problem
        self._certificate = problem.certificate
        self._now = now
        self._by_scenario = by_scenario

    def decide(self, desired: Array) -> Decision:
        """The least harmful candidate that is certified, or else the least harmful of all. Equals go nearest first."""
        centre = self._now.fallback
        for _ in range(recovery_rounds(self._problem.model)):
            references = self._recovery_candidates(centre, desired)
            is_admissible = self._certificate.is_admissible(self._now, references)
            if not is_admissible.any() and self._problem.model.actions is None:
                references[0] = self._problem.nominal
                is_admissible = self._certificate.is_admissible(self._now, references)
            harm = self._harm(references)
            rows = np.lexsort((harm.shortfall, harm.rank))
            if is_admissible.any():
                rows = rows[is_admissible[rows]]
                passes = self._by_scenario(references[rows]).all(axis=1)
                best = rows[passes.argmax()]
                needs_rest = self._certificate.plan.has_feedback
                if passes.any() and (not needs_rest or self._certificate.settles(harm.ends[[best], :1])[0]):
                    return Decision(references[best], 0.0, feasible=False, recovered=True)
            if len(references) - 1 in rows and not harm.harms_fallback[-1]:
                rows = rows[harm.outside[rows] <= harm.outside[-1]]  # no longer outside the limits than the command
            centre = references[rows[0]]
            if rows[0] == 0:
                break
        least_harmful = self._toward_command(centre, harm.rank[rows[0]], harm.shortfall[rows[0]], desired)
        return Decision(least_harmful, 0.0, feasible=False, recovered=False)

    def _harm(self, references: Array) -> Harm:
        certificate = self._certificate
        predicted = certificate.predict(
            self._now, np.vstack([self._now.fallback, references]), certificate.request.horizon
        )
        of_fallback = predicted.margins[0]
        margins = predicted.margins[1:]
        tightening = certificate.tightening.of(references, certificate.cases.is_pushed)
        is_guarded = certificate.guards_fallback and bool(of_fallback.min(axis=1).max() >= 0)
        guarded = np.where(of_fallback < 0, -np.inf, certificate.needed(references, of_fallback))

        def shortfall(needed: Array) -> Array:
            lack = (needed - margins).clip(0) / certificate.nominal_margins
            return np.fmin(lack.sum(axis=-1), MAX_SHORTFALL).sum(axis=(1, 2))

        return Harm(
            shortfall=shortfall(tightening),
            outside=(~(margins >= 0).all(axis=-1)).sum(axis=(1, 2)),
            harms_fallback=is_guarded & (shortfall(guarded) > HARMLESS),
            ends=predicted.ends[1:],
        )

    def _recovery_candidates(self, centre: Array, desired: Array) -> Array:
        """The centre, each offset toward the demand and away, the line to nominal, and the desired one."""
        model = self._problem.model
        if model.actions is not None:
            return np.vstack([centre, model.actions, desired])
        toward = (desired - centre) / (model.high - model.low) ** 2
        references = [centre]
        for offset in recovery_offsets(model):
            sign = -1.0 if (offset * toward).sum() < 0 else 1.0
            references += [self._problem.snapped(centre + way * offset, centre) for way in (sign, -sign)]
        to_nominal = self._problem.nominal - centre
        references += [self._problem.snapped(centre + share * to_nominal, centre) for share in recovery_shares(model)]
        return np.clip([*references, desired], *self._problem.span)

    def _toward_command(self, choice: Array, rank: int, shortfall: float, desired: Array) -> Array:
        """Take each reference in turn as far toward the command as it goes with no more harm."""
        if shortfall >= MAX_SHORTFALL:  # predictions that are not finite all look alike
            return choice

        def first_no_worse(references: Array) -> Array:
            harm = self._harm(references)
            is_no_worse = (harm.rank <= rank) & (harm.shortfall <= shortfall * (1 + SAME_SHORTFALL))
            is_no_worse &= self._certificate.is_admissible(self._now, references)
            return references[is_no_worse.argmax()] if is_no_worse.any() else choice

        if self._problem.model.actions is not None:
            return first_no_worse(self._problem.nearest_actions(desired))
        shares = np.arange(NEARER_POINTS, 0, -1) / NEARER_POINTS
        for axis in np.flatnonzero(choice != desired):
            target = np.where(np.arange(len(choice)) == axis, desired, choice)
            choice = first_no_worse(np.array([self._problem.between(choice, target, share) for share in shares]))
        return choice
