"""Propose a horizon and a tightening for a plant, by simulation."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from .. import checks
from ..analysis.analysis import Analysis
from ..analysis.probes import probe_steps
from ..backends.cpu.guards import warn_if_coarse
from ..backends.cpu.rowwise import Rowwise
from ..definition.plant import Plant, analysis_of
from ..model.model import MAX_HORIZON

_PROBES = 256
_DEVIATIONS = 6.0  # of the noise in a margin, that a steady state leaves room for
_EPSILONS = (0.01, 0.9)


def calibrate(plant: Plant, *, seed: int = 0) -> dict[str, Any]:
    """Governor settings that suit a plant: `horizon`, `epsilon` and `precision`.

    `epsilon` leaves room for six standard deviations of the noise in each margin. `horizon` is twice the latest
    time at which a transient came closest to a limit. Both are evidence from a sample, not a proof.
    It warns if float32 is too coarse for the plant, and then proposes float64.

    Example:
        >>> import rg_gym
        >>> plant = rg_gym.plants.stirred_tank()
        >>> governor = rg_gym.ReferenceGovernor(plant, **calibrate(plant))
    """
    analysis = analysis_of(plant)
    generator = np.random.default_rng(checks.integer("seed", seed, 0))
    steps = min(max(2 * analysis.transient_steps, 256), MAX_HORIZON)
    with np.errstate(all="ignore"):
        epsilon = _epsilon(analysis, steps, generator)
        horizon = _horizon(analysis, steps, epsilon, generator)
    return {"horizon": horizon, "epsilon": epsilon, "precision": "float64" if warn_if_coarse(analysis) else "float32"}


def _epsilon(analysis: Analysis, steps: int, generator: np.random.Generator) -> float:
    model = analysis.model
    step, margins = Rowwise(model.step, _PROBES), Rowwise(model.margins, _PROBES)
    references = analysis.steady_set(0.0).references
    references = references[np.linspace(0, len(references) - 1, _PROBES).astype(int)]
    held = model.points(reference=references)
    states = analysis.steady.solve(held)
    steady, nominal = margins(model.moved(held, states)), analysis.steady.nominal_margins
    sums, squares = np.zeros((2, *steady.shape))
    for _ in range(steps):
        states = step(model.moved(held, states)) + model.disturbance.draw(generator, _PROBES)
        # The error counts twice: it moves the estimate, and the governor then allows for it again.
        change = margins(model.moved(held, states + 2 * model.state_error.draw(generator, _PROBES))) - steady
        sums, squares = sums + change, squares + change**2
    # Just enough to rule out every reference that the noise could push over a limit.
    bias = sums / steps
    noisy = ~(steady + bias >= _DEVIATIONS * np.sqrt(np.maximum(squares / steps - bias**2, 0))).all(axis=1)
    needed = float(np.nanmax((steady / nominal).min(axis=1)[noisy], initial=0.0)) + 1e-9
    if needed > _EPSILONS[1]:
        warnings.warn(
            "The noise can break a limit even near the nominal point, so no epsilon leaves room for it and the "
            "governor will often find no admissible reference. Widen the limits, or make the controller "
            "reject the disturbance better.",
            stacklevel=3,
        )
    return math.ceil(100 * min(max(needed, _EPSILONS[0]), _EPSILONS[1])) / 100


def _horizon(analysis: Analysis, steps: int, epsilon: float, generator: np.random.Generator) -> int:
    model = analysis.model
    step, margins = Rowwise(model.step, _PROBES), Rowwise(model.margins, _PROBES)
    held = probe_steps(analysis.admissible, _PROBES)
    states = held[:, model.layout.columns.state]
    nominal, latest = analysis.steady.nominal_margins, 0
    for _ in range(4):  # from rest first, then from where the last transients had come to
        # A dip matters only if it is deep enough to use up the tightening.
        lowest = margins(model.moved(held, analysis.steady.solve(held))) - 0.5 * epsilon * nominal
        x, within = states, np.ones(_PROBES, bool)
        turning = np.rint(steps ** generator.uniform(0, 0.8, _PROBES))
        for j in range(steps):
            now = margins(model.moved(held, x))
            if (within[:, None] & (now < lowest)).any():
                latest = max(latest, j)
            lowest, within = np.fmin(lowest, now), within & (now >= 0).all(axis=1)
            states = np.where((within & (j == turning))[:, None], x, states)
            x = step(model.moved(held, x))
        held = held + generator.uniform(size=(_PROBES, 1)) ** 2 * (generator.permutation(held) - held)
    least = min(max(analysis.steady.settling_steps / 4, 16), 64)  # for noise to build up
    return min(8 * math.ceil(max(2 * latest, least) / 8), MAX_HORIZON)
