"""What follows a candidate reference in a prediction.

A candidate is applied for one step. The *plan* then says which reference comes next, and what the governor falls back
on when no move is safe. Its law is a `Program`, so every back end shares it.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..tracing.program import Program
from ..tracing.symbols import Value, apply, symbols
from .model import Inputs, Model

_CAUTIOUS_AUTHORITY = 0.97  # of the way from the nominal action to each end of its range


class Plan(ABC):
    """The future that a candidate is certified with.

    Attributes:
        holds: Whether the candidate stays, and so has a steady state of its own that can be checked.
        has_feedback: Whether the plan reads the state. Then nothing but the plan keeps the plant stable.
        drift_gains: For each reference, its change for a unit of change in each measured signal.
        described: What the plant does that calls for this plan, as the end of a sentence that begins with "it".
    """

    holds = False
    has_feedback = False
    described: str

    def __init__(self, model: Model) -> None:
        self.model = model
        self.drift_gains = np.zeros((model.n_references, len(model.measured)))

    @abstractmethod
    def _following(self, now: Inputs[list[Value]], measured_at_start: Sequence[Value]) -> list[Value]:
        """The reference at a later step. `now` holds the candidate, and the state and signals as they are seen then."""

    @functools.cached_property
    def law(self) -> Program:
        """From a point, and then the measured signals at the prediction's start, to the reference of a later step."""
        layout = self.model.layout
        inputs = symbols(layout.size + len(self.model.measured))
        return Program.record(inputs, self._following(layout.split(inputs), inputs[layout.size :]))

    @property
    def changes_reference(self) -> bool:
        """Whether the law is more than the identity, which need not be run."""
        return self.law.outputs != tuple(range(self.model.layout.size)[self.model.layout.columns.reference])

    @property
    def cautious(self) -> Plan:
        """The plan that a move is predicted with, before the scenarios test it with this one."""
        return self

    @functools.cached_property
    def closed_loop(self) -> Model:
        """The model whose slopes say how the plant responds to noise and signals while it follows the plan."""
        if self.steered(self.model.outputs) is self.model.outputs:
            return self.model
        return self.model.sampled(law=self.steered(self.model.step), outputs=self.steered(self.model.outputs))

    def steered(self, program: Program) -> Program:
        """A program of the model, as it is in the `closed_loop`."""
        point: list[Value] = list(symbols(self.model.layout.size))
        references = self._smooth(point)
        if references is None:
            return program
        inner = list(point)
        inner[self.model.layout.columns.reference] = references
        return Program.record(point, program.run(inner))

    def _smooth(self, point: list[Value]) -> list[Value] | None:
        """The references as the plan changes them with the state or the signals, in a form that has slopes."""
        return None

    def applied(self, points: Array, measured_at_start: Array | None = None) -> Array:
        """A copy of the points, in which the plan has taken over from their references."""
        if measured_at_start is None:
            measured_at_start = points[..., self.model.layout.columns.measured]
        return self.model.with_references(points, self.law(points, measured_at_start))

    def fallback(self, state: Array, previous: Array, measured: Array, measured_before: Array) -> Array:
        """The reference at κ = 0: the plan of the last decision, which saw `measured_before`, one step on."""
        return self.law(self.model.points(state=state, reference=previous, measured=measured), measured_before)


