"""The memory and the threads of one caller of the compiled search."""

from __future__ import annotations

import functools

import numpy as np

from ...backends.cpu import sweep_block, useful_threads
from ...backends.interface import Backend, Demand, Ensemble, Trial
from ...checks import Array
from ...codegen.runtime import Board, Crew, address_of, callable_of, new_watch
from ...codegen.structs import ABSENT
from ..problem import ActionGrid, Decisions, Rules
from ..settings import BACK_OFFS, CREEP, refinement_size
from .candidates import Batch, Plan, Search, Snapping
from .decide import bisect, decide_batch
from .steady import new_check

_ENVS_FOR_A_THREAD = 4  # with fewer, threads would finish far apart, and do better to share each env's scenarios


class Session:
    """Decides for up to `n_envs` envs at a time. Only one thread may be in it."""

    def __init__(self, rules: Rules, backend: Backend, ensemble: Ensemble, n_envs: int) -> None:
        model = rules.model
        settings = rules.settings
        self.n_envs = n_envs
        self._rules = rules
        self._plan = _plan(rules)
        self._demand = _demand(rules, n_envs)
        self._court = backend.court(ensemble, self._demand)
        self._interrupted = np.zeros(1, np.int64)
        self._reserve = rules.reserve.table.astype(settings.precision)
        self._batch = batch = Batch(
            board=Board(),
            envs=np.arange(n_envs, dtype=np.int64),
            states=np.zeros((n_envs, model.n_states)),
            previous=np.zeros((n_envs, model.n_references)),
            desired=np.zeros((n_envs, model.n_references)),
            measured=np.zeros((n_envs, len(model.measured))),
            keys=np.zeros(n_envs, np.int64),
            references=np.zeros((n_envs, model.n_references)),
            kappa=np.zeros(n_envs),
            feasible=np.zeros(n_envs, np.uint8),
            recovered=np.zeros(n_envs, np.uint8),
        )
        self._keys = batch.keys.view(np.uint64)
        self._found = Decisions(batch.references, batch.kappa, batch.feasible.view(bool), batch.recovered.view(bool))

        steps = ensemble.lanes * settings.horizon
        by_scenario = useful_threads(model, steps, settings.threads)
        by_env = min(useful_threads(model, n_envs * steps, settings.threads), n_envs)
        self._crew: Crew[Search] | None = None
        if by_env > 1 and (by_scenario == 1 or n_envs >= _ENVS_FOR_A_THREAD * by_scenario):
            helpers = [self._new_search(1) for _ in range(by_env - 1)]
            run = callable_of(decide_batch, keeps_gil=False)
            self._crew = Crew(lambda search: run(batch.address, search.address, 0), helpers, settings.threads)
            by_scenario = 1
        self._search = self._new_search(by_scenario)
        self._run = functools.partial(callable_of(decide_batch, keeps_gil=True), batch.address, self._search.address)

    def decide(self, states: Array, previous: Array, desired: Array, measured: Array, keys: Array) -> Decisions:
        """After an exception the session must not be used again."""
        batch = self._batch
        count = len(states)
        batch.states[:count] = states
        batch.previous[:count] = previous
        batch.desired[:count] = desired
        self._keys[:count] = keys
        if measured.size:
            batch.measured[:count] = measured

        court = self._court
        try:
            court.open()
            if self._crew:
                self._crew.summon()
            self._run(count)
            waiting = court.settle(states, measured, keys)
            if waiting is not None:
                self._search_again(waiting, states, measured, keys)
        finally:
            court.close()
        references, kappa, feasible, recovered = self._found
        return Decisions(
            references[:count].copy(),
            kappa[:count].copy(),
            feasible[:count].copy(),
            recovered[:count].copy(),
        )

    def _search_again(self, waiting: Array | None, states: Array, measured: Array, keys: Array) -> None:
        """For a back end that puts trials off, so that it can answer those of all envs at once."""
        envs = self._batch.envs
        while waiting is not None:
            envs[: len(waiting)] = waiting
            if self._crew:
                self._crew.summon()
            self._run(len(waiting))
            waiting = self._court.settle(states, measured, keys)
        envs[:] = np.arange(self.n_envs)

    def _new_search(self, threads: int) -> Search:
        rules = self._rules
        size = rules.model.n_references
        most = self._demand.n_references
        trial = Trial(references=np.zeros((most, size)), rows=np.zeros(most, np.int64))
        watch = new_watch(self._interrupted)
        seat = self._court.seat(trial, watch, threads)
        sweeps = rules.settings.reserve or rules.settings.recovery or rules.analysis.integrates
        return Search(
            plan=self._plan,
            trial=trial,
            judge=seat.function,
            context=seat.context,
            steady=new_check(rules.analysis, rules.steady),
            sweep=sweep_block(rules.analysis, rules.settings.precision, self._reserve) if sweeps else ABSENT,
            watch=watch,
            shares=np.zeros(most),
            shortfall=np.zeros(most),
            outside=np.zeros(most),
            target=np.zeros(size),
            low_end=np.zeros(size),
        )


def _demand(rules: Rules, n_envs: int) -> Demand:
    settings = rules.settings
    # Each line may be gridded twice, or bisected and its start tried. Then come the shares, the hold and recovery.
    on_a_line = 2 * (1 + settings.refinements) + settings.iterations + 1
    return Demand(
        n_envs=n_envs,
        n_references=max(refinement_size(settings.grid_size) + CREEP, 2 * len(rules.offsets) + 2),
        n_trials=(1 + rules.model.n_references) * on_a_line + len(BACK_OFFS) + 3,
        has_levels=settings.method == "bisection" and not settings.reserve,
    )


def _plan(rules: Rules) -> Plan:
    model = rules.model
    settings = rules.settings
    variants = rules.analysis.variants
    shares = np.array([1.0, *BACK_OFFS] if settings.recovery else [1.0])
    return Plan(
        n_states=model.n_states,
        n_references=model.n_references,
        n_measured=len(model.measured),
        n_parameters=len(model.parameters),
        integrates=rules.analysis.integrates,
        horizon=settings.horizon,
        screen=rules.screen,
        grid_size=settings.grid_size,
        refinements=settings.refinements,
        fine_intervals=refinement_size(settings.grid_size) - 1,
        iterations=settings.iterations,
        bisect=address_of(bisect) if settings.method == "bisection" else 0,
        has_reserve=bool(settings.reserve),
        separates=rules.separates,
        shares=shares,
        n_shares=len(shares),
        recovers=settings.recovery,
        offsets=rules.offsets,
        n_offsets=len(rules.offsets),
        widths=model.high - model.low,
        span_low=rules.span.low,
        span_high=rules.span.high,
        nominal=rules.nominal,
        snaps=rules.grid is not None,
        snapping=_snapping(rules.grid) if rules.grid else ABSENT,
        parameters=variants.parameters,
        drift=variants.drift,
        n_variants=len(variants.drift),
        reserve_low=rules.reserve.grid.low,
        reserve_density=rules.reserve.grid.density,
        reserve_count=rules.reserve.grid.count,
        reserve_size=rules.reserve.table[0].size,
    )


def _snapping(grid: ActionGrid) -> Snapping:
    limits = np.finfo(grid.dtype)
    offset, scale, low, high = np.array(np.broadcast_arrays(grid.offset, grid.scale, grid.low, grid.high), float)
    return Snapping(
        offset=offset,
        scale=scale,
        low=low,
        high=high,
        relative_spacing=float(limits.eps) if limits.bits < 64 else 0.0,
        least_spacing=float(limits.smallest_subnormal),
    )
