"""The memory and the threads of one caller of the compiled search."""

from __future__ import annotations

import functools

import numpy as np

from ...backends.cpu import NOISE_FREE_LANES, noise_free_block, useful_threads
from ...backends.interface import Backend, Capacity, DeferringEvaluator, Ensemble, ScenarioQuery
from ...backends.prediction import case_records
from ...certificate.base import Analysis
from ...checks import Array, Plain, plain
from ...codegen.llvm import compile_rowwise
from ...codegen.runtime import WorkerGroup, WorkQueue, address_of, callable_of, new_interrupt_check
from ...codegen.structs import ABSENT
from ..problem import ActionGrid, Decisions, Outcome, Problem
from ..recovery import NEARER_POINTS, recovery_offsets, recovery_rounds, recovery_shares, recovery_size
from ..settings import BACK_OFFS, EXTRA_HALVINGS, LINE_ROUNDS, SIDE_STEPS, refinement_size
from .decide import bisect, decide_batch
from .records import Batch, Search, SearchConstants, Snapping
from .settling import new_settling, nodes_of
from .steady import new_check

_ENVS_FOR_A_THREAD = 4  # with fewer, threads would finish far apart, and do better to share each env's scenarios


class Workspace:
    """Decides for up to `n_envs` envs at a time. Only one thread may be in it."""

    def __init__(self, analysis: Analysis, problem: Problem, backend: Backend, ensemble: Ensemble, n_envs: int) -> None:
        model = problem.model
        settings = problem.settings
        self.n_envs = n_envs
        self.backend = backend
        self._analysis = analysis
        self._problem = problem
        self._constants = _constants(problem)
        self._capacity = _capacity(problem, n_envs)
        self._evaluator = backend.evaluator(ensemble, self._capacity)
        self._deferring = self._evaluator if isinstance(self._evaluator, DeferringEvaluator) else None
        self._interrupted = np.zeros(1, np.int64)
        self._batch = batch = Batch(
            work=WorkQueue(),
            envs=np.arange(n_envs, dtype=np.int64),
            states=np.zeros((n_envs, model.n_states)),
            previous=np.zeros((n_envs, model.n_references)),
            desired=np.zeros((n_envs, model.n_references)),
            measured=np.zeros((n_envs, len(model.measured))),
            measured_before=np.zeros((n_envs, len(model.measured))),
            keys=np.zeros(n_envs, np.int64),
            references=np.zeros((n_envs, model.n_references)),
            kappa=np.zeros(n_envs),
            feasible=np.zeros(n_envs, np.uint8),
            recovered=np.zeros(n_envs, np.uint8),
            constraint=np.zeros(n_envs, np.int64),
            refused=np.zeros((n_envs, model.n_references)),
        )
        self._keys = batch.keys.view(np.uint64)
        self._found = Decisions(
            batch.references, batch.kappa, batch.feasible.view(bool), batch.recovered.view(bool), batch.constraint
        )

        steps = ensemble.lanes * settings.horizon
        by_scenario = useful_threads(model, steps, settings.threads)
        by_env = min(useful_threads(model, n_envs * steps, settings.threads), n_envs)
        self._workers: WorkerGroup[Search] | None = None
        if by_env > 1 and (by_scenario == 1 or n_envs >= _ENVS_FOR_A_THREAD * by_scenario):
            helpers = [self._new_search(1) for _ in range(by_env - 1)]
            run = callable_of(decide_batch, keeps_gil=False)
            self._workers = WorkerGroup(lambda search: run(batch.address, search.address, 0), helpers, settings.threads)
            by_scenario = 1
        self._search = self._new_search(by_scenario)
        self._run = functools.partial(callable_of(decide_batch, keeps_gil=True), batch.address, self._search.address)

    def decide(
        self, states: Array, previous: Array, desired: Array, measured: Array, keys: Array, measured_before: Array
    ) -> Decisions:
        """One decision for each row of a `DecisionInputs`. After an exception, the workspace must not be reused."""
        batch = self._batch
        count = len(states)
        batch.states[:count] = states
        batch.previous[:count] = previous
        batch.desired[:count] = desired
        self._keys[:count] = keys
        if measured.size:
            batch.measured[:count] = measured
            batch.measured_before[:count] = measured_before
        self._search_rows(count)
        references, kappa, feasible, recovered, constraint = self._found
        return Decisions(
            references[:count].copy(),
            kappa[:count].copy(),
            feasible[:count].copy(),
            recovered[:count].copy(),
            constraint[:count].copy(),
        )

    def decide_one(
        self, state: Array, previous: Plain, desired: Plain, measured: Array, key: int, measured_before: Array
    ) -> Outcome:
        """`decide` for one row. It makes no arrays, which for a small plant take longer than the search."""
        batch = self._batch
        batch.states[0] = state
        batch.previous[0] = previous
        batch.desired[0] = desired
        self._keys[0] = key
        if measured.size:
            batch.measured[0] = measured
            batch.measured_before[0] = measured_before
        self._search_rows(1)
        references, kappa, feasible, recovered, constraint = self._found
        return plain(references[0]), kappa.item(0), feasible.item(0), recovered.item(0), constraint.item(0)

    def first_refused(self) -> Array:
        """Of the last call's first row: the candidate that its `constraint` refused."""
        return self._batch.refused[0].copy()

    def _search_rows(self, count: int) -> None:
        evaluator = self._evaluator
        try:
            evaluator.open()
            if self._workers:
                self._workers.wake()
            self._run(count)
            if self._deferring:
                self._finish_deferred(self._deferring)
        finally:
            evaluator.close()

    def _finish_deferred(self, evaluator: DeferringEvaluator) -> None:
        """Search again those envs for which the back end guessed wrong, until none is left."""
        envs = self._batch.envs
        while (unfinished := evaluator.answer_deferred()).size:
            envs[: len(unfinished)] = unfinished
            if self._workers and len(unfinished) > 1:  # a single env is for this thread, which alone may launch
                self._workers.wake()
            self._run(len(unfinished))
        envs[:] = np.arange(self.n_envs)

    def _new_search(self, threads: int) -> Search:
        problem = self._problem
        certificate = problem.certificate
        size = problem.model.n_references
        most = self._capacity.n_references
        query = ScenarioQuery(references=np.zeros((most, size)), rows=np.zeros(most, np.int64))
        interrupts = new_interrupt_check(self._interrupted)
        handle = self._evaluator.handle(query, interrupts, threads)
        return Search(
            constants=self._constants,
            query=query,
            evaluate=handle.function,
            context=handle.context,
            steady=new_check(self._analysis, certificate.steady),
            noise_free=noise_free_block(self._analysis, problem.settings.precision, certificate, problem.cases_by_lane),
            settling=ABSENT if certificate.terminal is None else new_settling(certificate.terminal),
            interrupts=interrupts,
            point=np.zeros(certificate.plan.law.n_inputs),
            planned=np.zeros(size),
            fallback=np.zeros(size),
            ends=np.zeros((certificate.cases.size, problem.model.n_states, NOISE_FREE_LANES)),
            lacking=np.zeros(certificate.cases.size),
            case_ends=np.zeros((certificate.cases.size, problem.model.n_states)),
            sideways=np.zeros((most, size)),
            order=np.zeros(most, np.int64),
            distances=np.zeros(most),
            reach=np.zeros(size),
            refused_by=np.zeros(most, np.int64),
            shares=np.zeros(most),
            shortfall=np.zeros(most),
            outside=np.zeros(most),
            harms_fallback=np.zeros(most),
            rank=np.zeros(most),
            centre=np.zeros(size),
            target=np.zeros(size),
            low_end=np.zeros(size),
        )


