"""`ReferenceGovernor`, which checks a user's input, and the `Engine` that runs batches of decisions for it."""

from __future__ import annotations

import contextlib
import functools
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..backends.choose import Choice, check_backend, choose_backend
from ..backends.interface import Backend, InitialCondition
from ..backends.numpy_backend import NumpyBackend
from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..model.model import checked_values
from .diagnostics import warn_about_settings
from .numpy_search import NumpySearch
from .problem import ActionGrid, Decision, DecisionInputs, Decisions, Problem, make_problem
from .search.workspace import Workspace
from .settings import MAX_SCENARIOS, Settings, describe_settings, resolve

_GOVERNOR_STREAM = 0x52475F47  # "RG_G": keeps its stream apart from any other generator given the same seed


def new_key(*seeds: int | None) -> int:
    """Where a governor's stream starts."""
    entropy = [int(seed) for seed in seeds if seed is not None] or None
    return int(np.random.SeedSequence(entropy, spawn_key=(_GOVERNOR_STREAM,)).generate_state(1, np.uint64)[0])


class Engine:
    """Any number of threads may call it at once, since each gets a workspace of its own."""

    def __init__(self, problem: Problem, n_envs: int = 1) -> None:
        self.problem = problem
        self._n_envs = n_envs
        self._idle: list[Workspace] = []

    def __reduce__(self) -> tuple[type[Engine], tuple[Problem, int]]:
        return type(self), (self.problem, self._n_envs)  # compiled code does not travel

    @property
    def backend(self) -> str:
        return "numpy" if self.chosen is None else self.chosen.name

    @functools.cached_property
    def chosen(self) -> Choice | None:
        """The compiled back end, if any. It is not chosen before it is needed, since that may start CUDA."""
        problem = self.problem
        settings = problem.settings
        if settings.backend == "numpy":
            return None
        work = self._n_envs * problem.ensemble.lanes * settings.horizon
        return choose_backend(problem.analysis, settings.backend, settings.precision, settings.threads, work)

    def decide(
        self,
        states: Array,
        previous: Array,
        desired: Array,
        measured: Array,
        keys: Array,
        scenarios: Array | None = None,
    ) -> Decisions:
        """One decision for each row of a `DecisionInputs`."""
        count = len(states)
        if self.chosen is None or not count:
            return self._decide_in_numpy(DecisionInputs(states, previous, desired, measured, keys), scenarios)
        if scenarios is not None:
            workspace = Workspace(self.problem, self.chosen.backend, self.problem.explicit(scenarios), count)
            return workspace.decide(states, previous, desired, measured, keys)
        workspace = self._take_workspace(self.chosen.backend, count)
        found = workspace.decide(states, previous, desired, measured, keys)
        self._idle.append(workspace)
        return found

    def feasibility(self, inputs: DecisionInputs, scenarios: Array | None) -> Array:
        """The paper's P for the first row."""
        problem = self.problem
        settings = problem.settings
        ensemble = problem.explicit(scenarios)._replace(n_corners=0)
        initial = _initial_condition(inputs, 0)
        numpy_search = NumpySearch(problem, ensemble, initial, inputs.previous[0])
        references = numpy_search.grid(numpy_search.previous, inputs.desired[0])[::-1]
        may_rest = numpy_search.may_rest(references, settings.horizon)
        table = np.zeros((len(references), settings.n_scenarios if scenarios is None else len(scenarios)), bool)
        if may_rest.any():
            backend = NumpyBackend(problem.analysis) if self.chosen is None else self.chosen.backend
            table[may_rest] = backend.table(ensemble, initial, settings.horizon, references[may_rest])
        return table

    def _take_workspace(self, backend: Backend, n_envs: int) -> Workspace:
        with contextlib.suppress(IndexError):  # no lock: only one thread can pop each
            workspace = self._idle.pop()
            if workspace.n_envs >= n_envs:
                return workspace
        return Workspace(self.problem, backend, self.problem.ensemble, max(n_envs, self._n_envs))

    def _decide_in_numpy(self, inputs: DecisionInputs, scenarios: Array | None) -> Decisions:
        count = len(inputs.states)
        found = Decisions(np.zeros_like(inputs.previous), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool))
        for env in range(count):
            numpy_search = NumpySearch(
                self.problem, self.problem.explicit(scenarios), _initial_condition(inputs, env), inputs.previous[env]
            )
            for column, value in zip(found, numpy_search.decide(inputs.desired[env]), strict=True):
                column[env] = value
        return found


