"""The decision in plain float64 NumPy. It is `backend="numpy"`, and what the compiled search is tested against.

Read this first: `search/` does the same, step for step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.interface import Ensemble, InitialCondition
from ..backends.numpy_backend import NumpyBackend
from ..backends.prediction import MAX_SHORTFALL
from ..checks import Array
from .problem import HOLD_SLACK, Decision, Problem
from .settings import BACK_OFFS, EXTRA_HALVINGS, refinement_size

# From references and a number of steps to whether each passes.
Test = Callable[[Array, int], Array]


class Bracket(NamedTuple):
    """A κ that passes, and how far above it the next has failed: 0 when κ is 1."""

    kappa: float
    reference: Array
    gap: float


class NumpySearch:
    """One decision. For a plant that integrates, `previous` is replaced by the reference at which it rests."""

    def __init__(self, problem: Problem, ensemble: Ensemble, initial: InitialCondition, previous: Array) -> None:
        self._problem = problem
        self._settings = problem.settings
        self._horizon = problem.settings.horizon
        self._ensemble = ensemble
        self._initial_condition = initial
        self._backend = NumpyBackend(problem.analysis)
        self.previous = previous if problem.analysis.plan.holds else problem.nominal

    def decide(self, desired: Array) -> Decision:
        previous = self.previous
        is_reached = np.array_equal(previous, desired)
        move = None if is_reached else self._propose(desired)
        if move and not self._settings.reserve:  # it was found against the scenarios themselves
            return Decision(move.reference, move.kappa, feasible=True, recovered=False)
        if move and not np.array_equal(move.reference, previous):
            for share in (1.0, *BACK_OFFS) if self._settings.recovery else (1.0,):
                reference = self._between(previous, move.reference, share)[None]
                is_kept = share == 1 or self._keeps_reserve(reference, self._horizon)[0]
                if is_kept and self._by_scenario(reference, self._horizon).all():
                    return Decision(reference[0], share * move.kappa, feasible=True, recovered=False)
        if (self._settings.reserve or is_reached) and self._passes_scenarios(previous[None], self._horizon)[0]:
            return Decision(previous, float(is_reached), feasible=True, recovered=False)
        if self._settings.recovery:
            return self._recover(desired)
        return Decision(previous, 0.0, feasible=False, recovered=False)

    # The tests.

    def may_rest(self, references: Array, steps: int) -> Array:
        """The steady-state check. Where a plant that integrates comes to rest, only its prediction tells."""
        if not self._problem.analysis.plan.holds and not self._settings.reserve:
            return self._keeps_reserve(references, steps)
        return self._is_admissible(references)

    def _is_admissible(self, references: Array) -> Array:
        slack = np.where((references == self.previous).all(axis=1), HOLD_SLACK, 0.0)
        return self._problem.steady.contains(references, self._initial_condition.measured, slack)

    def _keeps_reserve(self, references: Array, steps: int) -> Array:
        """Where the hold is itself short of the reserve, a move need only be no worse."""
        margins = self._backend.noise_free_margins(
            self._initial_condition, steps, np.vstack([self.previous, references])
        )
        reserve = self._problem.reserve.of(references)[:, None, : steps + 1]
        needed = np.fmin(reserve, np.maximum(margins[0], 0.0))
        return self._is_admissible(references) & (margins[1:] >= needed).all(axis=(1, 2, 3))

    def _by_scenario(self, references: Array, steps: int) -> Array:
        return self._backend.table(self._ensemble, self._initial_condition, steps, references)

    def _passes_scenarios(self, references: Array, steps: int) -> Array:
        passes = self.may_rest(references, steps)
        passes[passes] = self._by_scenario(references[passes], steps).all(axis=1)
        return passes

    # The search.

    def _propose(self, desired: Array) -> Bracket | None:
        """The common κ, and then each reference alone."""
        common = self._search(self.previous, desired)
        if not self._problem.separates or not (common or self._settings.reserve):
            return common
        common = common or Bracket(0.0, self.previous, 0.0)
        reference = common.reference
        for axis in range(len(desired)):
            target = reference.copy()
            target[axis] = desired[axis]
            if target[axis] != reference[axis] and (found := self._search(reference, target)):
                reference = found.reference
        return common._replace(reference=reference)

    def grid(self, start: Array, target: Array) -> Array:
        """The references of Algorithm 3, from κ = 1 down."""
        intervals = self._settings.grid_size - 1
        return np.array([self._between(start, target, point / intervals) for point in range(intervals, -1, -1)])

    def _search(self, start: Array, target: Array) -> Bracket | None:
        test = self._keeps_reserve if self._settings.reserve else self._passes_scenarios
        if self._settings.method == "bisection":
            bracket = self._bisect(start, target, test)
            return bracket and self._refine(bracket, target - start, test, self._horizon)
        size = self._settings.grid_size
        references = self.grid(start, target)
        for steps in sorted({self._problem.screen, self._horizon}):
            # Algorithm 3: the largest κ that passes. Lower ones may fail, so no bisection would do.
            passes = test(references, steps)
            if not passes.any():
                return None
            row = passes.argmax()
            bracket = Bracket((size - 1 - row) / (size - 1), references[row], 1 / (size - 1) if row else 0.0)
            if refined := self._refine(bracket, target - start, test, steps):
                return refined
        return None

    def _refine(self, bracket: Bracket, span: Array, test: Test, steps: int) -> Bracket | None:
        """Grid again within a bracket whose low end has passed `steps` steps. None if that proves too few."""
        if not bracket.gap:
            return bracket if steps == self._horizon else None
        intervals = refinement_size(self._settings.grid_size) - 1
        for remaining in reversed(range(self._settings.refinements)):
            kappa, low_end, gap = bracket
            shares = [point / intervals for point in range(intervals - 1, 0, -1)]
            if not remaining and not kappa:  # any grid can be too coarse to leave κ = 0
                shares += [shares[-1] / 2**halvings for halvings in range(1, EXTRA_HALVINGS + 1)]
            shares.append(0.0)
            references = np.array([self._snapped(low_end + share * (gap * span), low_end) for share in shares])
            passes = test(references, steps if remaining else self._horizon)
            passes[-1] |= steps == self._horizon  # then the low end has passed already
            if not passes.any():
                return None
            row = passes.argmax()
            bracket = Bracket(kappa + gap * shares[row], references[row], gap / intervals)
        return bracket

    def _bisect(self, start: Array, target: Array, test: Test) -> Bracket | None:
        """Algorithm 2: the least of the κ that Algorithm 1 finds for each scenario.

        Scenarios bisect alike until one fails where another passes, and the least κ is then among those that
        failed. So one bisection serves all. Unlike the paper's, it never returns a κ that another scenario fails.
        """
        low = 0.0
        high = 1.0
        kappa = 1.0
        certified = 0.0
        leading = np.array(True)
        for _ in range(self._settings.iterations):
            reference = self._between(start, target, kappa)[None]
            if self._settings.reserve:
                passed = test(reference, self._horizon)
            else:
                passed = self._by_scenario(reference, self._horizon)[0] & self.may_rest(reference, self._horizon)
            if (leading & ~passed).any():
                high = kappa
                leading = leading & ~passed
            else:
                low = kappa
            if passed.all():
                certified = kappa
            if low == 1:
                break
            kappa = (low + high) / 2
        if not certified and not test(start[None], self._horizon)[0]:
            return None
        return Bracket(certified, self._between(start, target, certified), high - low)

    def _between(self, start: Array, target: Array, kappa: float) -> Array:
        """Exactly the target at κ = 1, since that may be the very end of the range."""
        return target if kappa == 1 else self._snapped(start + kappa * (target - start), start)

    def _snapped(self, reference: Array, start: Array) -> Array:
        grid = self._problem.grid
        return reference if grid is None else np.where(reference == start, start, grid.snap(reference))

    # Recovery.

    def _recover(self, desired: Array) -> Decision:
        """The candidates go by their shortfall below the reserve, and where that is equal, nearest first."""
        references = self._recovery_candidates(desired)
        is_admissible = self._is_admissible(references)
        if not is_admissible.any():
            references[0] = self._problem.nominal
            is_admissible = self._is_admissible(references)

        margins = self._backend.noise_free_margins(self._initial_condition, self._horizon, references)
        lack = (self._problem.reserve.of(references)[:, None] - margins).clip(
            0
        ) / self._problem.analysis.nominal_margins
        shortfall = np.fmin(lack.sum(axis=-1), MAX_SHORTFALL).sum(axis=(1, 2))
        outside = (~(margins >= 0).all(axis=-1)).sum(axis=(1, 2))
        rows = shortfall.argsort(kind="stable")
        if is_admissible.any():
            rows = rows[is_admissible[rows]]
            passes = self._by_scenario(references[rows], self._horizon).all(axis=1)
            if passes.any():
                return Decision(references[rows[passes.argmax()]], 0.0, feasible=False, recovered=True)
        if len(references) - 1 in rows:  # never stay outside the limits for longer than the command would
            rows = rows[outside[rows] <= outside[-1]]
        return Decision(references[rows[0]], 0.0, feasible=False, recovered=False)

    def _recovery_candidates(self, desired: Array) -> Array:
        """The previous reference, each offset toward the demand and then away from it, and the desired one."""
        model = self._problem.model
        previous = self.previous
        toward = (desired - previous) / (model.high - model.low) ** 2
        references = [previous]
        for offset in self._problem.offsets:
            sign = -1.0 if (offset * toward).sum() < 0 else 1.0
            references += [self._snapped(previous + way * offset, previous) for way in (sign, -sign)]
        return np.clip([*references, desired], *self._problem.span)
