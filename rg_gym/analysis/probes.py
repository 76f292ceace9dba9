"""Probes: the points from which a plant is simulated before its first decision, and where they go.

Each function gives rows of points. All are seeded, so a plant gets the same probes each time.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from ..checks import Array, GovernorWarning
from ..model.model import Model, within_limits
from .rest import is_at_rest
from .simulator import simulate, simulator_of
from .steady.admissible import SteadySet
from .steady.corners import box_corners

LONGEST_CROSSING = 4096  # steps, for a plant that integrates to reach a limit
_LONGEST_SURVEY = 1024  # steps
_SHORTEST_RUN = 256  # steps, since a plant may all but stop on its way, and then go on
_SPACING = 1.25  # from one step at which points are taken to the next
_DISTANCES = np.geomspace(1e-6, 1e3, 256)  # of a state's nominal size, or of 1
_BESIDE = 0.9  # of the way to a limit
_OPERATING_POINTS = 5
_BUDGET = 4 * 10**10  # operations for one check, which take about ten seconds
_FEWEST = 8  # probes
_HALVINGS = 8


def affordable(model: Model, wanted: int, steps_of_each: int, check: str) -> int:
    """How many probes a check gets: those `wanted`, or for a very large model fewer, with a warning."""
    count = max(_BUDGET // (steps_of_each * len(model.substep.nodes) * (model.substeps or 1)), _FEWEST)
    if count >= wanted:
        return wanted
    warnings.warn(
        f"This model is so large that {check} got {count} probes in place of {wanted}, and may have missed a case. "
        "Test the governor with rg_gym.stress, or leave the fastest dynamics out of the model.",
        GovernorWarning,
        stacklevel=2,
    )
    return count


def probe_steps(admissible: SteadySet, count: int = 64, smallest: float = 0.01) -> Array:
    """Points at a steady state, under another reference, with steps of all sizes from the `smallest` share up."""
    model = admissible.model
    generator = np.random.default_rng(0)
    references = admissible.references
    spread_evenly = np.linspace(0, len(references) - 1, count).astype(int)
    starting = generator.permutation(spread_evenly)
    start = references[starting]
    toward = references[generator.permutation(spread_evenly)]
    target = start + np.geomspace(smallest, 1.0, count)[:, None] * (toward - start)
    measured = generator.uniform(*model.measured_range, (count, len(model.measured)))
    measured[::2] = model.nominal.measured  # at which these references are known to be admissible
    states = admissible.states[starting]
    if model.measured:
        states = admissible.steady.solve(model.points(reference=start, measured=measured))
    return model.points(state=states, reference=target, measured=measured)


def long_strokes(admissible: SteadySet, count: int) -> Array:
    """`probe_steps`, of which a third cross the range from its ends. On those a loop saturates most."""
    starts = probe_steps(admissible, count, smallest=0.05)
    references = admissible.references
    ends = np.array([references.sum(axis=1).argmin(), references.sum(axis=1).argmax()])
    first = np.resize(ends, count // 3)
    ways = np.linspace(1.0, 0.5, len(first))[:, None] * (references[ends.sum() - first] - references[first])
    starts[: len(first)] = admissible.model.points(state=admissible.states[first], reference=references[first] + ways)
    return starts


def at_parameter_corners(admissible: SteadySet, probes: Array) -> Array:
    """The probes, and the same again with the uncertain parameters at each of their corners in turn."""
    model = admissible.model
    if not model.parameters:
        return probes
    corners = admissible.parameters[1:]
    varied = probes.copy()
    varied[:, model.layout.columns.parameters] = corners[np.arange(len(probes)) % len(corners)]
    return np.vstack([probes, varied])


def signal_corners(model: Model, most: int) -> Array:
    """Rows of the measured signals at the ends of their ranges. There are none for a plant with no signal."""
    is_high = box_corners(len(model.measured), most)[: most if model.measured else 0]
    return np.where(is_high, model.measured_range.high, model.measured_range.low)


def on_the_way(model: Model, probes: Array) -> Array:
    """Points of the probes at ever later steps, until they break a limit or have all come to rest.

    Under a saturated drive, the time to stop grows for as long as the plant gathers speed.
    """
    probes = _starting_within(model, probes)
    probes = probes[: affordable(model, len(probes), LONGEST_CROSSING, "the survey of its transients")]
    within = np.ones(len(probes), bool)
    earlier = probes[:, model.layout.columns.state]
    fastest = np.zeros_like(earlier)
    taken = []
    due = 0.0
    for step, sample in enumerate(simulate(model, probes, LONGEST_CROSSING)):
        within &= within_limits(*sample)
        with np.errstate(all="ignore"):
            speed = np.abs(sample.states - earlier)
        earlier = sample.states
        fastest = np.fmax(fastest, speed)
        if step >= due:
            taken.append(model.with_states(probes[within], sample.states[within]))
            due = _SPACING * step
            if step > _SHORTEST_RUN and is_at_rest(speed, fastest, np.abs(earlier))[within].all():
                break
        if not within.any():
            break
    return np.vstack(taken)


def toward_limits(model: Model, probes: Array, steps: int) -> tuple[Array, Array]:
    """Each probe where it loses a margin fastest, and then halfway from there to where that margin is least.

    Only the steps count at which it is still within the limits.
    """
    samples = list(simulate(model, probes, min(steps, _LONGEST_SURVEY)))
    within = np.logical_and.accumulate([within_limits(*sample) for sample in samples])
    states, margins = map(np.array, zip(*samples, strict=True))
    rows = np.arange(len(probes))
    with np.errstate(all="ignore"):
        losses = np.nan_to_num(-np.diff(margins, axis=0, prepend=margins[:1]) / np.abs(margins[0]).max(axis=0))
    fastest = np.where(within, losses.max(axis=-1), 0.0).argmax(axis=0)
    approached = losses[fastest, rows].argmax(axis=-1)
    nearest = np.where(within, margins[:, rows, approached], np.inf).argmin(axis=0)
    first, second = (model.with_states(probes, states[step, rows]) for step in (fastest, (fastest + nearest) // 2))
    return first, second


def _starting_within(model: Model, probes: Array) -> Array:
    """A reference that breaks a limit at once is taken nearer to the nominal one, until it does not."""
    for _ in range(_HALVINGS):
        references = probes[:, model.layout.columns.reference]
        breaks = (simulator_of(model).margins(probes) < 0).any(axis=1, keepdims=True)
        probes = model.with_references(probes, np.where(breaks, (references + model.nominal_reference) / 2, references))
    return probes


def steady_points(admissible: SteadySet) -> Array:
    """The nominal point first, then steady states across the parameters' corners and the admissible references."""
    model = admissible.model
    rows = np.linspace(0, len(admissible.references) - 1, _OPERATING_POINTS).astype(int)
    across = model.points(state=admissible.states[rows], reference=admissible.references[rows])
    corners = model.points(parameters=admissible.parameters)
    corners = model.with_states(corners, admissible.steady.solve(corners))
    return np.vstack([corners, across])


