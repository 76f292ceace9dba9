"""`ReferenceGovernor`, which checks a user's input and hands it to an `Engine`."""

from __future__ import annotations

import copy
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..backends.choose import check_backend
from ..certificate.base import Analysis
from ..certificate.diagnostics import warn_about
from ..checks import Array, GovernorWarning, Plain
from ..definition.plant import Plant, analysis_of
from ..model.errors import Allowance
from ..model.model import checked_values
from .engine import Engine, new_key
from .explain import Explanation, explain
from .problem import ActionGrid, Decision, DecisionInputs, Outcome, Problem, make_problem
from .settings import MAX_SCENARIOS, Settings, describe_settings, resolve

MAX_EXPLICIT = 2**30  # values; the kernels index them with 32 bits


_SAME_REFERENCE = 1e-3  # of the range: a caller may have rounded the reference that it was given


class _LastDecision(NamedTuple):
    """Kept only for a plant with measured signals."""

    reference: Plain
    measured: Array


class ReferenceGovernor:
    """Moves a plant's reference toward the desired one, as far as the limits allow.

    Args:
        plant: What to predict.
        preset: "paper" for the paper's algorithm and sizes. A setting given explicitly overrides it.
        seed: Fixes the scenarios, which are drawn afresh at each decision.
        model_error: What `rg_gym.model_error` measured for this plant. Each prediction leaves room for it.
        **settings: Those in the table of settings, in the manual and in `help`. `None` stands for the default.

    Raises:
        TypeError: `plant` is no `Plant`, or a setting is unknown.
        ValueError: A setting is out of range, or `model_error` belongs to another plant or leaves no room.

    Examples:
        >>> import rg_gym
        >>> plant = rg_gym.plants.fuel_cell()
        >>> decision = ReferenceGovernor(plant, seed=0).decide(plant.nominal_state, 200.0, 300.0)
        >>> round(decision.reference), decision.feasible
        (210, True)
    """

    def __init__(
        self,
        plant: Plant,
        *,
        preset: str | None = None,
        seed: int | None = None,
        model_error: Allowance | None = None,
        **settings: Any,
    ) -> None:
        analysis = analysis_of(plant)
        self._plant = plant
        self._model = analysis.model
        self._state_names = list(plant.states)
        self._settings = resolve(analysis, preset, settings)
        self._seed = None if seed is None else checks.integer("seed", seed, 0)
        self._key = new_key(self._seed)
        if not self._settings.recovery:
            analysis = analysis.without_recovery
        check_backend(analysis, self._settings.backend, self._settings.precision)
        problem = make_problem(analysis, self._settings)  # first, so that a fault of the settings is reported as such
        if model_error is not None:
            problem = _with_allowance(analysis, self._settings, _checked_allowance(model_error, problem))
        warn_about(analysis, problem.certificate)
        self._engine = Engine(analysis, problem)
        self._last: _LastDecision | None = None

    @property
    def plant(self) -> Plant:
        """The plant that it predicts."""
        return self._plant

    @property
    def settings(self) -> Settings:
        """The settings in force, with the `risk` that they bound and the number of `candidates` behind it."""
        return self._settings

    @property
    def backend(self) -> str:
        """The back end in use, which for "auto" is the one that it chose."""
        return self._engine.backend

    def decide(
        self,
        state: ArrayLike,
        previous: ArrayLike,
        desired: ArrayLike,
        *,
        measured: Mapping[str, ArrayLike] | None = None,
        scenarios: ArrayLike | None = None,
    ) -> Decision:
        """Choose the reference for this step.

        If `previous` is what this governor returned last, it takes this call as the next step, and its fallback
        follows the change in the measured signals since then. So give each plant a governor of its own.

        Args:
            state: The plant's state now, shape `(n_states,)`.
            previous: The reference applied at the last step, in physical units: a number, or shape `(n_references,)`.
            desired: The reference asked for, likewise. The result stays within the plant's range.
            measured: The present value of each signal that the plant declares as measured.
            scenarios: Disturbances of shape `(n, horizon, n_states)`, in place of sampled ones.

        Returns:
            The reference to apply, how far it goes toward the desired one, and whether it is certified.

        Raises:
            ValueError: An argument has a wrong shape or is not finite, or a measured signal is missing or out of range.

        Examples:
            >>> import rg_gym
            >>> plant = rg_gym.plants.fuel_cell()
            >>> ReferenceGovernor(plant, seed=0).decide(plant.nominal_state, 200.0, 201.0)
            Decision(reference=201.0, kappa=1.0, feasible=True, recovered=False)
        """
        signals = self._checked_signals(measured)
        outcome = self._decide_quickly(state, previous, desired, signals) if scenarios is None else None
        if outcome is None:
            inputs = self._checked(state, previous, desired, measured)
            outcome = self._engine.decide(*inputs, self._checked_scenarios(scenarios)).first()
        reference, kappa, feasible, recovered, _ = outcome
        self._key = (self._key + 1) % 2**64
        if signals.size:
            self._last = _LastDecision(copy.copy(reference), signals)
        return Decision(reference, kappa, feasible, recovered)

    def explain(
        self,
        state: ArrayLike,
        previous: ArrayLike,
        desired: ArrayLike,
        *,
        measured: Mapping[str, ArrayLike] | None = None,
    ) -> Explanation:
        """Say what `decide` would choose now, and why it would go no farther. Asking changes nothing.

        Args:
            state: The plant's state now, shape `(n_states,)`.
            previous: The reference applied at the last step.
            desired: The reference asked for.
            measured: The present value of each signal that the plant declares as measured.

        Returns:
            The decision, the limit that stopped it, at which step and in which case, and the terms of that margin.

        Raises:
            ValueError: As for `decide`.

        Examples:
            >>> import rg_gym
            >>> plant = rg_gym.plants.fuel_cell()
            >>> why = ReferenceGovernor(plant, seed=0).explain(plant.nominal_state, 200.0, 300.0)
            >>> round(why.decision.reference), why.limit
            (210, 'oer')
        """
        return explain(self._engine, self._checked(state, previous, desired, measured), self._plant.units)

    def feasibility(
        self,
        state: ArrayLike,
        previous: ArrayLike,
        desired: ArrayLike,
        *,
        measured: Mapping[str, ArrayLike] | None = None,
        scenarios: ArrayLike | None = None,
    ) -> Array:
        """Test each κ on the grid against each sampled scenario. The result is the paper's matrix P.

        The scenarios are those of the next `decide`, without the corners. The reserve plays no part.

        Args:
            state: The plant's state now, shape `(n_states,)`.
            previous: The reference applied at the last step, which is κ = 0.
            desired: The reference asked for, which is κ = 1.
            measured: The present value of each signal that the plant declares as measured.
            scenarios: Disturbances of shape `(n, horizon, n_states)`, in place of sampled ones.

        Returns:
            A boolean array of shape `(grid_size, n_scenarios)`. Row 0 is κ = 0. True means that the reference passes
            the steady-state check, and breaks no limit in that scenario.

        Raises:
            ValueError: As for `decide`.

        Examples:
            >>> import rg_gym
            >>> plant = rg_gym.plants.fuel_cell()
            >>> ReferenceGovernor(plant, seed=0).feasibility(plant.nominal_state, 200.0, 300.0).shape
            (32, 64)
        """
        inputs = self._checked(state, previous, desired, measured)
        return self._engine.feasibility(inputs, self._checked_scenarios(scenarios))

    def _decide_quickly(self, state: Any, previous: Any, desired: Any, measured: Array) -> Outcome | None:
        """The decision, if the input is what a control loop passes, and so needs no conversion."""
        model = self._model
        size = model.n_references
        if _is_ready(state, model.n_states) and _is_ready(previous, size) and _is_ready(desired, size):
            before = measured if self._last is None else self._measured_before(previous, measured)
            return self._engine.decide_one(state, previous, desired, measured, self._key, before)
        return None

    def _measured_before(self, previous: Plain, measured: Array) -> Array:
        """The signals at the decision that gave `previous`, or the present ones if this governor did not make it."""
        last = self._last
        tolerance = _SAME_REFERENCE * (self._model.high - self._model.low)
        return last.measured if last and (abs(previous - last.reference) <= tolerance).all() else measured

    def _checked_signals(self, measured: object) -> Array:
        model = self._model
        if model.measured or measured is not None:
            return checked_values(model.measured, measured)
        return model.nominal.measured

    def _checked(self, state: object, previous: object, desired: object, measured: object) -> DecisionInputs:
        model = self._model
        values = self._checked_signals(measured)
        states = checked_state("state", state, self._state_names)[None]
        applied = checks.finite("previous", previous, (model.n_references,))
        return DecisionInputs(
            states=states,
            previous=applied[None],
            desired=checks.finite("desired", desired, (model.n_references,))[None],
            measured=values[None],
            keys=np.array([self._key], np.uint64),
            measured_before=self._measured_before(applied, values)[None],
        )

    def _checked_scenarios(self, scenarios: object) -> Array | None:
        if scenarios is None:
            return None
        given = checks.finite("scenarios", scenarios)
        horizon = self._settings.horizon
        n_states = self._model.n_states
        most = min(MAX_SCENARIOS, MAX_EXPLICIT // (horizon * n_states))
        if given.shape[1:] != (horizon, n_states) or not 0 < len(given) <= most:
            raise ValueError(
                f"scenarios must have shape (n, horizon, n_states) = (n, {horizon}, {n_states}) with n from 1 "
                f"to {most:,}, got {given.shape}. For another length, make the governor with that horizon."
            )
        return given


if ReferenceGovernor.__doc__:  # python -OO drops it
    ReferenceGovernor.__doc__ += "\n" + textwrap.indent(describe_settings(), "    ")


def _is_ready(value: object, size: int) -> bool:
    """Whether it is a finite float64 vector of this size, or a float that stands for one."""
    if type(value) is np.ndarray:
        return value.dtype == np.float64 and value.shape == (size,) and math.isfinite(sum(value.tolist()))
    return size == 1 and isinstance(value, float) and math.isfinite(value)


def checked_state(label: str, state: object, names: Sequence[str], rows: tuple[int, ...] = ()) -> Array:
    """A finite state, or one for each of `rows`. An error lists the states, since a sampled controller adds some."""
    try:
        return checks.finite(label, state, (*rows, len(names)))
    except ValueError as error:
        raise ValueError(f"{error} The plant's states are {', '.join(names):.300}.") from None


class NoRoomError(ValueError):
    """A model's error leaves no reference that could be held."""


def _checked_allowance(error: Allowance, problem: Problem) -> Array:
    """The table of a model's error for this problem, with a warning for each reason not to rely on it."""
    if not isinstance(error, Allowance):
        raise TypeError(
            f"model_error must be what rg_gym.model_error(env) or ModelError.load(path) returns, got {error!r:.100}."
        )
    settings = problem.settings
    allowance = error.rows_for(problem.model, settings.horizon)
    for doubt in error.doubts(settings.epsilon, settings.reserve):
        warnings.warn(doubt, GovernorWarning, stacklevel=3)
    return allowance


def _with_allowance(analysis: Analysis, settings: Settings, allowance: Array) -> Problem:
    try:
        return make_problem(analysis, settings, allowance)
    except ValueError:
        shares = allowance[-1] / analysis.nominal_margins
        raise NoRoomError(
            f"model_error leaves no room: it takes {shares.max():.0%} of the nominal margin of "
            f"{analysis.model.constraints[shares.argmax()].name!r}, and no steady state keeps that and epsilon too. "
            "Improve the model, for which ModelError.plot shows where it errs, widen the limit, or lower epsilon."
        ) from None


def engine_of(governor: ReferenceGovernor) -> Engine:
    """What makes a governor's decisions, for callers that batch them and need no checks."""
    return governor._engine


def serve_envs(governor: ReferenceGovernor, n_envs: int, grid: ActionGrid | None) -> Engine:
    """Fit a new governor to a wrapper, which decides for many envs at once and keeps its own keys."""
    engine = governor._engine
    problem = engine.problem if grid is None else engine.problem.on_grid(grid)
    governor._engine = Engine(engine.analysis, problem, n_envs)
    return governor._engine
