"""`Analysis`: all that follows from a model and its plan, each part worked out when it is first needed.

What depends on the plan is a method here, which `hold.py`, `stop.py` and `backup.py` fill in.
"""

from __future__ import annotations

import dataclasses
import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..analysis.accuracy import PROBES, response_errors, step_errors
from ..analysis.linearise import Slopes, is_linear, reaction_steps, slopes_at
from ..analysis.probes import Survey, on_the_way, probe_steps, signal_corners, state_scale, steady_points, survey
from ..analysis.progress import Progress
from ..analysis.steady.admissible import Grid, SteadySet
from ..analysis.steady.corners import MAX_CORNERS
from ..analysis.steady.equilibrium import SteadyStates, settling_steps
from ..analysis.steady.stability import poles
from ..analysis.tails import tail_steps
from ..checks import Array, GovernorWarning
from ..model.model import MAX_HORIZON, Model
from ..model.plans import Plan
from ..tracing.program import Program
from .cases import Cases
from .noise import WORST
from .tightening import Term

Derived = TypeVar("Derived")

LONGEST_SETTLING = 8192  # steps that probes are followed for, unless the poles say that they need more
FOLLOWED_HORIZONS = 8  # then a prediction that has not settled, such as a limit cycle, is judged by its trend


def once_for_each(function: Callable[..., Derived]) -> Callable[..., Derived]:
    """Keep a function's results with the analysis that it was given, so that governors share them and none leaks."""

    @functools.wraps(function)
    def remembered(analysis: Analysis, *arguments: Hashable) -> Derived:
        key = (function.__name__, *arguments)
        if key not in analysis.derived:
            analysis.derived[key] = function(analysis, *arguments)
        return analysis.derived[key]

    return remembered


class Request(NamedTuple):
    """The settings on which a reserve depends."""

    deviations: float  # of the noise: 0 for no reserve, and `WORST` for its bounds
    horizon: int
    vertex_steps: int

    @property
    def has_reserve(self) -> bool:
        return self.deviations > 0

    @property
    def is_worst(self) -> bool:
        return self.deviations == WORST

    @property
    def setting(self) -> str:
        """As a user writes it."""
        return "reserve='worst'" if self.is_worst else f"reserve={self.deviations!r}"


class SearchHints(NamedTuple):
    """What makes a search quick under a plan. None of it changes what is certified."""

    grid_size: int | None = None  # in place of the default
    screens: bool = True  # whether candidates that fail do so early, so that a short prediction can sort them out
    steps_aside: bool = False  # whether several references leave the line to the command, or else go on one by one
    cases_by_lane: bool = False  # whether to test one candidate in all cases at once, or else many in one case


class Boxes(NamedTuple):
    """For each node of a grid over the references, the states in which a prediction may count as settled."""

    grid: Grid
    low: Array
    high: Array

    @classmethod
    def one(cls, model: Model, centre: Array | float, width: Array) -> Boxes:
        """The same box for all references."""
        return cls(Grid(model.low, model.high, 1), centre - width[None], centre + width[None])

    @classmethod
    def unbounded(cls, model: Model) -> Boxes:
        return cls.one(model, 0.0, np.full(model.n_states, np.inf))