def _capacity(problem: Problem, n_envs: int) -> Capacity:
    settings = problem.settings
    # Each line may be gridded twice, or bisected and its start tried. Then come the shares, the hold and recovery.
    on_a_line = 2 * (1 + settings.refinements) + settings.iterations + 1
    lines = 1 + LINE_ROUNDS * (problem.model.n_references + 1)
    aside = problem.model.n_references * (len(SIDE_STEPS) + 2) if problem.side_rounds else 0
    return Capacity(
        n_envs=n_envs,
        n_references=max(
            refinement_size(settings.grid_size) + EXTRA_HALVINGS, recovery_size(problem.model) + 2, aside, NEARER_POINTS
        ),
        n_queries=max(lines * on_a_line + len(BACK_OFFS), recovery_size(problem.model))
        + 3
        + recovery_rounds(problem.model),
        has_levels=settings.method == "bisection" and not settings.reserve,
    )


def _constants(problem: Problem) -> SearchConstants:
    model = problem.model
    settings = problem.settings
    certificate = problem.certificate
    plan = certificate.plan
    cases = certificate.cases
    terminal = certificate.terminal
    offsets = recovery_offsets(model)
    line_shares = recovery_shares(model)
    shares = np.array([1.0, *BACK_OFFS] if settings.recovery else [1.0])
    return SearchConstants(
        n_states=model.n_states,
        n_references=model.n_references,
        n_measured=len(model.measured),
        n_parameters=len(model.parameters),
        holds=plan.holds,
        certifies_fallback=certificate.certifies_fallback,
        checks_fallback=certificate.checks_fallback,
        has_feedback=plan.has_feedback,
        plan=compile_rowwise(plan.law) if plan.changes_reference else 0,
        horizon=settings.horizon,
        screen=problem.screen,
        grid_size=settings.grid_size,
        refinements=settings.refinements,
        fine_intervals=refinement_size(settings.grid_size) - 1,
        iterations=settings.iterations,
        bisect=address_of(bisect) if settings.method == "bisection" else 0,
        has_reserve=bool(settings.reserve),
        separates=problem.separates,
        side_rounds=problem.side_rounds,
        side_steps=SIDE_STEPS,
        n_side_steps=len(SIDE_STEPS),
        shares=shares,
        n_shares=len(shares),
        recovers=settings.recovery,
        recovery_rounds=recovery_rounds(model),
        guards_fallback=certificate.guards_fallback,
        if_broken=np.array([0.0, 0.0, -np.inf]),
        offsets=offsets,
        n_offsets=len(offsets),
        line_shares=line_shares,
        n_line_shares=len(line_shares),
        actions=ABSENT if model.actions is None else model.actions,
        n_actions=0 if model.actions is None else len(model.actions),
        widths=model.high - model.low,
        span_low=problem.span.low,
        span_high=problem.span.high,
        nominal=problem.nominal,
        snaps=problem.grid is not None,
        snapping=_snapping(problem.grid) if problem.grid else ABSENT,
        parameters=np.ascontiguousarray(cases.parameters),
        drift=np.ascontiguousarray(cases.drift),
        push=np.ascontiguousarray(cases.push),
        state_error=np.ascontiguousarray(cases.state_error),
        offset=np.ascontiguousarray(cases.offset),
        last_pushes=ABSENT if terminal is None else terminal.pushes,
        n_cases=cases.size,
        n_unpushed=cases.size - cases.n_pushed,
        n_settling=0 if terminal is None else len(terminal.pushes),
        cases_by_lane=problem.cases_by_lane,
        records=case_records(certificate),
        reserve_nodes=nodes_of(certificate.tightening.grid),
        reserve_size=certificate.tightening.when_pushed.size,
        pushed_start=cases.gains.size,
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
