"""What stopping and a backup share: the candidate acts for one step, and then the plan brings the plant to rest.

A reference then has no steady state to check. The horizon lasts until the plant rests, from wherever it can be driven.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .. import checks
from ..analysis.linearise import Slopes, slopes_at
from ..analysis.probes import LONGEST_CROSSING, Survey, on_the_way, probe_steps, survey
from ..analysis.rest import is_at_rest
from ..analysis.simulator import simulate, simulator_of
from ..analysis.steady.admissible import WholeRange
from ..analysis.tails import lasting_part, without_integrators
from ..checks import Array
from ..model.model import Model, within_limits
from .base import Analysis

_FREE = 0.01  # of a deviation: if more of it stays in a state for ever, that state may rest anywhere
_SURVEYED = 4  # times the steps in which a command has its full effect


class Released(NamedTuple):
    steps: int | None  # until all probes had come to rest or broken a limit
    rests: Array  # the last points of those that kept the limits


class ReturningAnalysis(Analysis):
    """A plan that does not hold its candidate."""

    steady_sets = WholeRange

    def released(self, points: Array) -> Array:
        return self.plan.applied(points)

    def start_reference(self, demand: Array, measured: Array) -> Array:
        return self.model.nominal_reference.copy()

    def steady_state(self, reference: Array, measured: Array) -> Array:
        nominal = self.model.nominal_reference
        if (reference != nominal).any():
            raise ValueError(
                f"The plant {self.plan.described}, so it has no stable steady state at {checks.plain(reference)}. "
                f"It rests at its nominal_reference, {checks.plain(nominal)}."
            )
        return super().steady_state(reference, measured)

    @functools.cached_property
    def response_steps(self) -> int:
        """For a plant that integrates, that may be many horizons."""
        return max(self.model.given_horizon or self.transient_steps, _crossing_steps(self.model, self.nominal_state))

    @functools.cached_property
    def survey(self) -> Survey:
        return survey(self.admissible, _SURVEYED * self.response_steps)

    def prediction_starts(self, count: int) -> Array:
        reached = on_the_way(self.model, probe_steps(self.admissible))
        return np.random.default_rng(0).choice(reached, count)

    def _decaying_slopes(self) -> list[Slopes]:
        return [without_integrators(self.model, slopes) for slopes in super()._decaying_slopes()]

    def _steps_to_rest(self, probes: Array, reached: Array, most: int) -> int | None:
        """From the points that the probes have `reached`, and then from where they lead once more."""
        model = self.model
        first = self._release(reached, most)
        if first.steps is None or not len(first.rests):
            return first.steps
        # From a rest beside one limit, it has the longest run toward another.
        shares = (model.margins(first.rests) / self.nominal_margins).min(axis=1)
        outermost = first.rests[np.resize(shares.argsort(), len(probes))]
        probes = model.with_references(outermost, probes[:, model.layout.columns.reference])
        second = self._release(on_the_way(model, probes), most)
        return None if second.steps is None else max(first.steps, second.steps)

    def _release(self, reached: Array, most: int) -> Released:
        model = self.model
        states = reached[:, model.layout.columns.state]
        points = self.released(reached)
        simulator = simulator_of(self.loop)
        fastest = np.abs(simulator_of(model).step(reached) - states)
        typical = np.nan_to_num(np.abs(states - model.state_guess), posinf=0.0).max(axis=0, initial=0.0)
        going = np.ones(len(points), bool)
        within = going.copy()
        for step, sample in enumerate(simulator.run(model.with_states(points, simulator.step(points)), most)):
            speed = np.abs(sample.states - states)
            states = sample.states
            fastest = np.fmax(fastest, speed)
            within &= within_limits(*sample)
            going &= within & ~is_at_rest(speed, fastest, np.abs(states) + typical)
            if not going.any():
                return Released(step, model.with_states(points, states)[within])
        return Released(None, points[:0])

    def _open_where_free(self, width: Array) -> Array:
        """The half-widths of a box, but infinite for the states that may rest anywhere, or that follow a setpoint."""
        model = self.loop
        (slopes,) = slopes_at(model, model.points(state=self.nominal_state[None]))
        lasting = np.abs(lasting_part(slopes.step[:, model.layout.columns.state])) @ width
        ends = self.released(model.points(state=self.nominal_state, reference=np.array([model.low, model.high])))
        lasting += np.abs(simulator_of(model).step(ends, self.horizon) - self.nominal_state).max(axis=0)
        return np.where(lasting < _FREE * width, width, np.inf)


def _crossing_steps(model: Model, nominal_state: Array) -> int:
    """Steps in which the ends of the range take a plant from its nominal state to a limit."""
    ends = np.array([model.low, model.high])
    ends = ends[(ends != model.nominal_reference).any(axis=1)]
    # A quarter of the way, since a full command often breaks some other limit at once.
    references = model.nominal_reference + (ends - model.nominal_reference) / 4
    points = model.points(state=nominal_state, reference=references)
    crossed = np.zeros(len(points), int)
    for step, sample in enumerate(simulate(model, points, LONGEST_CROSSING), 1):
        crossed[(crossed == 0) & ~within_limits(*sample)] = step
        if crossed.all():
            break
    return int(crossed.max()) // 4