def _initial_condition(inputs: DecisionInputs, env: int) -> InitialCondition:
    return InitialCondition(inputs.states[env], inputs.measured[env], int(inputs.keys[env]))


MAX_EXPLICIT = 2**30  # values; the kernels index them with 32 bits


class ReferenceGovernor:
    """Moves a plant's reference toward the desired one, as far as the limits allow.

    Args:
        plant: What to predict.
        preset: "paper" for the paper's algorithm and sizes. A setting given explicitly overrides it.
        seed: Fixes the scenarios, which are drawn afresh at each decision.
        **settings: Those in the table of settings, in the manual and in `help`. `None` stands for the default.

    Examples:
        >>> import rg_gym
        >>> plant = rg_gym.plants.fuel_cell()
        >>> decision = ReferenceGovernor(plant, seed=0).decide(plant.nominal_state, 200.0, 300.0)
        >>> round(decision.reference), decision.feasible
        (210, True)
    """

    def __init__(self, plant: Plant, *, preset: str | None = None, seed: int | None = None, **settings: Any) -> None:
        analysis = analysis_of(plant)
        self._plant = plant
        self._model = analysis.model
        self._settings = resolve(analysis, preset, settings)
        self._seed = None if seed is None else checks.integer("seed", seed, 0)
        self._key = new_key(self._seed)
        check_backend(analysis, self._settings.backend, self._settings.precision)
        problem = make_problem(analysis, self._settings)
        warn_about_settings(problem)
        self._engine = Engine(problem)

    @property
    def plant(self) -> Plant:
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

        Args:
            state: The plant's state now.
            previous: The reference applied at the last step.
            desired: The reference asked for. The result stays within the plant's range.
            measured: The present value of each signal that the plant declares as measured.
            scenarios: Disturbances of shape `(n, horizon, n_states)`, in place of sampled ones.
        """
        inputs = self._checked(state, previous, desired, measured)
        found = self._engine.decide(*inputs, self._checked_scenarios(scenarios))
        self._key = (self._key + 1) % 2**64
        return Decision(
            reference=checks.plain(found.references[0]),
            kappa=found.kappa.item(),
            feasible=found.feasible.item(),
            recovered=found.recovered.item(),
        )

    def feasibility(
        self,
        state: ArrayLike,
        previous: ArrayLike,
        desired: ArrayLike,
        *,
        measured: Mapping[str, ArrayLike] | None = None,
        scenarios: ArrayLike | None = None,
    ) -> Array:
        """The paper's P: whether grid point i, from κ = 0 up, passes scenario k and the steady-state check.

        Its shape is `(grid_size, n_scenarios)`. The scenarios are those of the next `decide`, without the corners.
        The reserve plays no part.
        """
        inputs = self._checked(state, previous, desired, measured)
        return self._engine.feasibility(inputs, self._checked_scenarios(scenarios))

    def _checked(self, state: object, previous: object, desired: object, measured: object) -> DecisionInputs:
        model = self._model
        values = model.nominal.measured
        if model.measured or measured is not None:
            values = checked_values(model.measured, measured)
        return DecisionInputs(
            states=checks.finite("state", state, (model.n_states,))[None],
            previous=checks.finite("previous", previous, (model.n_references,))[None],
            desired=checks.finite("desired", desired, (model.n_references,))[None],
            measured=values[None],
            keys=np.array([self._key], np.uint64),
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


def engine_of(governor: ReferenceGovernor) -> Engine:
    return governor._engine


def serve_envs(governor: ReferenceGovernor, n_envs: int, grid: ActionGrid | None) -> Engine:
    """Fit a new governor to a wrapper, which decides for many envs at once and keeps its own keys."""
    problem = governor._engine.problem
    if grid is not None:
        problem = make_problem(problem.analysis, problem.settings, grid, problem.ensemble.allowance)
    governor._engine = Engine(problem, n_envs)
    return governor._engine
