"""The CUDA back end: one launch answers a query of every env. Importing this imports numba-cuda.

A launch costs far more than the search, which runs on the CPU. So the search notes each env's first unanswered query
and runs on with a guess. One launch then answers the queries of all envs, and the search starts again with one more
answer on record. It asks the same queries each time, since it depends on nothing else.
"""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import cuda

from ..analysis.analysis import Analysis
from ..checks import Array
from ..codegen import cache
from ..codegen.runtime import InterruptCheck, address_of
from ..codegen.structs import Ints, Reals, Struct, compiled, copy
from .cuda_kernel import NO_WINNER, ROW_WORDS, kernel_function, kernel_source, signature, simulating
from .interface import (
    FAILED,
    FAILED_BEHIND,
    NO_LEVEL,
    Capacity,
    Ensemble,
    EvaluatorHandle,
    InitialCondition,
    KernelVariant,
    ScenarioQuery,
)
from .prediction import lookup_table

if TYPE_CHECKING:
    from numba.cuda.cudadrv.devicearray import DeviceNDArray
    from numba.cuda.dispatcher import CUDADispatcher

_GUESS = 0  # that the first reference passes, which ends a search soonest. What follows from it is thrown away.


@dataclasses.dataclass(eq=False, kw_only=True)
class QueryBatch(Struct):
    """Each array has a row for each env."""

    most_queries: int
    most_references: int
    n_references: int  # of the plant
    answers: Ints
    n_answers: Ints
    # The query that waits for an answer. There is none where `count` is 0.
    count: Ints
    steps: Ints
    level: Ints
    references: Reals


def new_query_batch(capacity: Capacity, n_references: int) -> QueryBatch:
    return QueryBatch(
        most_queries=capacity.n_queries,
        most_references=capacity.n_references,
        n_references=n_references,
        answers=np.zeros((capacity.n_envs, capacity.n_queries), np.int64),
        n_answers=np.zeros(capacity.n_envs, np.int64),
        count=np.zeros(capacity.n_envs, np.int64),
        steps=np.zeros(capacity.n_envs, np.int64),
        level=np.zeros(capacity.n_envs, np.int64),
        references=np.zeros((capacity.n_envs, capacity.n_references, n_references)),
    )


@compiled
def answer_or_put_off(query: ScenarioQuery, pending: QueryBatch) -> int:
    env = query.env
    if query.number < pending.n_answers[env]:
        return pending.answers[env * pending.most_queries + query.number]
    if query.number == pending.n_answers[env]:
        pending.count[env] = query.count
        pending.steps[env] = query.steps
        pending.level[env] = query.level
        size = pending.n_references
        for place in range(query.count):
            noted = pending.references[(env * pending.most_references + place) * size :]
            copy(query.references[query.rows[place] * size :], noted, size)
    return _GUESS


_kernels: dict[tuple[str, str, KernelVariant], CUDADispatcher] = {}


def compile_kernel(analysis: Analysis, precision: str, variant: KernelVariant) -> CUDADispatcher:
    key = (analysis.model.fingerprint, precision, variant)
    if key not in _kernels:
        _kernels[key] = _compile(kernel_source(analysis, precision, variant), precision)
    return _kernels[key]


def _compile(source: str, precision: str) -> CUDADispatcher:
    path = None if simulating() else _stored_source(source, precision)
    if path is None:
        return cuda.jit(signature(precision))(kernel_function(source, precision))

    def through_the_cache() -> CUDADispatcher:
        return cuda.jit(signature(precision), cache=True)(kernel_function(source, precision, str(path)))

    was_cached = bool(_cached_files(path))
    try:
        kernel = through_the_cache()
    except Exception:  # a damaged file can raise anything
        if not was_cached:
            raise
        for damaged in _cached_files(path):
            with contextlib.suppress(OSError):
                damaged.unlink()
        return cuda.jit(signature(precision))(kernel_function(source, precision))
    for used in [path, *_cached_files(path)]:
        cache.mark_used(used)
    cache.prune()
    return kernel


def _stored_source(source: str, precision: str) -> Path | None:
    """numba-cuda only caches a function that has a file. It looks at that file's date, and we never run it."""
    path = cache.folder() / f"{cache.name_for(precision + source)}.py"
    with contextlib.suppress(OSError):
        if path.is_file():
            return path
    return path if cache.store(path, source.encode()) else None


def _cached_files(source: Path) -> list[Path]:
    return list((source.parent / "__pycache__").glob(f"{source.stem}.*"))


BLOCK = 128  # threads
_FEWEST_BLOCKS = 128  # numba-cuda warns of smaller launches; spare blocks return at once


