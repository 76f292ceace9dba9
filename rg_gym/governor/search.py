"""The searches over κ, each written once for all back ends.

A search is a generator. It yields a trial and is sent the row that won it, or -1. So the searches of many envs
can advance side by side, and their trials reach the back end as one batch.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from ..analysis.analysis import Analysis
from ..checks import Array
from .decision import Decision
from .recovery import recovery_candidates, recovery_offsets, retreat
from .settings import CREEP, Settings, refinement_size

Reference = Any  # a float, or an array if the plant has several
# References in order of preference, the steps to predict, and whether only an admissible one may win.
Trial = tuple[Array, int, bool]
Result = TypeVar("Result")
Trials = Generator[Trial, int, Result]
# A passing κ and its reference, and how far above it the next κ has failed: 0 when κ is 1.
Bracket = tuple[float, Reference, float]


class Search:
    def __init__(self, analysis: Analysis, settings: Settings) -> None:
        model, self._steady = analysis.model, analysis.steady_set(settings.epsilon)
        self._model, self._settings = model, settings
        self._grid = np.arange(settings.grid_size)[::-1, None] / (settings.grid_size - 1)
        size = refinement_size(settings.grid_size)
        self._fine = np.arange(size - 1)[::-1, None] / (size - 1)  # without its top, which has failed
        halves = self._fine[-2] * 0.5 ** np.arange(1, CREEP + 1)[:, None]
        self._creeping = np.vstack([self._fine[:-1], halves, self._fine[-1:]])
        self._offsets = recovery_offsets(model)
        self._pick: Any = np.ndarray.item if model.n_references == 1 else np.ndarray.__getitem__
        # Only the last grid's winner needs the whole horizon, so the grids before it first get a short one.
        screen = max(settings.horizon // 8, 12)
        self._horizons = (screen,) * (settings.refinements > 0 and screen < settings.horizon) + (settings.horizon,)

    def grid(self, previous: Reference, desired: Reference) -> Array:
        """The references of Algorithm 3, from κ = 1 down."""
        references = previous + self._grid * (desired - previous)
        references[0] = desired  # exactly, since it may be the very end of the range
        return references

    def decide(self, previous: Reference, desired: Reference, by_scenario: Callable[..., Array]) -> Trials[Decision]:
        """`by_scenario` tells which scenarios one reference passes."""
        settings, bracket = self._settings, None
        if previous == desired if isinstance(desired, float) else (previous == desired).all():
            bracket = (1.0, desired, 0.0) if (yield np.array(desired, ndmin=2), settings.horizon, True) == 0 else None
        elif settings.method == "grid":
            bracket = yield from self._search_grid(previous, desired)
        elif bracket := _bisect(previous, desired, settings.iterations, by_scenario):
            bracket = yield from self._refine(bracket, desired - previous, settings.horizon)
        if bracket:
            return Decision(bracket[1], bracket[0], True, False)
        if settings.recovery:
            return (yield from self._recover(np.atleast_1d(previous), np.atleast_1d(desired), by_scenario))
        return Decision(previous, 0.0, False, False)

    def _search_grid(self, previous: Reference, desired: Reference) -> Trials[Bracket | None]:
        """Algorithm 3: the largest κ that passes. Lower ones may fail, so no bisection would do."""
        references = self.grid(previous, desired)
        for steps in self._horizons:
            row = yield references, steps, True
            if row < 0:
                break
            bracket = (self._grid.item(row), self._pick(references, row), self._grid.item(-2) if row else 0.0)
            if refined := (yield from self._refine(bracket, desired - previous, steps)):
                return refined
        return None

    def _refine(self, bracket: Bracket, span: Reference, steps: int) -> Trials[Bracket | None]:
        """Grid again within a bracket whose low end has passed `steps` steps. None if that proves too few."""
        (kappa, reference, gap), horizon = bracket, self._settings.horizon
        if not gap:
            return bracket if steps == horizon else None
        for remaining in reversed(range(self._settings.refinements)):
            # Any grid can be too coarse to leave κ = 0, so the last one gets ever smaller steps there.
            shares = self._fine if remaining or kappa else self._creeping
            references = reference + shares * (gap * span)
            known = steps == horizon  # then the low end needs no second trial
            row = yield references[:-1] if known else references, steps if remaining else horizon, True
            if row < 0 and not known:
                return None
            kappa, reference, gap = kappa + gap * shares.item(row), self._pick(references, row), gap / len(shares)
        return kappa, reference, gap

    def _recover(self, previous: Array, desired: Array, by_scenario: Callable[[Array], Array]) -> Trials[Decision]:
        model, horizon = self._model, self._settings.horizon
        references = recovery_candidates(model, self._offsets, previous, desired)
        row = yield references, horizon, True
        if row >= 0:
            return Decision(self._pick(references, row), 0.0, False, True)
        anchor = self._steady.nearest(retreat(model, previous))
        # If only a few scenarios fail, and not at once, wait for the next draw. Putting their violation off
        # instead would drive a plant that first responds the wrong way ever further out.
        if by_scenario(anchor).mean() > 0.5 and (yield anchor[None], 1, True) == 0:
            return Decision(self._pick(anchor[None], 0), 0.0, False, False)
        # Of those that survive equally long, take the nearest to a reference that could be held for ever.
        references = np.vstack([anchor, previous.clip(model.low, model.high), references])
        distances = np.square((references - anchor) / (model.high - model.low)).sum(axis=1)
        references = references[distances.argsort(kind="stable")]
        row = yield references, horizon, False
        return Decision(self._pick(references, row), 0.0, False, False)


def _between(previous: Reference, desired: Reference, kappa: float) -> Reference:
    return desired if kappa == 1 else previous + kappa * (desired - previous)


def _bisect(
    previous: Reference, desired: Reference, iterations: int, by_scenario: Callable[[Array], Array]
) -> Bracket | None:
    """Algorithm 2: the least of the κ that Algorithm 1 finds for each scenario.

    Scenarios bisect alike until one fails where another passes, and the least κ is then among those that failed.
    So one bisection serves all. Unlike the paper's, it never returns a κ that another scenario fails.
    """
    low, high, kappa, certified = 0.0, 1.0, 1.0, 0.0
    leading: Any = True
    for _ in range(iterations):
        passed = by_scenario(_between(previous, desired, kappa))
        failing = leading & ~passed
        if failing.any():
            high, leading = kappa, failing
        else:
            low, certified = kappa, kappa if passed.all() else certified
        if low == 1:
            break
        kappa = (low + high) / 2
    if not certified and not by_scenario(previous).all():
        return None
    return certified, _between(previous, desired, certified), high - low
