"""How far RK4's steps take a prediction from the solution of the equations."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..checks import Array
from ..model.model import Model, within_limits
from .admissible import SteadySet
from .probes import at_parameter_corners, probe_steps, simulate
from .stability import exact_factors, integrated_factors, poles

TOO_COARSE = 0.02  # of a nominal margin
_PROBES = 128
_OUTLIERS = 2  # where a model switches, a rare probe switches a step apart at any step size
_STEPS = (16, 512)  # the fewest and the most to follow the probes for
_BUDGET = 2048  # substeps of the coarser simulation
_STIFF_SHARE = 0.02  # of the references; fewer may be the surroundings of an infinite slope
_NUDGE = 1e-3  # of the way to the nominal reference


def is_stiff(model: Model, points: Array) -> Array:
    """Whether RK4 makes a mode grow that in truth decays."""
    modes = poles(model, points)
    is_wrong = (integrated_factors(model, modes) > 1) & (exact_factors(model, modes) < 0.999)
    return np.asarray(is_wrong.any(axis=1))


def step_errors(admissible: SteadySet) -> Array:
    """For each side of a limit: how far the margin differs under steps half as long, as a share of the nominal one.

    Infinite if RK4 is unstable at references that the plant could hold.
    """
    model = admissible.model
    nominal = admissible.steady.nominal
    if model.substeps is None:
        return np.zeros(len(model.sides))
    steps = min(nominal.settling_steps, model.given_horizon or _STEPS[1], _BUDGET // model.substeps)
    steps = int(np.clip(steps, *_STEPS))
    with np.errstate(all="ignore"):
        if _loses_references(admissible, steps):
            return np.full(len(model.sides), np.inf)
        probes = at_parameter_corners(admissible, probe_steps(admissible, _PROBES, 1e-3))
        errors = _errors_along(model, probes, steps, nominal.margins)
    return np.sort(errors, axis=0)[-1 - _OUTLIERS]


def _errors_along(model: Model, points: Array, steps: int, nominal: Array) -> Array:
    """The largest error of each probe, until it leaves the limits."""
    finer = dataclasses.replace(model, substeps=2 * (model.substeps or 1))
    errors = np.zeros((len(points), len(nominal)))
    within = np.ones(len(points), bool)
    for coarse, fine in zip(simulate(model, points, steps), simulate(finer, points, steps), strict=True):
        # Beyond a limit, or far inside it, an error changes no verdict.
        shares = [np.nan_to_num(sample.margins / nominal).clip(0, 2) for sample in (coarse, fine)]
        gaps = np.abs(shares[0] - shares[1])
        staying = within_limits(*fine)
        gaps[staying & ~np.isfinite(coarse.states).all(axis=1)] = np.inf
        # When both have broken one limit, the others no longer matter.
        counts = within & (staying | within_limits(*coarse))
        errors[counts] = np.maximum(errors, gaps)[counts]
        within &= staying
        if not within.any():
            break
    return errors


def _loses_references(admissible: SteadySet, steps: int) -> bool:
    """Whether predictions run away from steady states that are in truth stable."""
    model = admissible.model
    held = model.points(reference=admissible.references)
    held = np.vstack([model.moved(held, admissible.states), probe_steps(admissible)])
    stiff = is_stiff(model, held)
    if stiff.mean() > _STIFF_SHARE:
        return True
    nominal = admissible.steady.nominal
    resting = held[: len(admissible.references)][stiff[: len(admissible.references)]]
    if not len(resting):
        return False
    nudged = resting + _NUDGE * (model.points(state=nominal.state) - resting)
    nudged = model.referred(nudged, resting[:, model.layout.columns.reference])
    steady = model.margins(resting)
    return not all(
        (np.abs(sample.margins - steady) <= TOO_COARSE * nominal.margins).all()
        for sample in simulate(model, nudged, steps)
    )
