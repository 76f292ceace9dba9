"""The `Engine`, which runs batches of decisions on a back end, and the keys of their scenarios."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from ..backends.choose import Choice, choose_backend
from ..backends.interface import Backend, InitialCondition
from ..backends.numpy_backend import NumpyBackend
from ..checks import Array
from .numpy_search import NumpySearch
from .problem import DecisionInputs, Decisions, Problem
from .search.workspace import Workspace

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
