"""Choose the plan for a model, and the method and the substeps of its integration."""

from __future__ import annotations

import dataclasses
import math
import warnings

import numpy as np

from ..analysis.accuracy import TOO_COARSE
from ..analysis.progress import Progress
from ..analysis.steady.equilibrium import find_nominal, newton
from ..analysis.steady.stability import fastest_pole, is_misrepresented
from ..checks import Array, GovernorWarning
from ..model.integration import Method
from ..model.model import MAX_SUBSTEPS, Model
from .backup import BackupAnalysis
from .base import Analysis
from .hold import HoldAnalysis
from .stop import StopAnalysis

_ACCURATE = 0.0025  # of a nominal margin
_ORDERS = {Method.RK4: 4, Method.IMPLICIT: 3}
_ORDER_OF_PEAKS = 2  # a peak is missed by the square of a substep


def with_plan(model: Model, progress: Progress | None = None) -> Analysis:
    """The analysis under the plan that suits the model. It refuses a model that none can govern."""
    progress = progress or Progress()
    with progress.stage("finding its nominal state"):
        if model.backup is not None:
            return BackupAnalysis(model, progress)
        nominal = find_nominal(model)
        if nominal.feeds_integrator is not None:
            return StopAnalysis(model, nominal, progress)
        return HoldAnalysis(model, nominal, progress)


def analyse(model: Model, substeps: int | None) -> Analysis:
    """The analysis of the model with the given substeps, or with about the fewest that are accurate.

    It refuses a step that is unstable at the nominal point, and warns of one that is too coarse anywhere.
    """
    if not (model.is_integrated or model.between_samples):
        return with_plan(model)
    point = _about_nominal(model)
    if substeps is None:
        analysis = _choose_method(model, point)
    else:
        model = model.refined(substeps)
        analysis = None if is_misrepresented(model, point)[0] else with_plan(model)
    if analysis is None or _is_wrong_at_nominal(analysis):
        raise ValueError(_why_unstable(model, substeps))
    if message := _why_inaccurate(analysis, substeps):
        warnings.warn(message, GovernorWarning, stacklevel=3)
    return analysis


def _about_nominal(model: Model) -> Array:
    """The nominal point, as far as it can be found without taking a step."""
    guess = model.points()[None]
    if model.flow is not None:
        return guess
    state = newton(model, model.state_guess[None], guess)
    return model.with_states(guess, state) if np.isfinite(state).all() else guess


def _choose_method(model: Model, point: Array) -> Analysis | None:
    """RK4 wherever it can serve, since the implicit method costs more for each substep and has a lower order."""
    progress = Progress()
    explicit = _fewest_substeps(model, point, progress)
    error = _error_of(explicit)
    is_stiff = math.isinf(error) or fastest_pole(model, point) * model.dt > MAX_SUBSTEPS
    if error <= TOO_COARSE or not is_stiff or not model.is_integrated:
        return explicit
    implicit = _fewest_substeps(dataclasses.replace(model, method=Method.IMPLICIT), point, progress)
    # Where RK4 fails at the nominal point itself, an implicit method that fails only far from it is still of use.
    return implicit if _error_of(implicit) < error or explicit is None or _is_wrong_at_nominal(explicit) else explicit


def _fewest_substeps(model: Model, point: Array, progress: Progress) -> Analysis | None:
    """None if even the most substeps misrepresent the plant at the point."""

    def analysed(substeps: int) -> Analysis | None:
        # Recording a sampled loop takes long, so its stability is judged first.
        flow = model.flow and model.flow._replace(substeps=substeps)
        draft = dataclasses.replace(model, flow=flow) if flow else model.refined(substeps)
        return None if is_misrepresented(draft, point)[0] else with_plan(model.refined(substeps), progress)

    substeps = _first_substeps(model, point)
    analysis = analysed(substeps)
    order = _ORDER_OF_PEAKS if model.between_samples else _ORDERS[model.method]
    while (error := _error_of(analysis)) > _ACCURATE and substeps < MAX_SUBSTEPS:
        ratio = (error / _ACCURATE) ** (1 / order) if math.isfinite(error) else 2.0
        more = min(math.ceil(1.05 * ratio * substeps), MAX_SUBSTEPS)
        finer = analysed(more)
        if error <= TOO_COARSE / 2 and _error_of(finer) > error * (substeps / more) ** (order / 2):
            break  # where a model switches, the order is about 1, and more substeps buy little
        analysis = finer
        substeps = more
    return analysis


def _first_substeps(model: Model, point: Array) -> int:
    """Fewer could make a sampled loop look unstable, or let a swing pass unseen between two substeps."""
    if model.flow is None and model.is_integrated:
        return 1
    fastest = fastest_pole(model, point, swinging=model.method is Method.IMPLICIT or not model.is_integrated)
    return int(np.clip(np.ceil(fastest * model.dt / 1.5), 1, MAX_SUBSTEPS))


def _why_unstable(model: Model, substeps: int | None) -> str:
    if substeps is not None:
        return (
            f"The model is stable, but its RK4 step of {model.dt:g} with substeps={substeps} is unstable: "
            f"it is too long for the fastest dynamics. {_advice(substeps)}"
        )
    return (
        f"Even with substeps={MAX_SUBSTEPS}, a step of {model.dt:g} is too long for the fastest dynamics. RK4 is "
        "unstable there, and an implicit method would damp a fast swing that in truth goes on. "
        f"{_advice(substeps)}"
    )


def _why_inaccurate(analysis: Analysis, substeps: int | None) -> str | None:
    model = analysis.model
    errors = analysis.step_errors
    method = model.method.value if model.is_integrated else "The check between samples"
    if math.isinf(errors.max()):
        return (
            f"{method} with substeps={model.resolution} is unstable in part of the reference range where the model is "
            f"stable, so the governor will refuse references that are safe. {_advice(substeps)}"
        )
    if errors.max() > TOO_COARSE:
        return (
            f"{method} with substeps={model.resolution} is too coarse for this plant: it misses "
            f"{model.constraints[errors.argmax()].name!r} by {errors.max():.0%} of its nominal margin, so the governor "
            f"can certify references that are not safe. {_advice(substeps)}"
        )
    return None


def _advice(given_substeps: int | None) -> str:
    if given_substeps is None:
        return "That is the most: lower dt, leave the fastest dynamics out of the model, or give step= instead."
    if given_substeps == MAX_SUBSTEPS:
        return "Leave substeps out, so that a stiff plant gets an implicit method, or lower dt."
    return "Raise substeps, or leave it out to have it chosen."


def _is_wrong_at_nominal(analysis: Analysis) -> bool:
    model = analysis.model
    return bool(is_misrepresented(model, model.points(state=analysis.nominal_state[None]))[0])


def _error_of(analysis: Analysis | None) -> float:
    return math.inf if analysis is None or _is_wrong_at_nominal(analysis) else float(analysis.step_errors.max())
