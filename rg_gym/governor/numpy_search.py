"""The decision in plain float64 NumPy. It is `backend="numpy"`, and what the compiled search is tested against.

Read this first: `search/` does the same, step for step.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.interface import Ensemble
from ..backends.numpy_backend import NumpyBackend
from ..certificate.base import Analysis
from ..certificate.cause import find_cause
from ..checks import Array
from ..model.model import NO_CONSTRAINT
from .numpy_recovery import NumpyRecovery
from .problem import Decision, DecisionInputs, Problem
from .settings import BACK_OFFS, EXTRA_HALVINGS, LINE_ROUNDS, SIDE_RANKS, SIDE_STEPS, refinement_size

# From references and a number of steps to whether each passes.
Test = Callable[[Array, int], Array]


class Bracket(NamedTuple):
    """A κ that passes, and how far above it the next has failed: 0 when κ is 1."""

    kappa: float
    reference: Array
    gap: float


class NumpySearch:
    """One decision. κ counts from the plan's fallback, which here takes the place of `previous`."""

    def __init__(
        self, analysis: Analysis, problem: Problem, ensemble: Ensemble, inputs: DecisionInputs, env: int
    ) -> None:
        self._problem = problem
        self._certificate = problem.certificate
        self._settings = problem.settings
        self._horizon = problem.settings.horizon
        self._ensemble = ensemble
        self._initial = inputs.initial(env)
        self._backend = NumpyBackend(analysis)
        self._now = problem.situation(inputs, env)
        self.previous = self._now.fallback
        self.refused = inputs.desired[env]  # the last candidate that was wanted more than one that passed, and failed

    def decide(self, desired: Array) -> Decision:
        previous = self.previous
        is_reached = np.array_equal(previous, desired)
        is_listed = self._problem.model.actions is not None
        if not is_reached and (move := self._choose_listed(desired) if is_listed else self._move(desired)):
            return move
        was_searched = not (self._settings.reserve or is_reached or is_listed)  # as κ = 0, against the scenarios
        if not was_searched and self._may_fall_back():
            return Decision(previous, float(is_reached), feasible=True, recovered=False)
        if self._settings.recovery:
            recovery = NumpyRecovery(
                self._problem, self._now, functools.partial(self._by_scenario, steps=self._horizon)
            )
            decision = recovery.decide(desired)
            if decision.recovered and self._certificate.certifies_fallback and self._fallback_returns():
                kappa = float(np.array_equal(decision.reference, desired))
                return Decision(decision.reference, kappa, feasible=True, recovered=False)
            return decision
        return Decision(previous, 0.0, feasible=False, recovered=False)

    def acting_constraint(self, decision: Decision, desired: Array) -> int:
        """The constraint that kept the last decision from the command."""
        if np.array_equal(decision.reference, desired):
            return NO_CONSTRAINT
        return find_cause(self._certificate, self._now, self.refused).constraint

    def _note_refusal(self, references: Array, passes: Array) -> Array:
        """Remember the candidate before the first that passes, and hand `passes` on."""
        if failed := passes.argmax() if passes.any() else len(passes):
            self.refused = references[failed - 1]
        return passes

    def _move(self, desired: Array) -> Decision | None:
        move = self._propose(desired)
        if move and not self._settings.reserve:  # it was found against the scenarios themselves
            return Decision(move.reference, move.kappa, feasible=True, recovered=False)
        if move and not np.array_equal(move.reference, self.previous):
            for share in (1.0, *BACK_OFFS) if self._settings.recovery else (1.0,):
                reference = self._problem.between(self.previous, move.reference, share)[None]
                is_kept = share == 1 or self._keeps_reserve(reference, self._horizon)[0]
                if is_kept and self._passes_scenarios(reference, self._horizon)[0]:
                    return Decision(reference[0], share * move.kappa, feasible=True, recovered=False)
        return None

    def _choose_listed(self, desired: Array) -> Decision | None:
        """Of discrete actions, the nearest to the desired one that passes every test."""
        for action in self._problem.nearest_actions(desired):
            is_kept = not self._settings.reserve or self._keeps_reserve(action[None], self._horizon)[0]
            if is_kept and self._passes_scenarios(action[None], self._horizon)[0]:
                return Decision(action, float((action == desired).all()), feasible=True, recovered=False)
        return None

    def _may_fall_back(self) -> bool:
        reference = self.previous[None]
        if self._certificate.checks_fallback and not self._keeps_reserve(reference, self._horizon)[0]:
            return False
        return bool(self._passes_scenarios(reference, self._horizon)[0])

    def _fallback_returns(self) -> bool:
        """Whether the backup's own action passes the scenarios and comes to rest, although it lacks the reserve."""
        reference = self.previous[None]
        ends = self._certificate.predict(self._now, reference, self._horizon).ends
        return bool(self._by_scenario(reference, self._horizon).all() and self._certificate.settles(ends[:, :1])[0])

    # The tests.

    def may_rest(self, references: Array, steps: int) -> Array:
        """The steady-state check. Where a plant that integrates comes to rest, only its prediction tells."""
        if not self._certificate.plan.holds and not self._settings.reserve:
            return self._keeps_reserve(references, steps)
        return self._is_admissible(references)

    def _is_admissible(self, references: Array) -> Array:
        return self._certificate.is_admissible(self._now, references)

    def _keeps_reserve(self, references: Array, steps: int) -> Array:
        return self._note_refusal(references, self._certificate.accepts(self._now, references, steps))

    def _by_scenario(self, references: Array, steps: int) -> Array:
        return self._backend.table(self._ensemble, self._initial, steps, references)

    def _passes_scenarios(self, references: Array, steps: int) -> Array:
        passes = self.may_rest(references, steps)
        passes[passes] = self._by_scenario(references[passes], steps).all(axis=1)
        return self._note_refusal(references, passes)

    # The search.

    def _propose(self, desired: Array) -> Bracket | None:
        """The common κ, and then the references that can go on."""
        common = self._search(self.previous, desired)
        if not self._problem.separates or not (common or self._settings.reserve):
            return common
        common = common or Bracket(0.0, self.previous, 0.0)
        go_on = self._step_aside if self._problem.side_rounds else self._share_out
        return common._replace(reference=go_on(common.reference, desired))

    def _step_aside(self, start: Array, desired: Array) -> Array:
        """Come nearer to the command off the line, so that the plant slides along a limit and does not stop at it."""
        for _ in range(self._problem.side_rounds):
            if np.array_equal(start, desired) or not len(references := self._side_candidates(start, desired)):
                break
            passes = self._keeps_reserve(references, self._horizon)
            if not passes.any():
                break
            start = references[passes.argmax()]
        return start

    def _side_candidates(self, start: Array, desired: Array) -> Array:
        """Points on the sphere whose diameter joins `start` to the command, nearest to the command first.

        Whatever flat limit stops the line at `start`, the nearest action that keeps it lies on that sphere. For each
        axis the points are: all but that action go, only that action goes, and the line turns toward that axis.
        """
        model = self._problem.model
        widths = model.high - model.low
        way = (desired - start) / widths
        squared_length = sum(way * way)
        references = []
        for axis, part in enumerate(way):
            steps = [(1.0, -part), (0.0, part)] if len(way) > 2 else [(1.0, -part)]
            if axis != np.abs(way).argmax():  # which may be the line itself
                across = SIDE_STEPS[:, 1] * (squared_length / (squared_length - part * part) ** 0.5)
                steps += zip(SIDE_STEPS[:, 0] - across * part / squared_length, across, strict=True)
            for along, aside in steps:
                reference = desired.copy() if along == 1 else start + along * (desired - start)
                reference[axis] += aside * widths[axis]
                references.append(self._problem.snapped(np.clip(reference, *self._problem.span), start))
        distances = np.square((references - desired) / widths).sum(axis=1)
        ranks = (SIDE_RANKS * distances / squared_length).astype(int)
        order = ranks.argsort(kind="stable")
        return np.array(references)[order[ranks[order] < SIDE_RANKS - 1]]

    def _share_out(self, start: Array, desired: Array) -> Array:
        """Find how far each reference could go alone, and move them together toward those ends.

        One that is at its own limit then holds none of the others back, and their order does not matter.
        """
        model = self._problem.model
        for _ in range(LINE_ROUNDS):
            reach = start.copy()
            for axis in np.flatnonzero(start != desired):
                target = start.copy()
                target[axis] = desired[axis]
                if alone := self._search(start, target):
                    reach[axis] = alone.reference[axis]
            if np.count_nonzero(reach != start) < 2:
                return reach
            together = self._search(start, reach)
            if not together or not together.kappa:  # they can only go one at a time
                farthest = (np.abs(reach - start) / (model.high - model.low)).argmax()
                return np.where(np.arange(len(start)) == farthest, reach, start)
            start = together.reference
            if together.kappa == 1:
                break
        return start

    def grid(self, start: Array, target: Array) -> Array:
        """The references of Algorithm 3, from κ = 1 down."""
        intervals = self._settings.grid_size - 1
        return np.array([self._problem.between(start, target, point / intervals) for point in range(intervals, -1, -1)])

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
            # Any grid can be too coarse to leave a hold.
            if not remaining and not kappa and not self._certificate.plan.has_feedback:
                shares += [shares[-1] / 2**halvings for halvings in range(1, EXTRA_HALVINGS + 1)]
            shares.append(0.0)
            references = np.array([self._problem.snapped(low_end + share * (gap * span), low_end) for share in shares])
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
            reference = self._problem.between(start, target, kappa)[None]
            if self._settings.reserve:
                passed = test(reference, self._horizon)
            else:
                passed = self._by_scenario(reference, self._horizon)[0] & self.may_rest(reference, self._horizon)
                self._note_refusal(reference, passed.all(keepdims=True))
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
        return Bracket(certified, self._problem.between(start, target, certified), high - low)
