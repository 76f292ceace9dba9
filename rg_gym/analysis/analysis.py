"""All that follows from a model, each part worked out when it is first needed."""

from __future__ import annotations

import functools

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..model.scenarios import Corners
from .accuracy import step_errors
from .admissible import SteadySet
from .corners import Variants, choose_corners, choose_variants
from .delay import reaction_steps
from .probes import Survey, state_scale, survey
from .steady import SteadyStates
from .transients import crossing_steps, steps_at_corners, transient_steps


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
    def integrates(self) -> bool:
        """Whether it rests in any of a continuum of states. Predictions then return to the nominal reference."""
        return self.steady.nominal.integrates

    @property
    def admissible(self) -> SteadySet:
        """The steady set at the plant's own epsilon."""
        return self.steady_set(self.model.epsilon)

    def steady_set(self, floor: Array | float) -> SteadySet:
        """`floor` is the share of the nominal margins to keep: one for all sides of the limits, or one for each."""
        shares = np.full(len(self.model.sides), floor, float)
        key = shares.tobytes()
        if key not in self._steady_sets:
            self._steady_sets[key] = SteadySet(self.steady, shares)
        return self._steady_sets[key]

    def start_reference(self, demand: Array, measured: Array) -> Array:
        """Where an episode starts: the admissible reference nearest the demand, or that at which the plant rests."""
        if self.integrates:
            return self.model.nominal_reference.copy()
        return self.admissible.nearest(demand, measured)

    def start_state(self, reference: Array, measured: Array) -> Array:
        """The state in which an episode starts under a reference, or NaN if it has none."""
        return self.steady.solve(self.model.points(reference=reference[None], measured=measured))[0]

    @property
    def horizon(self) -> int:
        return self.model.given_horizon or self.transient_steps

    @functools.cached_property
    def pace(self) -> int:
        """Steps in which a command has its full effect. For a plant that integrates, that may be many horizons."""
        if self.integrates:
            return max(self.horizon, crossing_steps(self.admissible))
        return self.horizon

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
        return survey(self.admissible, 4 * self.pace if self.integrates else self.horizon)

    @property
    def state_scale(self) -> Array:
        """How far each state strays from the nominal one while the limits hold."""
        return state_scale(self.model, self.nominal_state, self.survey.reach)
