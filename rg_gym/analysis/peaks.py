"""Peaks that lie between the times at which a model's limits are checked."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..checks import Array
from ..model.flows import SampledFlow
from ..model.model import Model
from .simulator import simulate, simulator_of
from .steady.stability import fastest_pole

_ZOOM = 8  # from one stretch at the start of a step to the next shorter one
_ZOOMED_SUBSTEPS = 16
_MOST_ZOOMS = 12

_ROUNDS = 3  # from rest first, and then from the middle of the last transient
_LEAST_SUBSTEPS = 5
_MOST_SUBSTEPS = 32  # more than accuracy needs


def with_peaks(model: Model, substeps: int, dt: float | None = None) -> Model:
    """The model whose limits are checked after each of so many substeps."""
    return dataclasses.replace(model, between_samples=True, dt=dt or model.dt).refined(substeps)


def early_margins(model: Model, probes: Array) -> Array:
    """The least margins of each probe within the first substep after its reference has acted.

    A mode that is far faster than a substep can overshoot there and be gone. Halving the substeps would not show
    that, so ever shorter stretches are simulated, down to that mode's time constant.
    """
    simulator = simulator_of(model)
    if isinstance(model.flow, SampledFlow) and model.flow.delay:
        probes = model.with_states(probes, simulator.step(probes, model.flow.delay))
    least = simulator.margins(probes)
    fastest = fastest_pole(model, probes[:: max(len(probes) // 8, 1)])
    stretch = model.dt / (model.resolution or 1)
    for _ in range(_MOST_ZOOMS):
        if stretch * fastest <= 1:
            break
        _, after = simulate(with_peaks(model, _ZOOMED_SUBSTEPS, stretch), probes, 1)
        least = np.fmin(least, after.margins)
        stretch /= _ZOOM
    return least


def missed_peaks(model: Model, probes: Array, steps: int, nominal_margins: Array, may_stay: bool) -> Array:
    """For each constraint: the most by which the samples miss the peak of a response that passes at all of them.

    Args:
        model: One that moves between its samples.
        probes: Where the responses start.
        steps: How long to follow each.
        nominal_margins: The result is a share of these.
        may_stay: Whether a reference may stay. If not, every second response is to the nominal reference.
    """
    substeps = model.resolution or 1
    swings = min(np.ceil(2 * fastest_pole(model, probes[:1], swinging=True) * model.dt), _MOST_SUBSTEPS)
    fine = with_peaks(model, max(substeps, _LEAST_SUBSTEPS, int(swings)))
    columns = model.layout.columns
    generator = np.random.default_rng(0)
    missed = np.zeros(len(nominal_margins))
    for number in range(_ROUNDS):
        states, within_steps = map(np.array, zip(*simulate(fine, probes, steps), strict=True))
        at_samples = simulator_of(fine).margins(model.with_states(probes, states))
        least = within_steps.min(axis=0)
        if number == 0:
            least = np.minimum(least, early_margins(model, probes))
        passes = np.logical_and.accumulate((at_samples >= 0).all(axis=-1))
        # A peak on the far side of the nominal point does not matter to this limit.
        gaps = np.minimum(at_samples.min(axis=0), nominal_margins) - least
        missed = np.fmax(missed, np.fmax.reduce(gaps[passes[-1]] / nominal_margins, axis=0, initial=0.0))

        turning = (passes.sum(axis=0).clip(1) ** generator.uniform(size=len(probes))).astype(int) - 1
        probes = model.with_states(probes, states[turning, np.arange(len(probes))])
        references = probes[:, columns.reference]
        following = references + generator.uniform(size=(len(probes), 1)) ** 2 * (references[::-1] - references)
        probes = model.with_references(probes, following if may_stay or number else model.nominal_reference)
    return missed
