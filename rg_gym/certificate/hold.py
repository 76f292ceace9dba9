"""The plan for a stable loop: hold the candidate. Its terminal set lies round the candidate's own steady state."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from ..analysis.accuracy import steps_for_peaks
from ..analysis.linearise import is_affine, is_linear, linearise_law
from ..analysis.peaks import missed_peaks
from ..analysis.probes import long_strokes, probe_steps, toward_limits
from ..analysis.progress import Progress
from ..analysis.rest import is_at_rest
from ..analysis.simulator import simulate, simulator_of
from ..analysis.steady.admissible import Grid, SteadySet
from ..analysis.steady.equilibrium import Nominal, SteadyStates
from ..analysis.steady.stability import MARGINAL, exact_factors, poles
from ..checks import Array
from ..model.model import MAX_HORIZON, Model, within_limits
from ..model.plans import Hold, Plan
from .base import Analysis, Boxes
from .following import drift_gains

_TINY = 0.005


class HoldAnalysis(Analysis):
    """The paper's plan. Where it helps, the held reference follows a measured signal."""

    def __init__(self, model: Model, nominal: Nominal, progress: Progress) -> None:
        super().__init__(SteadyStates(model, nominal), progress)
        if model.steady_formula is not None:
            self.steady.check_formula()

    @functools.cached_property
    def plan(self) -> Plan:
        model = self.model
        if model.counters_drift and model.drift.high.any() and model.actions is None:
            return Hold(model, drift_gains(self))
        return Hold(model)

    def released(self, points: Array) -> Array:
        return points.copy()

    @functools.cached_property
    def without_recovery(self) -> Analysis:
        """Such a governor never leaves the previous reference unasked, and so cannot follow a drift."""
        if not self.plan.drift_gains.any():
            return self
        return HoldAnalysis(dataclasses.replace(self.model, counters_drift=False), self.steady.nominal, Progress())

    def start_reference(self, demand: Array, measured: Array) -> Array:
        return self.admissible.nearest(demand, measured)

    def _steps_to_settle(self, most: int) -> int | None:
        by_poles = self.steady.nominal.settling_steps
        steps = 0 if is_affine(self.model.law) else _simulated_steps(self.admissible, most)
        return None if steps is None else max(steps, by_poles)

    def prediction_starts(self, count: int) -> Array:
        """A third are at rest, a third at full speed toward a limit, and a third have begun to brake."""
        strokes = long_strokes(self.admissible, count - 2 * (count // 3))
        return np.vstack([strokes, *toward_limits(self.model, strokes[: count // 3], self.response_steps)])

    def _probe_peaks(self) -> Array:
        steps = steps_for_peaks(self.admissible)
        return missed_peaks(self.model, probe_steps(self.admissible), steps, self.nominal_margins, may_stay=True)

    def terminal_boxes(self, width: Array, is_pushed: bool) -> Boxes:
        """Round the steady states of the references nearby, under all signals and corners of the parameters."""
        model = self.model
        size = model.n_references
        table = None if is_linear(model) else self.admissible.table
        if table is None or table.grid.count == 1:
            return Boxes.unbounded(model)
        grid = Grid(model.low, model.high, table.grid.count)
        states = table.states.reshape(*grid.shape, -1, model.n_states)
        padded = np.pad(states, [(1, 1)] * size + [(0, 0)] * 2, mode="edge")
        nearby = np.lib.stride_tricks.sliding_window_view(padded, (3,) * size, axis=tuple(range(size)))
        axes = (size, *range(size + 2, nearby.ndim))
        low = np.fmin.reduce(nearby, axis=axes).reshape(-1, model.n_states)
        high = np.fmax.reduce(nearby, axis=axes).reshape(-1, model.n_states)
        return Boxes(grid, low - width, high + width)

    def doubts(self, steady: SteadySet) -> Iterator[str]:
        yield from self._slow_leak()
        yield from self._signal_leaves_no_reference(steady)

    def _signal_leaves_no_reference(self, steady: SteadySet) -> Iterator[str]:
        """Whether the measured signals can go where no steady state is admissible."""
        if where := self._first_failing_signals(steady.has_any):
            yield (
                f"With the measured {where}, no reference has a steady state that keeps the limits with room to spare, "
                "so a limit can break there. Narrow the range in its Measured, or widen reference_range or the limits."
            )

    def _slow_leak(self) -> Iterator[str]:
        """Whether the plant all but integrates, like a battery with its self-discharge."""
        if self.steady.nominal.settling_steps < MAX_HORIZON:
            return
        model = self.model
        slowest = exact_factors(model, poles(model, model.points(state=self.nominal_state[None]))).max()
        if 1 - 1 / MAX_HORIZON < slowest < 1:
            yield (
                f"This plant's slowest mode has a time constant of {1 / (1 - slowest):.2g} steps, more than any "
                "horizon. It still counts as stable, so the governor only applies references that could be held for "
                "ever. If that mode is a slow leak from a level or a charge, leave the leak out, so that the plant "
                "integrates. Otherwise give a longer dt."
            )


def _simulated_steps(admissible: SteadySet, most: int) -> int | None:
    """Until steps between admissible steady states have settled. None if that takes more than `most`."""
    model = admissible.model
    columns = model.layout.columns
    points = probe_steps(admissible)
    # The first two cross the whole range, one each way.
    sums = admissible.references.sum(axis=1)
    points[:2] = model.points(reference=admissible.references[[sums.argmin(), sums.argmax()]])
    ends = admissible.steady.solve(points)
    points[:2, columns.state] = ends[1::-1]
    jacobians = linearise_law(model, points).jacobians
    if np.allclose(jacobians, jacobians[0], rtol=1e-12, atol=0) and _is_decaying(admissible, jacobians[0]):
        return 0

    steps = _steps_to_reach(model, points, ends, most)
    if steps is None and not _is_decaying_at_nominal(admissible):
        # In a dead zone, where it comes to rest depends on the side from which it comes.
        last = simulator_of(model).step(points, most)
        following = simulator_of(model).step(model.with_states(points, last))
        rests = is_at_rest(np.abs(following - last), np.abs(last - points[:, columns.state]), np.abs(last), share=0.0)
        steps = _steps_to_reach(model, points, np.where(rests[:, None], last, ends), most)
    return steps


def _steps_to_reach(model: Model, points: Array, ends: Array, most: int) -> int | None:
    going = np.isfinite(ends).all(axis=1)
    farthest = np.zeros_like(ends)
    largest = np.zeros(model.n_states)
    last_notable = 0  # the last step with a distance that is not tiny beside the largest of any probe
    for step, (states, margins) in enumerate(simulate(model, points, most)):
        distance = np.abs(states - ends)
        farthest = np.maximum(farthest, distance)
        going &= within_limits(states, margins) & ~is_at_rest(distance, farthest, np.abs(ends))
        if not going.any():
            return step
        largest = np.maximum(largest, distance[going].max(axis=0))
        if (distance[going] > _TINY * largest).any():
            last_notable = step
    # RK4 may tremble for ever around an infinite slope, such as that of an empty tank.
    return last_notable + 1 if last_notable < most // 2 else None


def _is_decaying(admissible: SteadySet, jacobian: Array) -> bool:
    """Whether the poles say how long settling takes. With drag that is quadratic, they do not."""
    return bool(exact_factors(admissible.model, np.linalg.eigvals(jacobian)).max() < 1 - MARGINAL)


def _is_decaying_at_nominal(admissible: SteadySet) -> bool:
    model = admissible.model
    modes = poles(model, model.points(state=admissible.steady.nominal.state[None]))
    return bool(exact_factors(model, modes).max() < 1 - MARGINAL)
