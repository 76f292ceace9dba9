"""The `Engine`, which runs batches of decisions on a back end, and the keys of their scenarios."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from .. import checks
from ..backends.choose import Choice, Request, choose_backend, compiling, fall_back
from ..backends.interface import Backend, BackendError, Ensemble, InitialCondition
from ..backends.numpy_backend import NumpyBackend
from ..certificate.base import Analysis
from ..checks import Array, Plain
from .numpy_search import NumpySearch
from .problem import DecisionInputs, Decisions, Outcome, Problem
from .search.workspace import Workspace

_GOVERNOR_STREAM = 0x52475F47  # "RG_G": keeps its stream apart from any other generator given the same seed


def new_key(*seeds: int | None) -> int:
    """The 64-bit key of a governor's first decision, from these seeds. With none but `None`, it is random."""
    entropy = [int(seed) for seed in seeds if seed is not None] or None
    return int(np.random.SeedSequence(entropy, spawn_key=(_GOVERNOR_STREAM,)).generate_state(1, np.uint64)[0])


class Engine:
    """Decides for batches of up to `n_envs` envs, from input that has been checked.

    Any number of threads may call it at once, since each gets a workspace of its own. If the back end fails under
    "auto", the call is made again on the next one. Nothing is lost, since a decision depends on its inputs alone.
    """

    def __init__(self, analysis: Analysis, problem: Problem, n_envs: int = 1) -> None:
        self.analysis = analysis
        self.problem = problem
        self._n_envs = n_envs
        self._idle: list[Workspace] = []

    def __reduce__(self) -> tuple[type[Engine], tuple[Analysis, Problem, int]]:
        return type(self), (self.analysis, self.problem, self._n_envs)  # compiled code does not travel

    def for_envs(self, n_envs: int) -> Engine:
        """Another engine for the same decisions, in batches of this size."""
        return Engine(self.analysis, self.problem, n_envs)

    @property
    def backend(self) -> str:
        """The name of the back end in use. Under "auto" this compiles the search, since only that settles it."""
        while self.problem.settings.backend == "auto" and (backend := self._chosen.backend) and not self._idle:
            try:
                self._idle.append(self._take_workspace(backend, self._n_envs))
            except BackendError as error:
                self._fall_back(error)
        return self._chosen.name

    @functools.cached_property
    def _request(self) -> Request:
        settings = self.problem.settings
        return Request(
            analysis=self.analysis,
            name=settings.backend,
            precision=settings.precision,
            threads=settings.threads,
            ensemble=self.problem.ensemble,
            horizon=settings.horizon,
            n_envs=self._n_envs,
        )

    @functools.cached_property
    def _chosen(self) -> Choice:
        """The back end is not chosen before it is needed, since that may start CUDA, which rules out forking."""
        return choose_backend(self._request)

    def decide(
        self,
        states: Array,
        previous: Array,
        desired: Array,
        measured: Array,
        keys: Array,
        measured_before: Array | None = None,
        scenarios: Array | None = None,
    ) -> Decisions:
        """One decision for each row of a `DecisionInputs`. By default the measured signals have not changed."""
        count = len(states)
        if measured_before is None:
            measured_before = measured
        while count and (backend := self._chosen.backend):
            try:
                if scenarios is not None:
                    workspace = self._new_workspace(backend, self.problem.explicit(scenarios), count)
                    return workspace.decide(states, previous, desired, measured, keys, measured_before)
                workspace = self._take_workspace(backend, count)
                found = workspace.decide(states, previous, desired, measured, keys, measured_before)
                self._idle.append(workspace)  # not after an exception, which leaves it in mid-search
                return found
            except BackendError as error:
                self._fall_back(error)
        return self._decide_in_numpy(
            DecisionInputs(states, previous, desired, measured, keys, measured_before), scenarios
        )

    def decide_one(
        self, state: Array, previous: Plain, desired: Plain, measured: Array, key: int, measured_before: Array
    ) -> Outcome | None:
        """A quick way to a single decision. None if no compiled search is ready for it, and then `decide` must do."""
        try:
            workspace = self._idle.pop()
        except IndexError:
            return None
        if workspace.backend is not self._chosen.backend:
            return None
        try:
            decision = workspace.decide_one(state, previous, desired, measured, key, measured_before)
        except BackendError as error:
            self._fall_back(error)
            return None
        self._idle.append(workspace)
        return decision

    def decide_with_refusal(self, inputs: DecisionInputs) -> tuple[Outcome, Array]:
        """The decision for a single row, and the last candidate that it would have preferred, and refused."""
        ensemble = self.problem.ensemble
        while backend := self._chosen.backend:
            try:
                workspace = self._new_workspace(backend, ensemble, 1)
                return workspace.decide(*inputs).first(), workspace.first_refused()
            except BackendError as error:
                self._fall_back(error)
        search = NumpySearch(self.analysis, self.problem, ensemble, inputs, 0)
        reference, kappa, feasible, recovered = decision = search.decide(inputs.desired[0])
        constraint = search.acting_constraint(decision, inputs.desired[0])
        return (checks.plain(np.asarray(reference)), float(kappa), feasible, recovered, constraint), search.refused

    def feasibility(self, inputs: DecisionInputs, scenarios: Array | None) -> Array:
        """The paper's P for the first row."""
        problem = self.problem
        settings = problem.settings
        ensemble = problem.explicit(scenarios)._replace(n_corners=0)
        initial = inputs.initial(0)
        numpy_search = NumpySearch(self.analysis, problem, ensemble, inputs, 0)
        references = numpy_search.grid(numpy_search.previous, inputs.desired[0])[::-1]
        may_rest = numpy_search.may_rest(references, settings.horizon)
        table = np.zeros((len(references), settings.n_scenarios if scenarios is None else len(scenarios)), bool)
        if may_rest.any():
            table[may_rest] = self.table(ensemble, initial, references[may_rest])
        return table

    def table(self, ensemble: Ensemble, initial: InitialCondition, references: Array) -> Array:
        """Whether each reference survives each scenario."""
        horizon = self.problem.settings.horizon
        while backend := self._chosen.backend:
            try:
                with compiling():
                    return backend.table(ensemble, initial, horizon, references)
            except BackendError as error:
                self._fall_back(error)
        return NumpyBackend(self.analysis).table(ensemble, initial, horizon, references)

    def _fall_back(self, error: BackendError) -> None:
        self._idle.clear()  # which frees their memory on the GPU
        self._chosen = fall_back(self._request, error)

    def _take_workspace(self, backend: Backend, n_envs: int) -> Workspace:
        with contextlib.suppress(IndexError):  # no lock: only one thread can pop each
            workspace = self._idle.pop()
            # Another thread may have handed one back after its back end was given up.
            if workspace.n_envs >= n_envs and workspace.backend is backend:
                return workspace
        return self._new_workspace(backend, self.problem.ensemble, max(n_envs, self._n_envs))

    def _new_workspace(self, backend: Backend, ensemble: Ensemble, n_envs: int) -> Workspace:
        with compiling():
            return Workspace(self.analysis, self.problem, backend, ensemble, n_envs)

    def _decide_in_numpy(self, inputs: DecisionInputs, scenarios: Array | None) -> Decisions:
        found = Decisions.passing(inputs.desired)
        for env, desired in enumerate(inputs.desired):
            search = NumpySearch(self.analysis, self.problem, self.problem.explicit(scenarios), inputs, env)
            decision = search.decide(desired)
            for column, value in zip(found, (*decision, search.acting_constraint(decision, desired)), strict=True):
                column[env] = value
        return found
