"""All that follows from a model, each part worked out when it is first needed."""

from __future__ import annotations

import functools

from ..checks import Array
from ..model.model import Model
from ..model.scenarios import Corners
from .admissible import SteadySet
from .corners import choose_corners
from .delay import reaction_steps
from .probes import state_scale, transient_steps
from .steady import SteadyStates


class Analysis:
    """Making one refuses a model that cannot be governed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.steady = SteadyStates(model)
        self._steady_sets: dict[float, SteadySet] = {}

    def __deepcopy__(self, memo: object) -> Analysis:
        return self

    @property
    def nominal_state(self) -> Array:
        return self.steady.nominal_state

    @property
    def nominal_margins(self) -> Array:
        return self.steady.nominal_margins

    @property
    def admissible(self) -> SteadySet:
        """The steady set at the plant's own epsilon."""
        return self.steady_set(self.model.epsilon)

    def steady_set(self, epsilon: float) -> SteadySet:
        if epsilon not in self._steady_sets:
            self._steady_sets[epsilon] = SteadySet(self.steady, epsilon)
        return self._steady_sets[epsilon]

    def start_reference(self, demand: Array, measured: Array) -> Array:
        """Where an episode starts: the admissible reference nearest the demand."""
        return self.admissible.nearest(demand)

    def start_state(self, reference: Array, measured: Array) -> Array:
        """The state in which an episode starts under a reference, or NaN if it has none."""
        return self.steady.solve(self.model.points(reference=reference[None], measured=measured))[0]

    @property
    def horizon(self) -> int:
        return self.model.given_horizon or self.transient_steps

    @functools.cached_property
    def transient_steps(self) -> int:
        return transient_steps(self.admissible)

    @functools.cached_property
    def reaction_steps(self) -> int:
        return reaction_steps(self.model)

    @functools.cached_property
    def corners(self) -> Corners:
        return choose_corners(self.model, self.nominal_state)

    @functools.cached_property
    def state_scale(self) -> Array:
        """How far each state strays from the nominal one while the limits hold."""
        return state_scale(self.admissible, self.horizon)