class Analysis(ABC):
    """Making one refuses a model that cannot be governed with its plan.

    Attributes:
        steady: The states in which the plant rests.
        derived: See `once_for_each`.
    """

    hints = SearchHints()
    steady_sets = SteadySet  # their type
    turning_share = 0.5  # the tightening counts each error twice, and a held reference jumps once

    def __init__(self, steady: SteadyStates, progress: Progress) -> None:
        self.model = steady.model
        self.steady = steady
        self.progress = progress
        self.derived: dict[Hashable, Any] = {}
        self._steady_sets: dict[bytes, SteadySet] = {}

    def __deepcopy__(self, memo: object) -> Analysis:
        return self

    # The plan.

    @property
    @abstractmethod
    def plan(self) -> Plan:
        """What follows a candidate in a prediction."""

    @property
    def loop(self) -> Model:
        """The plant under its plan, while the measured signals stay as they are."""
        return self.model

    @abstractmethod
    def released(self, points: Array) -> Array:
        """A copy of the points, in which the plan has taken over while the measured signals stay as they are."""

    @property
    def backup_law(self) -> Program | None:
        """From a point to the actions of the backup controller, if the plant has one."""
        return None

    @property
    def without_recovery(self) -> Analysis:
        """The analysis for a governor with `recovery=False`."""
        return self

    def restricted(self, actions: Array) -> Model:
        """The model to which only these rows can be applied. It refuses those that cannot carry out the plan."""
        return dataclasses.replace(self.model, actions=actions)

    # Its steady states.

    @property
    def nominal_state(self) -> Array:
        return self.steady.nominal.state

    @property
    def nominal_margins(self) -> Array:
        return self.steady.nominal.margins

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
                self._steady_sets[key] = self.steady_sets(self.steady, shares)
        return self._steady_sets[key]

    @abstractmethod
    def start_reference(self, demand: Array, measured: Array) -> Array:
        """Where an episode starts: the admissible reference nearest the demand, or that at which the plant rests."""

    def steady_state(self, reference: Array, measured: Array) -> Array:
        """The state in which the plant rests under a reference, or NaN if it has none."""
        return self.steady.solve(self.model.points(reference=reference[None], measured=measured))[0]

    # Its horizon.

    @property
    def horizon(self) -> int:
        return self.model.given_horizon or self.slowest_steps

    @functools.cached_property
    def transient_steps(self) -> int:
        """Until every probe has settled or broken a limit. Under saturation that takes longer than the poles say."""
        most = min(max(FOLLOWED_HORIZONS * self.steady.nominal.settling_steps, LONGEST_SETTLING), MAX_HORIZON)
        with self.progress.stage("simulating step responses, to choose a horizon"), np.errstate(all="ignore"):
            steps = self._steps_to_settle(most)
        if steps is not None:
            return steps
        warnings.warn(
            f"Some step responses have not settled after {most:,} steps, so no horizon is known to be long enough. "
            "Give the plant a horizon= that covers its longest transient, or a longer dt.",
            GovernorWarning,
            stacklevel=2,
        )
        return most

    @abstractmethod
    def _steps_to_settle(self, most: int) -> int | None:
        """None if some probe needs more than `most`."""

    @functools.cached_property
    def slowest_steps(self) -> int:
        """`transient_steps`, or more where a response starts late, or an error in a parameter slows the plant."""
        steps = self._steps_with_tails()
        if self.model.parameters and (at_corners := self._steps_at_corners()) > 2 * steps:
            return at_corners
        return steps

    def _steps_with_tails(self) -> int:
        return tail_steps(self.admissible, self._decaying_slopes(), self.transient_steps)

    def _decaying_slopes(self) -> list[Slopes]:
        return slopes_at(self.loop, self.operating_points)

    def _steps_at_corners(self) -> int:
        """How long the slowest corner of the uncertain parameters takes to settle, by its poles."""
        corners = steady_points(self.admissible)[: len(self.admissible.parameters)]
        return settling_steps(self.loop, poles(self.loop, corners).ravel(), is_decided=True)

    @functools.cached_property
    def response_steps(self) -> int:
        """Steps in which a command has its full effect."""
        return self.model.given_horizon or self.transient_steps

    @functools.cached_property
    def reaction_steps(self) -> int:
        return reaction_steps(self.model)

    # Its probes.

    @functools.cached_property
    def operating_points(self) -> Array:
        """Where the plant rests under its plan: the nominal point first, and then across references and parameters."""
        return self.released(steady_points(self.admissible))

    @abstractmethod
    def prediction_starts(self, count: int) -> Array:
        """Points from which the governor might predict, each with a candidate."""

    def turning_probes(self) -> Array | None:
        """Moving points under a new reference. From rest, a held one never turns the plant round, and few jump far."""
        if is_linear(self.model):
            return None
        generator = np.random.default_rng(0)
        probes = self._moving_probes(generator)
        return self.model.with_references(probes, generator.choice(self.admissible.references, len(probes)))

    def _moving_probes(self, generator: np.random.Generator) -> Array:
        return self.released(generator.choice(on_the_way(self.model, probe_steps(self.admissible)), 2 * PROBES))

    @functools.cached_property
    def survey(self) -> Survey:
        return survey(self.admissible, self.response_steps)

    @property
    def state_scale(self) -> Array:
        """How far each state strays from the nominal one while the limits hold."""
        return state_scale(self.model, self.nominal_state, self.survey.reach)

    @functools.cached_property
    def step_errors(self) -> Array:
        """The error of the substeps in each margin, as a share of the nominal one."""
        with self.progress.stage("checking the accuracy of its step"):
            errors = step_errors(self.admissible, self.turning_probes, self.turning_share)
            if not (self.model.is_integrated or self.model.between_samples):
                return errors
            points = self.operating_points
            steps = min(self.steady.nominal.settling_steps, LONGEST_SETTLING)
            with np.errstate(all="ignore"):
                built_up = response_errors(self.model, points, self._feedback(points), self.nominal_margins, steps)
            return np.maximum(errors, built_up)

    def _feedback(self, points: Array) -> Array:
        """For each point, the slopes of the plan's references by the state."""
        return np.zeros((len(points), self.model.n_references, self.model.n_states))

    @functools.cached_property
    def missed_peaks(self) -> Array:
        """How much of a peak the samples can miss in each margin, as a share of the nominal one."""
        if self.model.resolution is None or self.model.between_samples:
            return np.zeros_like(self.nominal_margins)
        with self.progress.stage("looking for peaks between its samples"), np.errstate(all="ignore"):
            return self._probe_peaks()

    @abstractmethod
    def _probe_peaks(self) -> Array: ...

    # Its part of a certificate.

    def own_terms(self, horizon: int) -> list[Term]:
        """What the plan itself takes from the margins."""
        return []

    @property
    def terminal_scale(self) -> Array:
        """The unit of each state in the terminal set."""
        return self.state_scale

    @abstractmethod
    def terminal_boxes(self, width: Array, is_pushed: bool) -> Boxes:
        """The states within `width` of rest. `is_pushed` says whether some cases are."""

    def settling_cases(self, cases: Cases) -> int:
        """How many of the first cases can come to rest. A drift leads to other steady states."""
        return 1 if cases.drift.any() else cases.size

    @abstractmethod
    def doubts(self, steady: SteadySet) -> Iterator[str]:
        """A warning for each reason why the plan may not be safe for ever, with these admissible references."""

    def _first_failing_signals(self, passes: Callable[[Array], bool]) -> str | None:
        """The first corner of the measured signals' ranges that fails a check, in words."""
        model = self.model
        for values in signal_corners(model, MAX_CORNERS):
            if not passes(values):
                pairs = zip(model.measured, values, strict=True)
                return " and ".join(f"{signal.name!r} at {value:g}" for signal, value in pairs)
        return None
