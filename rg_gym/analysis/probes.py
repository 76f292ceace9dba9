"""Step responses between admissible steady states: a sample of what a governed plant goes through."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Model, within_limits
from .admissible import SteadySet

LONGEST_CROSSING = 4096  # steps, for a plant that integrates to reach a limit
_LONGEST_SURVEY = 1024  # steps
_OPERATIONS = 2**20  # in a run toward the limits, so that a large model does not take minutes to make
_SHORTEST_RUN = 512  # steps
_SPACING = 1.25  # from one step at which points are taken to the next


class Sample(NamedTuple):
    """One step of a simulation, with a row for each probe."""

    states: Array
    margins: Array


def probe_steps(admissible: SteadySet, count: int = 64, smallest: float = 0.01) -> Array:
    """Points at a steady state, under another reference, with steps of all sizes from the `smallest` share up."""
    model = admissible.model
    generator = np.random.default_rng(0)
    references = admissible.references
    ends = references[np.linspace(0, len(references) - 1, count).astype(int)]
    start = generator.permutation(ends)
    toward = generator.permutation(ends)
    target = start + np.geomspace(smallest, 1.0, count)[:, None] * (toward - start)
    measured = generator.uniform(*model.measured_range, (count, len(model.measured)))
    measured[::2] = model.nominal.measured  # at which these references are known to be admissible
    states = admissible.steady.solve(model.points(reference=start, measured=measured))
    return model.points(state=states, reference=target, measured=measured)


def at_parameter_corners(admissible: SteadySet, probes: Array) -> Array:
    """The probes, and the same again with the uncertain parameters at each of their corners in turn."""
    model = admissible.model
    if not model.parameters:
        return probes
    corners = admissible.parameters[1:]
    varied = probes.copy()
    varied[:, model.layout.columns.parameters] = corners[np.arange(len(probes)) % len(corners)]
    return np.vstack([probes, varied])


def simulate(model: Model, points: Array, steps: int) -> Iterator[Sample]:
    """Steps 0 to `steps`, undisturbed and with the references held."""
    for _ in range(steps + 1):
        yield Sample(points[:, model.layout.columns.state], model.margins(points))
        points = model.moved(points, model.step(points))


def on_the_way(model: Model, probes: Array) -> Array:
    """Points of the probes at ever later steps, until they break a limit.

    Under a saturated drive, the time to stop grows for as long as the plant gathers speed.
    """
    within = np.ones(len(probes), bool)
    taken = []
    due = 0.0
    steps = int(np.clip(_OPERATIONS // len(model.step.nodes), _SHORTEST_RUN, LONGEST_CROSSING))
    for step, sample in enumerate(simulate(model, probes, steps)):
        within &= within_limits(*sample)
        if step >= due:
            taken.append(model.moved(probes[within], sample.states[within]))
            due = _SPACING * step
        if not within.any():
            break
    return np.vstack(taken)


class Survey(NamedTuple):
    """Where the probes go while the limits hold."""

    reach: Array  # how far each state strays from the nominal one
    closest: Array  # for each side of a limit, the point that comes nearest to it
    last: Array  # the last point of each probe


def survey(admissible: SteadySet, steps: int) -> Survey:
    model = admissible.model
    nominal = admissible.steady.nominal
    points = probe_steps(admissible)
    reach = np.zeros(model.n_states)
    least = nominal.margins.copy()
    closest = np.tile(model.points(state=nominal.state), (len(model.sides), 1))
    last = model.moved(points, nominal.state)
    within = np.ones(len(points), bool)
    for states, margins in simulate(model, points, min(steps, _LONGEST_SURVEY)):
        within &= within_limits(states, margins)
        if not within.any():
            break
        last[within] = model.moved(points[within], states[within])
        reach = np.maximum(reach, np.abs(states[within] - nominal.state).max(axis=0))
        nearest = np.where(within[:, None], margins, np.inf).argmin(axis=0)
        lowest = margins[nearest, np.arange(len(least))]
        closest[lowest < least] = last[nearest[lowest < least]]
        least = np.minimum(least, lowest)
    return Survey(reach, closest, last)


def state_scale(model: Model, nominal_state: Array, reach: Array) -> Array:
    """A size for each state: its reach, but no less than its noise, and 1 if it never moves."""
    scale = np.maximum(reach, 3 * model.disturbance.extent)
    return np.where(scale > 1e-12 * np.abs(nominal_state) + 1e-30, scale, 1.0)
