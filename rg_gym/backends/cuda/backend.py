"""The CUDA back end: one launch for each trial of a decision, whatever the number of envs."""

from __future__ import annotations

import numpy as np

from ...analysis.analysis import Analysis
from ...checks import Array
from ..cpu.entries import address_of
from ..cpu.watch import Watch
from ..interface import FAILED, FAILED_BEHIND, NO_LEVEL, Demand, Ensemble, Seat, Situation, Trial
from .compilation import compile_kernel
from .docket import answer_or_put_off, new_docket
from .launcher import Launcher, Rows


class CudaBackend:
    """Making one compiles its kernel, which shows whether the card can be used."""

    def __init__(self, analysis: Analysis, precision: str) -> None:
        self._analysis = analysis
        self._precision = precision
        compile_kernel(analysis, precision, explicit=False)

    def court(self, ensemble: Ensemble, demand: Demand) -> CudaCourt:
        launcher = Launcher(self._analysis, self._precision, ensemble)
        return CudaCourt(launcher, ensemble, demand, self._analysis.model.n_references)

    def table(self, ensemble: Ensemble, situation: Situation, steps: int, references: Array) -> Array:
        count = len(references)
        rows = Rows(
            trial=np.arange(count),
            place=np.zeros(count, int),
            steps=np.full(count, steps),
            keys=np.full(count, situation.key, np.uint64),
            states=np.tile(situation.state, (count, 1)),
            measured=np.tile(situation.measured, (count, 1)),
            references=references,
        )
        return Launcher(self._analysis, self._precision, ensemble).table(rows)


class CudaCourt:
    """Answers the trials that the search has put off, as `docket.py` explains."""

    def __init__(self, launcher: Launcher, ensemble: Ensemble, demand: Demand, n_references: int) -> None:
        self._launcher = launcher
        self._docket = new_docket(demand, n_references)
        self._leading = np.ones((demand.n_envs, ensemble.lanes if demand.has_levels else 0), bool)

    def seat(self, trial: Trial, watch: Watch, threads: int) -> Seat:
        return Seat(address_of(answer_or_put_off), self._docket)

    def open(self) -> None:
        self._docket.n_answers[:] = 0
        self._docket.count[:] = 0

    def settle(self, states: Array, measured: Array, keys: Array) -> Array | None:
        docket = self._docket
        waiting = np.flatnonzero(docket.count)
        if not waiting.size:
            return None
        has_level = docket.level[waiting] != NO_LEVEL
        if (envs := waiting[~has_level]).size:
            rows = self._rows(envs, states, measured, keys)
            docket.answers[envs, docket.n_answers[envs]] = self._launcher.first_survivors(rows)
        if (envs := waiting[has_level]).size:
            passed = self._launcher.table(self._rows(envs, states, measured, keys))
            docket.answers[envs, docket.n_answers[envs]] = self._judge_by_level(envs, passed)
        docket.n_answers[waiting] += 1
        docket.count[waiting] = 0
        return waiting

    def close(self) -> None:
        """Nothing is left running."""

    def _rows(self, envs: Array, states: Array, measured: Array, keys: Array) -> Rows:
        docket = self._docket
        trial, place = np.nonzero(np.arange(docket.most_references) < docket.count[envs, None])
        env = envs[trial]
        return Rows(
            trial=trial,
            place=place,
            steps=docket.steps[env],
            keys=keys[env],
            states=states[env],
            measured=measured[env],
            references=docket.references[env, place],
        )

    def _judge_by_level(self, envs: Array, passed: Array) -> Array:
        """The answers to trials of one reference each, from the scenarios that it has passed."""
        self._leading[envs[self._docket.level[envs] == 0]] = True
        failed_leaders = self._leading[envs] & ~passed
        leader_failed = failed_leaders.any(axis=1)
        self._leading[envs[leader_failed]] = failed_leaders[leader_failed]
        return np.select([passed.all(axis=1), leader_failed], [0, FAILED], FAILED_BEHIND)