class Hold(Plan):
    """Keep the candidate. This is the paper's plan, for a stable loop.

    Where a measured signal drifts, the reference may follow it by `drift_gains`.
    """

    holds = True
    described = "is stable"

    def __init__(self, model: Model, drift_gains: Array | None = None) -> None:
        super().__init__(model)
        if drift_gains is not None:
            self.drift_gains = drift_gains

    def _following(self, now: Inputs[list[Value]], measured_at_start: Sequence[Value]) -> list[Value]:
        references = list(now.reference)
        for axis, gains in enumerate(self.drift_gains.tolist()):
            terms = zip(gains, now.measured, measured_at_start, strict=True)
            changes = [gain * (value - first) for gain, value, first in terms if gain]
            if changes:
                references[axis] = _clipped(sum(changes, references[axis]), self.model.low[axis], self.model.high[axis])
        return references

    def _smooth(self, point: list[Value]) -> list[Value] | None:
        """Only the slopes matter, so the reference need not stay in its range."""
        if not self.drift_gains.any():
            return None
        now = self.model.layout.split(point)
        changes = [value - signal.nominal for value, signal in zip(now.measured, self.model.measured, strict=True)]
        return [
            sum((gain * change for gain, change in zip(gains, changes, strict=True) if gain), reference)
            for reference, gains in zip(now.reference, self.drift_gains.tolist(), strict=True)
        ]


class Stop(Plan):
    """Return the references that feed an integrator to their nominal values, at which it rests. Hold the others."""

    described = "integrates"

    def __init__(self, model: Model, feeds_integrator: Array) -> None:
        super().__init__(model)
        self.feeds_integrator = feeds_integrator

    def _following(self, now: Inputs[list[Value]], measured_at_start: Sequence[Value]) -> list[Value]:
        choices = zip(self.feeds_integrator, self.model.nominal_reference.tolist(), now.reference, strict=True)
        return [nominal if is_returned else candidate for is_returned, nominal, candidate in choices]


class Backup(Plan):
    """Hand over to a controller that brings the plant to rest. `controller` takes a point, and gives the actions."""

    has_feedback = True
    described = "has a backup controller"

    def __init__(self, model: Model, controller: Program, authority: float = 1.0) -> None:
        super().__init__(model)
        self._controller = controller
        self._authority = authority

    @functools.cached_property
    def cautious(self) -> Backup:
        """Without some authority to spare, the search would find the very state at which the backup is just enough."""
        return Backup(self.model, self._controller, _CAUTIOUS_AUTHORITY)

    def _following(self, now: Inputs[list[Value]], measured_at_start: Sequence[Value]) -> list[Value]:
        actions = self._continuous(now)
        return actions if self.model.actions is None else _nearest_action(self.model, actions)

    def _continuous(self, now: Inputs[list[Value]]) -> list[Value]:
        # The controller is not told the true values of the uncertain parameters.
        actions = self._controller.run(self.model.point(state=now.state, measured=now.measured))
        spared = (1 - self._authority) * (self.model.nominal_reference - np.array([self.model.low, self.model.high]))
        low, high = np.array([self.model.low, self.model.high]) + spared
        return list(map(_clipped, actions, low, high))

    @functools.cached_property
    def continuous_law(self) -> Program:
        """From a point to the actions that the controller asks for, before they are rounded to discrete ones."""
        point = symbols(self.model.layout.size)
        return Program.record(point, self._continuous(self.model.layout.split(point)))

    def _smooth(self, point: list[Value]) -> list[Value]:
        """Under the cautious plan. Discrete actions have no slope, so here the controller is not rounded to them."""
        return self.cautious.continuous_law.run(point)


def _clipped(value: Value, low: float, high: float) -> Value:
    return np.minimum(np.maximum(value, float(low)), float(high))


def _nearest_action(model: Model, wanted: Sequence[Value]) -> list[Value]:
    """The row of the model's actions that is nearest, in units of the range. Of two as near, the first."""
    assert model.actions is not None
    weights = (1 / (model.high - model.low)).tolist()

    def distance_to(row: Sequence[float]) -> Value:
        return sum(((value - entry) * weight) ** 2 for value, entry, weight in zip(wanted, row, weights, strict=True))

    nearest, *others = model.actions.tolist()
    least = distance_to(nearest)
    for row in others:
        distance = distance_to(row)
        nearest = [apply("where", distance < least, entry, kept) for entry, kept in zip(row, nearest, strict=True)]
        least = np.minimum(distance, least)
    return [entry + 0.0 * least for entry in nearest]  # so that a controller that gives NaN still gives NaN
