"""Runs the searches of a batch of envs against one back end. It trusts its input."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..analysis.analysis import Analysis
from ..backends.choose import check_backend, choose_backend
from ..backends.interface import Backend, Ensemble
from ..checks import Array
from .actions import ActionGrid
from .decision import Decision, Decisions
from .search import Reference, Search
from .settings import Settings

# From references to the values that the plant would receive in their place.
Rounding = Callable[[Array], Array]


def new_key(*seeds: int | None) -> int:
    """Where a governor's stream starts. The spawn key keeps it apart from any generator given the same seed."""
    entropy = [int(seed) for seed in seeds if seed is not None] or None
    return int(np.random.SeedSequence(entropy, spawn_key=(0x52475F47,)).generate_state(1, np.uint64)[0])


class Engine:
    def __init__(self, analysis: Analysis, settings: Settings, n_envs: int = 1, grid: ActionGrid | None = None) -> None:
        self._grid = grid
        self._analysis, self._settings = analysis, settings
        self._search, self._steady = Search(analysis, settings), analysis.steady_set(settings.epsilon)
        corners = analysis.corners.size
        # With nothing uncertain all scenarios are the same one.
        sampled = settings.n_scenarios if corners else 1
        self._ensemble = Ensemble(corners if settings.vertex_steps else 0, sampled, settings.vertex_steps)
        self.n_envs = n_envs  # in a batch; only for the choice of back end
        check_backend(analysis, settings.backend, settings.precision)

    @functools.cached_property
    def chosen(self) -> tuple[str, Backend]:
        """The back end and its name. Not chosen before it is needed, since that may start CUDA."""
        settings, work = self._settings, self.n_envs * self._ensemble.lanes * self._settings.horizon
        return choose_backend(self._analysis, settings.backend, settings.precision, settings.threads, work)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "chosen"}  # compiled code does not travel

    def decide(
        self,
        states: Array,
        previous: Array,
        desired: Array,
        measured: Array,
        keys: Array,
        scenarios: Array | None = None,
    ) -> Decisions:
        """One decision for each row. The arrays are C-contiguous float64, and `keys` is uint64."""
        rounding = self._grid.snap if self._grid else None
        found = self._decide(states, checks.plain_list(previous), checks.plain_list(desired), keys, scenarios, rounding)
        references, *rest = map(np.array, zip(*found, strict=True))
        references = references.reshape(previous.shape)
        return Decisions(rounding(references) if rounding else references, *rest)

    def _decide(
        self,
        states: Array,
        previous: Sequence[Reference],
        desired: Sequence[Reference],
        keys: Array,
        scenarios: Array | None = None,
        rounding: Rounding | None = None,
    ) -> list[Decision]:
        """One decision for each row. Its `reference` has yet to be rounded."""
        ensemble = self._ensemble if scenarios is None else self._explicit(scenarios)
        searches, winners = {}, dict[int, Any]()
        for env in range(len(states)):
            by_scenario = functools.partial(self._by_scenario, ensemble, states, keys, env, rounding)
            searches[env], winners[env] = self._search.decide(previous[env], desired[env], by_scenario), None
        decisions: list[Any] = [None] * len(states)
        while True:
            plan, groups, lenient, stop = [], [], [], 0
            for env, winner in winners.items():
                try:
                    references, steps, strict = searches[env].send(winner)
                except StopIteration as end:
                    decisions[env] = end.value
                    continue
                start, stop = stop, stop + len(references)
                plan.append((env, start, stop, steps, steps + 1 if strict else 0))
                groups.append(references)
                if not strict:
                    lenient.append(slice(start, stop))
            if not plan:
                return decisions
            references = groups[0] if len(groups) == 1 else np.concatenate(groups)
            references = rounding(references) if rounding else references
            eligible = self._steady.contains(references)
            for rows in lenient:
                eligible[rows] = True
            best = self.chosen[1].best(ensemble, states, keys, np.array(plan, np.int64), references, eligible)
            winners = {trial[0]: winner for trial, winner in zip(plan, best, strict=True)}

    def feasibility(self, state: Array, previous: Array, desired: Array, keys: Array, scenarios: Array | None) -> Array:
        ensemble = (self._ensemble if scenarios is None else self._explicit(scenarios))._replace(n_corners=0)
        table = self._table(ensemble, state[None], keys, self._search.grid(previous, desired)[::-1])
        columns = self._settings.n_scenarios if scenarios is None else len(scenarios)
        return np.broadcast_to(table, (len(table), columns)).copy()

    def _explicit(self, scenarios: Array) -> Ensemble:
        return self._ensemble._replace(n_sampled=len(scenarios), given=scenarios)

    def _by_scenario(
        self, ensemble: Ensemble, states: Array, keys: Array, env: int, rounding: Rounding | None, reference: Reference
    ) -> Array:
        references = np.array(reference, ndmin=2)
        references = rounding(references) if rounding else references
        return self._table(ensemble, states[env : env + 1], keys[env : env + 1], references)[0]

    def _table(self, ensemble: Ensemble, states: Array, keys: Array, references: Array) -> Array:
        table, steady = np.zeros((len(references), ensemble.lanes), bool), self._steady.contains(references)
        if steady.any():
            table[steady] = self.chosen[1].table(ensemble, states, keys, self._settings.horizon, references[steady])
        return table