def out_of_phase(model: Model, probes: Array) -> Array:
    """The probes, each some way into its response. From rest, all peak at the same times, which substeps may hit."""
    states = probes[:, model.layout.columns.state]
    later = simulator_of(model).step(probes, 1 + getattr(model.flow, "delay", 0))
    shares = np.random.default_rng(0).uniform(size=(len(probes), 1))
    return model.with_states(probes, states + shares * (later - states))


def nudged(model: Model, shares: tuple[float, ...]) -> Array:
    """For each action and end of its range, and then each share: the point after one step that far toward that end."""
    ways = np.vstack([np.diag(end - model.nominal_reference) for end in (model.low, model.high)])
    points = model.points(reference=model.nominal_reference + ways[:, None] * np.array(shares)[:, None])
    return model.with_states(points, model.step(points))


def distances_to_limits(model: Model) -> Array:
    """How far each state can go alone from the nominal point, down (row 0) and up (row 1). Infinite with no limit."""
    ways = np.array([-1.0, 1.0])[:, None, None] * np.eye(model.n_states)
    sizes = np.maximum(np.abs(model.state_guess), 1.0)
    distances = _DISTANCES[:, None, None] * np.ones((2, 1)) * sizes
    states = model.state_guess + distances[..., None] * ways
    with np.errstate(all="ignore"):
        within = within_limits(states, simulator_of(model).margins(model.points(state=states)))
    last_within = np.maximum(within.argmin(axis=0) - 1, 0)
    return np.where(within.all(axis=0), np.inf, _DISTANCES[last_within] * sizes)


def beside_limits(model: Model) -> Array:
    """Points at which one state alone is near a limit. A held action may topple an unstable plant long before."""
    distances = distances_to_limits(model)
    ways = np.vstack([np.diag(-distances[0]), np.diag(distances[1])])
    return model.points(state=model.state_guess + _BESIDE * ways[np.isfinite(distances).ravel()])


class Survey(NamedTuple):
    """Where the probes go while the limits hold."""

    reach: Array  # how far each state strays from the nominal one
    closest: Array  # for each constraint, the point that comes nearest to it
    last: Array  # the last point of each probe


def survey(admissible: SteadySet, steps: int) -> Survey:
    model = admissible.model
    nominal = admissible.steady.nominal
    points = probe_steps(admissible)
    reach = np.zeros(model.n_states)
    least = nominal.margins.copy()
    closest = np.tile(model.points(state=nominal.state), (len(model.constraints), 1))
    last = model.with_states(points, nominal.state)
    within = np.ones(len(points), bool)
    for states, margins in simulate(model, points, min(steps, _LONGEST_SURVEY)):
        within &= within_limits(states, margins)
        if not within.any():
            break
        last[within] = model.with_states(points[within], states[within])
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
