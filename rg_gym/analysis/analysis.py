"""All that follows from a model, each part worked out when it is first needed, and the choice of its substeps."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ..checks import Array, GovernorWarning
from ..model.model import MAX_SUBSTEPS, Model
from ..model.plans import Hold, Plan
from ..model.scenarios import Corners
from .following import drift_gains
from .progress import Progress
from .sensitivity import reaction_steps
from .steady.admissible import SteadySet
from .steady.equilibrium import SteadyStates, newton
from .steady.stability import fastest_pole, is_misrepresented
from .tails import tail_steps
from .transients import (
    TOO_COARSE,
    Survey,
    crossing_steps,
    peaks_between_samples,
    state_scale,
    step_errors,
    steps_at_corners,
    survey,
    transient_steps,
)
from .variants import Variants, scenario_corners, unpushed_variants

Derived = TypeVar("Derived")

_ACCURATE = 0.0025  # of a nominal margin


def once_for_each(function: Callable[..., Derived]) -> Callable[..., Derived]:
    """Keep a function's results with the analysis that it was given, so that governors share them and none leaks."""

    @functools.wraps(function)
    def remembered(analysis: Analysis, *arguments: Hashable) -> Derived:
        key = (function.__name__, *arguments)
        if key not in analysis.derived:
            analysis.derived[key] = function(analysis, *arguments)
        return analysis.derived[key]

    return remembered


class Analysis:
    """Making one refuses a model that cannot be governed."""

    def __init__(self, model: Model, progress: Progress | None = None) -> None:
        self.model = model
        self.progress = progress or Progress()
        with self.progress.stage("finding its nominal state"):
            self.steady = SteadyStates(model)
        self._steady_sets: dict[bytes, SteadySet] = {}
        self.derived: dict[Hashable, Any] = {}  # see `once_for_each`

    def __deepcopy__(self, memo: object) -> Analysis:
        return self

    @property
    def nominal_state(self) -> Array:
        return self.steady.nominal.state

    @property
    def nominal_margins(self) -> Array:
        return self.steady.nominal.margins

    @functools.cached_property
    def plan(self) -> Plan:
        """What follows a candidate in a prediction."""
        plan = self.steady.nominal.plan
        model = self.model
        if plan.holds and model.counters_drift and model.drift.high.any() and model.actions is None:
            return Hold(model, drift_gains(self.admissible, self.horizon))
        return plan

    @functools.cached_property
    def without_recovery(self) -> Analysis:
        """The analysis for a governor that never leaves its fallback unasked, and so cannot follow a drift."""
        if not self.plan.drift_gains.any():
            return self
        return Analysis(dataclasses.replace(self.model, counters_drift=False))

    @property
    def admissible(self) -> SteadySet:
        """The steady set at the plant's own epsilon."""
        return self.steady_set(self.model.epsilon)

    def steady_set(self, floor: Array | float) -> SteadySet:
        """`floor` is the share of the nominal margins to keep: one for all sides of the limits, or one for each."""
        shares = np.full(len(self.model.constraints), floor, float)
        key = shares.tobytes()
        if key not in self._steady_sets:
            with self.progress.stage("solving for its steady states across the reference range"):
                self._steady_sets[key] = SteadySet(self.steady, shares)
        return self._steady_sets[key]

    def start_reference(self, demand: Array, measured: Array) -> Array:
        """Where an episode starts: the admissible reference nearest the demand, or that at which the plant rests."""
        return self.admissible.nearest(demand, measured) if self.plan.holds else self.model.nominal_reference.copy()

    def start_state(self, reference: Array, measured: Array) -> Array:
        """The state in which an episode starts under a reference, or NaN if it has none."""
        return self.steady.solve(self.model.points(reference=reference[None], measured=measured))[0]

    @property
    def horizon(self) -> int:
        return self.model.given_horizon or self.slowest_steps

    @functools.cached_property
    def response_steps(self) -> int:
        """Steps in which a command has its full effect. For a plant that integrates, that may be many horizons."""
        steps = self.model.given_horizon or self.transient_steps
        return steps if self.plan.holds else max(steps, crossing_steps(self.admissible))

    @functools.cached_property
    def transient_steps(self) -> int:
        with self.progress.stage("simulating step responses, to choose a horizon"):
            return transient_steps(self.admissible)

    @functools.cached_property
    def slowest_steps(self) -> int:
        """`transient_steps`, or more where a response starts late, or an error in a parameter slows the plant."""
        steps = tail_steps(self.admissible, self.transient_steps)
        if self.steady.nominal.plan.has_feedback and steps <= 2 * self.transient_steps:  # the end check covers that
            steps = self.transient_steps
        if self.model.parameters and (at_corners := steps_at_corners(self.admissible)) > 2 * steps:
            return at_corners
        return steps

    @functools.cached_property
    def reaction_steps(self) -> int:
        return reaction_steps(self.model)

    @functools.cached_property
    def step_errors(self) -> Array:
        """The error of the substeps in each margin, as a share of the nominal one."""
        with self.progress.stage("checking the accuracy of its step"):
            return step_errors(self.admissible)

    @functools.cached_property
    def missed_peaks(self) -> Array:
        """How much of a peak the samples can miss in each margin, as a share of the nominal one."""
        with self.progress.stage("looking for peaks between its samples"):
            return peaks_between_samples(self.admissible)

    @functools.cached_property
    def corners(self) -> Corners:
        return scenario_corners(self.admissible, self.horizon)

    @functools.cached_property
    def variants(self) -> Variants:
        return unpushed_variants(self.admissible, self.horizon)

    @functools.cached_property
    def survey(self) -> Survey:
        return survey(self.admissible, self.response_steps * (1 if self.plan.holds else 4))

    @property
    def state_scale(self) -> Array:
        """How far each state strays from the nominal one while the limits hold."""
        return state_scale(self.model, self.nominal_state, self.survey.reach)


def analyse(model: Model, substeps: int | None) -> Analysis:
    """The analysis of the model with the given substeps, or with about the fewest that are accurate.

    It refuses a step that is unstable at the nominal point, and warns of one that is too coarse anywhere.
    """
    if not (model.is_integrated or model.between_samples):
        return Analysis(model)
    point = _about_nominal(model)
    if substeps is None:
        analysis = _choose_method(model, point)
    else:
        model = model.refined(substeps)
        analysis = None if is_misrepresented(model, point)[0] else Analysis(model)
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
    implicit = _fewest_substeps(dataclasses.replace(model, implicit=True), point, progress)
    return implicit if _error_of(implicit) < error else explicit


def _fewest_substeps(model: Model, point: Array, progress: Progress) -> Analysis | None:
    """None if even the most substeps misrepresent the plant at the point."""

    def analysed(substeps: int) -> Analysis | None:
        # Recording a sampled loop takes long, so its stability is judged first.
        flow = model.flow and model.flow._replace(substeps=substeps)
        draft = dataclasses.replace(model, flow=flow) if flow else model.refined(substeps)
        return None if is_misrepresented(draft, point)[0] else Analysis(model.refined(substeps), progress)

    substeps = _first_substeps(model, point)
    analysis = analysed(substeps)
    order = 2 if model.between_samples else 3 if model.implicit else 4  # a peak is missed by the square of a substep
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
    if model.flow is None:
        return 1
    fastest = fastest_pole(model, point, swinging=model.implicit or not model.is_integrated)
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
    method = "The implicit method" if model.implicit else "RK4" if model.is_integrated else "The check between samples"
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
