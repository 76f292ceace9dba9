"""Choose the number of RK4 steps in a sample time, or check the one that was given."""

from __future__ import annotations

import dataclasses
import math
import warnings

from ..model.model import MAX_SUBSTEPS, Model
from .accuracy import TOO_COARSE, is_stiff
from .analysis import Analysis

_ACCURATE = 0.0025  # of a nominal margin
_SMOOTH_ORDER = 2  # RK4's is 4. Where a model switches it is about 1, and more substeps buy little.


def choose_substeps(model: Model) -> Analysis:
    """The analysis of the model with about the fewest substeps that are accurate."""
    substeps = 1
    analysis = Analysis(dataclasses.replace(model, substeps=substeps))
    while (error := _error_of(analysis)) > _ACCURATE and substeps < MAX_SUBSTEPS:
        ratio = (error / _ACCURATE) ** (1 / 4) if math.isfinite(error) else 2.0
        more = min(math.ceil(1.05 * ratio * substeps), MAX_SUBSTEPS)
        finer = Analysis(dataclasses.replace(model, substeps=more))
        if error <= TOO_COARSE / 2 and _error_of(finer) > error * (substeps / more) ** _SMOOTH_ORDER:
            break
        analysis = finer
        substeps = more
    return analysis


def check_substeps(analysis: Analysis) -> None:
    """Refuse a step that is unstable at the nominal point, and warn of one that is too coarse anywhere."""
    model = analysis.model
    if model.substeps is None:
        return
    advice = "Raise substeps, or leave it out to have it chosen."
    if model.substeps == MAX_SUBSTEPS:
        advice = "That is the most: lower dt, leave the fastest dynamics out of the model, or give step= instead."
    if _is_stiff_at_nominal(analysis):
        raise ValueError(
            f"The model is stable, but its RK4 step of {model.dt:g} with substeps={model.substeps} is unstable: "
            f"it is too long for the fastest dynamics. {advice}"
        )
    errors = analysis.step_errors
    if math.isinf(errors.max()):
        warnings.warn(
            f"RK4 with substeps={model.substeps} is unstable in part of the reference range where the model is "
            f"stable, so the governor will refuse references that are safe. {advice}",
            stacklevel=3,
        )
    elif errors.max() > TOO_COARSE:
        warnings.warn(
            f"RK4 with substeps={model.substeps} is too coarse for this plant: it misses "
            f"{model.sides[errors.argmax()].name!r} by {errors.max():.0%} of its nominal margin, so the governor "
            f"can certify references that are not safe. {advice}",
            stacklevel=3,
        )


def _is_stiff_at_nominal(analysis: Analysis) -> bool:
    model = analysis.model
    return bool(is_stiff(model, model.points(state=analysis.nominal_state[None]))[0])


def _error_of(analysis: Analysis) -> float:
    return math.inf if _is_stiff_at_nominal(analysis) else float(analysis.step_errors.max())