def blocks_for(threads: int) -> int:
    fewest = 1 if simulating() else _FEWEST_BLOCKS
    return max(-(-threads // BLOCK), fewest)


class Rows(NamedTuple):
    """The references of one launch. Trials are numbered from 0, and `place` is the order of preference in each."""

    query: Array
    place: Array
    steps: Array
    keys: Array
    states: Array
    measured: Array
    references: Array


class Launcher:
    """It keeps device memory between launches, so only one thread may use it."""

    def __init__(self, analysis: Analysis, precision: str, ensemble: Ensemble) -> None:
        self._precision = precision
        self._ensemble = ensemble
        self._kernel = compile_kernel(analysis, precision, ensemble.variant)
        self._buffers: dict[str, DeviceNDArray] = {}
        self._table = self._upload("table", lookup_table(analysis.model, ensemble, precision))

    def first_survivors(self, rows: Rows) -> Array:
        """For each query, the first place that passes every scenario, or FAILED."""
        passed = self._buffer("passed", np.dtype(bool), 1)
        winners = self._launch(rows, passed, tabulating=False).copy_to_host()
        return np.where(winners == NO_WINNER, FAILED, winners)

    def table(self, rows: Rows) -> Array:
        """Whether each row passes each scenario."""
        shape = (len(rows.query), self._ensemble.lanes)
        passed = self._buffer("passed", np.dtype(bool), shape[0] * shape[1])
        self._launch(rows, passed, tabulating=True)
        return passed.copy_to_host().reshape(shape)

    def _launch(self, rows: Rows, passed: DeviceNDArray, tabulating: bool) -> DeviceNDArray:
        """Give the memory in which the kernel leaves the winners."""
        ensemble = self._ensemble
        n_rows = len(rows.query)
        n_queries = int(rows.query[-1]) + 1
        records = np.zeros(n_rows, ROW_WORDS)  # the upload also zeroes the counters, so no launch is spent on that
        records["query"] = rows.query
        records["place"] = rows.place
        records["steps"] = rows.steps
        records["key_low"] = rows.keys.astype(np.uint32).view(np.int32)
        records["key_high"] = (rows.keys >> np.uint64(32)).astype(np.uint32).view(np.int32)
        winners = np.full(n_queries, NO_WINNER, np.int32)
        words = self._upload("words", np.concatenate([winners, records.view(np.int32)]))
        with np.errstate(over="ignore"):
            inputs = np.hstack([rows.states, rows.measured, rows.references]).astype(self._precision)
        reals = self._upload("reals", inputs.ravel())

        sizes = (n_queries, n_rows, ensemble.lanes, ensemble.n_corners, ensemble.vertex_steps, ensemble.given_steps)
        launch = self._kernel[blocks_for(n_rows * ensemble.lanes), BLOCK]
        launch(words, reals, self._table, passed, *map(np.int32, sizes), np.int32(tabulating))
        return words[:n_queries]

    def _buffer(self, name: str, dtype: np.dtype, size: int) -> DeviceNDArray:
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = cuda.device_array(size + size // 4, dtype)  # with room to grow
        return self._buffers[name][:size]

    def _upload(self, name: str, values: Array) -> DeviceNDArray:
        buffer = self._buffer(name, values.dtype, values.size)
        buffer.copy_to_device(values)
        return buffer


class CudaBackend:
    """Making one compiles its kernel, which shows whether the card can be used."""

    def __init__(self, analysis: Analysis, precision: str) -> None:
        self._analysis = analysis
        self._precision = precision
        compile_kernel(analysis, precision, KernelVariant())

    def evaluator(self, ensemble: Ensemble, capacity: Capacity) -> CudaEvaluator:
        launcher = Launcher(self._analysis, self._precision, ensemble)
        return CudaEvaluator(launcher, ensemble, capacity, self._analysis.model.n_references)

    def table(self, ensemble: Ensemble, initial: InitialCondition, steps: int, references: Array) -> Array:
        count = len(references)
        rows = Rows(
            query=np.arange(count),
            place=np.zeros(count, int),
            steps=np.full(count, steps),
            keys=np.full(count, initial.key, np.uint64),
            states=np.tile(initial.state, (count, 1)),
            measured=np.tile(initial.measured, (count, 1)),
            references=references,
        )
        return Launcher(self._analysis, self._precision, ensemble).table(rows)


class CudaEvaluator:
    """Answers the queries that the search has put off, as the top of this file explains."""

    def __init__(self, launcher: Launcher, ensemble: Ensemble, capacity: Capacity, n_references: int) -> None:
        self._launcher = launcher
        self._pending = new_query_batch(capacity, n_references)
        self._leading = np.ones((capacity.n_envs, ensemble.lanes if capacity.has_levels else 0), bool)

    def handle(self, query: ScenarioQuery, interrupts: InterruptCheck, threads: int) -> EvaluatorHandle:
        return EvaluatorHandle(address_of(answer_or_put_off), self._pending)

    def open(self) -> None:
        self._pending.n_answers[:] = 0
        self._pending.count[:] = 0

    def settle(self, states: Array, measured: Array, keys: Array) -> Array | None:
        pending = self._pending
        waiting = np.flatnonzero(pending.count)
        if not waiting.size:
            return None
        has_level = pending.level[waiting] != NO_LEVEL
        if (envs := waiting[~has_level]).size:
            rows = self._rows(envs, states, measured, keys)
            pending.answers[envs, pending.n_answers[envs]] = self._launcher.first_survivors(rows)
        if (envs := waiting[has_level]).size:
            passed = self._launcher.table(self._rows(envs, states, measured, keys))
            pending.answers[envs, pending.n_answers[envs]] = self._answer_by_level(envs, passed)
        pending.n_answers[waiting] += 1
        pending.count[waiting] = 0
        return waiting

    def close(self) -> None:
        """Nothing is left running."""

    def _rows(self, envs: Array, states: Array, measured: Array, keys: Array) -> Rows:
        pending = self._pending
        query, place = np.nonzero(np.arange(pending.most_references) < pending.count[envs, None])
        env = envs[query]
        return Rows(
            query=query,
            place=place,
            steps=pending.steps[env],
            keys=keys[env],
            states=states[env],
            measured=measured[env],
            references=pending.references[env, place],
        )

    def _answer_by_level(self, envs: Array, passed: Array) -> Array:
        """The answers to queries of one reference each, from the scenarios that it has passed."""
        self._leading[envs[self._pending.level[envs] == 0]] = True
        failed_leaders = self._leading[envs] & ~passed
        leader_failed = failed_leaders.any(axis=1)
        self._leading[envs[leader_failed]] = failed_leaders[leader_failed]
        return np.select([passed.all(axis=1), leader_failed], [0, FAILED], FAILED_BEHIND)
