"""All that follows from a model, each part worked out when it is first needed, and the choice of its substeps."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings

import numpy as np

from ..checks import Array, GovernorWarning
from ..model.model import MAX_SUBSTEPS, Model
from ..model.plans import Plan
from ..model.scenarios import Corners
from .admissible import SteadySet
from .equilibrium import SteadyStates
from .sensitivity import Variants, choose_corners, choose_variants, reaction_steps
from .transients import (
    TOO_COARSE,
    Survey,
    crossing_steps,
    is_stiff,
    state_scale,
    step_errors,
    steps_at_corners,
    survey,
    transient_steps,
)


class Analysis:
    """Making one refuses a model that cannot be governed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.steady = SteadyStates(model)
        self._steady_sets: dict[bytes, SteadySet] = {}

    def __deepcopy__(self, memo: object) -> Analysis:
        return self

    @property
    def nominal_state(self) -> Array:
        return self.steady.nominal.state

    @property
    def nominal_margins(self) -> Array:
        return self.steady.nominal.margins

    @property
    def plan(self) -> Plan:
        return self.steady.nominal.plan

    @property
    def admissible(self) -> SteadySet:
        """The steady set at the plant's own epsilon."""
        return self.steady_set(self.model.epsilon)

    def steady_set(self, floor: Array | float) -> SteadySet:
        """`floor` is the share of the nominal margins to keep: one for all sides of the limits, or one for each."""
        shares = np.full(len(self.model.constraints), floor, float)
        key = shares.tobytes()
        if key not in self._steady_sets:
            self._steady_sets[key] = SteadySet(self.steady, shares)
        return self._steady_sets[key]

    def start_reference(self, demand: Array, measured: Array) -> Array:
        """Where an episode starts: the admissible reference nearest the demand, or that at which the plant rests."""
        return self.plan.fallback(self.admissible.nearest(demand, measured))

    def start_state(self, reference: Array, measured: Array) -> Array:
        """The state in which an episode starts under a reference, or NaN if it has none."""
        return self.steady.solve(self.model.points(reference=reference[None], measured=measured))[0]

    @property
    def horizon(self) -> int:
        return self.model.given_horizon or self.transient_steps

    @functools.cached_property
    def response_steps(self) -> int:
        """Steps in which a command has its full effect. For a plant that integrates, that may be many horizons."""
        return self.horizon if self.plan.holds else max(self.horizon, crossing_steps(self.admissible))

    @functools.cached_property
    def transient_steps(self) -> int:
        return transient_steps(self.admissible)

    @functools.cached_property
    def slowest_steps(self) -> int:
        """`transient_steps`, or more if an error in a parameter can make the plant far slower."""
        if self.model.parameters and (steps := steps_at_corners(self.admissible)) > 2 * self.transient_steps:
            return steps
        return self.transient_steps

    @functools.cached_property
    def reaction_steps(self) -> int:
        return reaction_steps(self.model)

    @functools.cached_property
    def step_errors(self) -> Array:
        """RK4's error in each margin, as a share of the nominal one."""
        return step_errors(self.admissible)

    @functools.cached_property
    def corners(self) -> Corners:
        return choose_corners(self.model, self.nominal_state)

    @functools.cached_property
    def variants(self) -> Variants:
        return choose_variants(self.model, self.nominal_state)

    @functools.cached_property
    def survey(self) -> Survey:
        return survey(self.admissible, self.horizon if self.plan.holds else 4 * self.response_steps)

    @property
    def state_scale(self) -> Array:
        """How far each state strays from the nominal one while the limits hold."""
        return state_scale(self.model, self.nominal_state, self.survey.reach)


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
            GovernorWarning,
            stacklevel=3,
        )
    elif errors.max() > TOO_COARSE:
        warnings.warn(
            f"RK4 with substeps={model.substeps} is too coarse for this plant: it misses "
            f"{model.constraints[errors.argmax()].name!r} by {errors.max():.0%} of its nominal margin, so the governor "
            f"can certify references that are not safe. {advice}",
            GovernorWarning,
            stacklevel=3,
        )


def _is_stiff_at_nominal(analysis: Analysis) -> bool:
    model = analysis.model
    return bool(is_stiff(model, model.points(state=analysis.nominal_state[None]))[0])


def _error_of(analysis: Analysis) -> float:
    return math.inf if _is_stiff_at_nominal(analysis) else float(analysis.step_errors.max())
