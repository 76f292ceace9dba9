"""Runs the decisions of a batch of envs on the chosen back end. It trusts its input."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from ..backends.choose import Choice, choose_backend
from ..backends.interface import Backend, Situation
from ..backends.numpy_backend import NumpyBackend
from ..checks import Array
from .decision import Decisions, Question
from .oracle import Oracle
from .rules import Rules
from .search.session import Session

_GOVERNOR_STREAM = 0x52475F47  # "RG_G": keeps its stream apart from any other generator given the same seed


def new_key(*seeds: int | None) -> int:
    """Where a governor's stream starts."""
    entropy = [int(seed) for seed in seeds if seed is not None] or None
    return int(np.random.SeedSequence(entropy, spawn_key=(_GOVERNOR_STREAM,)).generate_state(1, np.uint64)[0])


class Engine:
    """Any number of threads may call it at once, since each gets a session of its own."""

    def __init__(self, rules: Rules, n_envs: int = 1) -> None:
        self.rules = rules
        self._n_envs = n_envs
        self._idle: list[Session] = []

    def __reduce__(self) -> tuple[type[Engine], tuple[Rules, int]]:
        return type(self), (self.rules, self._n_envs)  # compiled code does not travel

    @property
    def backend(self) -> str:
        return "numpy" if self.chosen is None else self.chosen.name

    @functools.cached_property
    def chosen(self) -> Choice | None:
        """The compiled back end, if any. It is not chosen before it is needed, since that may start CUDA."""
        rules = self.rules
        settings = rules.settings
        if settings.backend == "numpy":
            return None
        work = self._n_envs * rules.ensemble.lanes * settings.horizon
        return choose_backend(rules.analysis, settings.backend, settings.precision, settings.threads, work)

    def decide(
        self,
        states: Array,
        previous: Array,
        desired: Array,
        measured: Array,
        keys: Array,
        scenarios: Array | None = None,
    ) -> Decisions:
        """One decision for each row of a `Question`."""
        count = len(states)
        if self.chosen is None or not count:
            return self._ask_oracle(Question(states, previous, desired, measured, keys), scenarios)
        if scenarios is not None:
            session = Session(self.rules, self.chosen.backend, self.rules.explicit(scenarios), count)
            return session.decide(states, previous, desired, measured, keys)
        session = self._take_session(self.chosen.backend, count)
        found = session.decide(states, previous, desired, measured, keys)
        self._idle.append(session)
        return found

    def feasibility(self, question: Question, scenarios: Array | None) -> Array:
        """The paper's P for the first row."""
        rules = self.rules
        settings = rules.settings
        ensemble = rules.explicit(scenarios)._replace(n_corners=0)
        situation = _situation(question, 0)
        oracle = Oracle(rules, ensemble, situation, question.previous[0])
        references = oracle.grid(oracle.previous, question.desired[0])[::-1]
        may_rest = oracle.may_rest(references, settings.horizon)
        table = np.zeros((len(references), settings.n_scenarios if scenarios is None else len(scenarios)), bool)
        if may_rest.any():
            backend = NumpyBackend(rules.analysis) if self.chosen is None else self.chosen.backend
            table[may_rest] = backend.table(ensemble, situation, settings.horizon, references[may_rest])
        return table

    def _take_session(self, backend: Backend, n_envs: int) -> Session:
        with contextlib.suppress(IndexError):  # no lock: only one thread can pop each
            session = self._idle.pop()
            if session.n_envs >= n_envs:
                return session
        return Session(self.rules, backend, self.rules.ensemble, max(n_envs, self._n_envs))

    def _ask_oracle(self, question: Question, scenarios: Array | None) -> Decisions:
        count = len(question.states)
        found = Decisions(
            np.zeros_like(question.previous), np.zeros(count), np.zeros(count, bool), np.zeros(count, bool)
        )
        for env in range(count):
            oracle = Oracle(
                self.rules, self.rules.explicit(scenarios), _situation(question, env), question.previous[env]
            )
            for column, value in zip(found, oracle.decide(question.desired[env]), strict=True):
                column[env] = value
        return found


def _situation(question: Question, env: int) -> Situation:
    return Situation(question.states[env], question.measured[env], int(question.keys[env]))
