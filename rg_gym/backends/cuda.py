"""The CUDA back end: it gathers the search's queries into launches. Importing this imports numba-cuda.

The search runs on the CPU, and cannot be suspended. For one env it calls back into Python at each query, and waits
for the launch. In a batch, a launch for each env would cost too much. So the search notes each query and goes on with
the guess that the first reference passes. One launch then answers the queries of all envs. Where every guess was
right, as it usually is with the reserve, the decision stands. Only the other envs are searched again, with the
answers so far in a log. They ask the same queries as before, since a search depends on nothing else.
"""

from __future__ import annotations

import ctypes
import dataclasses

import numpy as np

from ..certificate.base import Analysis
from ..checks import Array
from ..codegen.runtime import InterruptCheck, address_of
from ..codegen.structs import Ints, Reals, Struct, call, compiled, copy, exchange, load
from ..model.model import Model
from .cuda_launch import Launcher, Rows, compile_kernel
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

_GUESS = 0  # the place of the first reference
MAX_GUESSES = 8  # queries of one env that a pass notes; any beyond them wait for the next pass


@dataclasses.dataclass(eq=False, kw_only=True)
class QueryBatch(Struct):
    """The queries that wait for the GPU, and the answers that it has given. Each array has a row for each env."""

    log_size: int
    n_slots: int
    most_references: int  # in one query
    n_states: int
    n_measured: int
    n_references: int  # of the plant
    is_alone: Ints  # one word: whether this pass searches a single env, which can then wait for each launch

    log: Ints  # the answers to the env's first queries
    n_logged: Ints
    n_guessed: Ints  # in this pass
    n_noted: Ints  # of those; they fill the first slots

    # In each slot, a copy of a query.
    count: Ints
    steps: Ints
    level: Ints
    keys: Ints
    states: Reals
    measured: Reals
    references: Reals


def _new_query_batch(capacity: Capacity, model: Model) -> QueryBatch:
    n_envs = capacity.n_envs
    slots = (n_envs, MAX_GUESSES)
    return QueryBatch(
        log_size=capacity.n_queries,
        n_slots=MAX_GUESSES,
        most_references=capacity.n_references,
        n_states=model.n_states,
        n_measured=len(model.measured),
        n_references=model.n_references,
        is_alone=np.zeros(1, np.int64),
        log=np.zeros((n_envs, capacity.n_queries), np.int64),
        n_logged=np.zeros(n_envs, np.int64),
        n_guessed=np.zeros(n_envs, np.int64),
        n_noted=np.zeros(n_envs, np.int64),
        count=np.zeros(slots, np.int64),
        steps=np.zeros(slots, np.int64),
        level=np.zeros(slots, np.int64),
        keys=np.zeros(slots, np.int64),
        states=np.zeros((*slots, model.n_states)),
        measured=np.zeros((*slots, len(model.measured))),
        references=np.zeros((*slots, capacity.n_references, model.n_references)),
    )


@dataclasses.dataclass(eq=False, kw_only=True)
class QueryContext(Struct):
    """What `answer_query` works with, for one thread of the search."""

    pending: QueryBatch
    interrupts: InterruptCheck
    # To call the evaluator: its address, those of two functions of Python's C API, and a word each way.
    evaluator: int
    call_object: int
    release_object: int
    asking_env: Ints
    answer: Ints


@compiled
def answer_query(query: ScenarioQuery, context: QueryContext) -> int:
    """Answer from the log, or by a launch if the env is alone, or else note the query and guess."""
    pending = context.pending
    env = query.env
    if query.number < pending.n_logged[env]:
        return pending.log[env * pending.log_size + query.number]
    # Only the caller has a thread state. A helper thread must not launch: it may have another GPU current.
    if pending.is_alone[0] and context.interrupts.thread_state != 0:
        _note(query, pending, 0)
        context.asking_env[0] = env
        return _answer_in_python(context)
    slot = pending.n_guessed[env]
    pending.n_guessed[env] += 1
    if slot < pending.n_slots and query.number < pending.log_size:
        _note(query, pending, slot)
        pending.n_noted[env] += 1
    return _GUESS


@compiled
def _note(query: ScenarioQuery, pending: QueryBatch, slot: int) -> None:
    index = query.env * pending.n_slots + slot
    pending.count[index] = query.count
    pending.steps[index] = query.steps
    pending.level[index] = query.level
    pending.keys[index] = query.key
    copy(query.state, pending.states[index * pending.n_states :], pending.n_states)
    copy(query.measured, pending.measured[index * pending.n_measured :], pending.n_measured)
    size = pending.n_references
    for place in range(query.count):
        noted = pending.references[(index * pending.most_references + place) * size :]
        copy(query.references[query.rows[place] * size :], noted, size)


@compiled
def _answer_in_python(context: QueryContext) -> int:
    """Call the evaluator. An exception ends the search as Ctrl-C does, and is raised when the search returns.

    A ctypes callback would be simpler, but it swallows exceptions and then returns any number.
    """
    interrupts = context.interrupts
    if load(interrupts.interrupted):
        return FAILED
    call(interrupts.restore_thread, interrupts.thread_state)
    result = call(context.call_object, context.evaluator)
    call(context.release_object, result)
    call(interrupts.save_thread)
    if result == 0:
        exchange(interrupts.interrupted, 1)
        return FAILED
    return context.answer[0]


def _python_api(name: str) -> int:
    return ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0


class CudaBackend:
    """Making one compiles its kernel, which shows whether the card can be used."""

    def __init__(self, analysis: Analysis, precision: str, variant: KernelVariant) -> None:
        self._analysis = analysis
        self._precision = precision
        compile_kernel(analysis, precision, variant)

    def evaluator(self, ensemble: Ensemble, capacity: Capacity) -> CudaEvaluator:
        launcher = Launcher(self._analysis, self._precision, ensemble)
        return CudaEvaluator(launcher, ensemble, capacity, self._analysis.model)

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
    """A `DeferringEvaluator` that answers on the GPU, as the top of this file explains."""

    def __init__(self, launcher: Launcher, ensemble: Ensemble, capacity: Capacity, model: Model) -> None:
        self._launcher = launcher
        self._pending = _new_query_batch(capacity, model)
        self._is_unfinished = np.zeros(capacity.n_envs, bool)
        self._leading = np.ones((capacity.n_envs, ensemble.lanes if capacity.has_levels else 0), bool)
        self._asking_env = np.zeros(1, np.int64)
        self._answer = np.zeros(1, np.int64)

    def handle(self, query: ScenarioQuery, interrupts: InterruptCheck, threads: int) -> EvaluatorHandle:
        context = QueryContext(
            pending=self._pending,
            interrupts=interrupts,
            evaluator=id(self),  # the workspace keeps it alive for as long as the search
            call_object=_python_api("PyObject_CallNoArgs"),
            release_object=_python_api("Py_DecRef"),
            asking_env=self._asking_env,
            answer=self._answer,
        )
        return EvaluatorHandle(address_of(answer_query), context)

    def open(self) -> None:
        self._pending.n_logged[:] = 0
        self._pending.is_alone[0] = len(self._is_unfinished) == 1

    def close(self) -> None:
        """Nothing is left running."""

    def __call__(self) -> None:
        """Answer the query in the first slot of an env that is alone. The compiled search calls this."""
        envs = self._asking_env
        if self._pending.level[envs[0], 0] == NO_LEVEL:
            self._answer[:] = self._launcher.first_survivors(self._rows(envs, np.zeros_like(envs)))
        else:
            self._answer[:] = self._answer_by_level(envs, 0)

    def answer_deferred(self) -> Array:
        pending = self._pending
        if pending.n_guessed.any():
            self._is_unfinished |= ~self._log_answers() | (pending.n_noted < pending.n_guessed)
            pending.n_guessed[:] = 0
            pending.n_noted[:] = 0

        # An env whose log is full can only go on alone, so it waits for the others.
        unfinished = np.flatnonzero(self._is_unfinished)
        has_room = unfinished[pending.n_logged[unfinished] < pending.log_size]
        envs = has_room if has_room.size else unfinished[:1]
        self._is_unfinished[envs] = False
        pending.is_alone[0] = len(envs) == 1
        return envs

    def _log_answers(self) -> Array:
        """Log each env's answers up to its first wrong guess, and tell for which envs all guesses were right."""
        pending = self._pending
        is_noted = np.arange(pending.n_slots) < pending.n_noted[:, None]
        has_level = pending.level != NO_LEVEL
        answers = np.zeros(is_noted.shape, np.int64)
        envs, slots = np.nonzero(is_noted & ~has_level)
        if envs.size:
            answers[envs, slots] = self._launcher.first_survivors(self._rows(envs, slots))

        is_right = np.ones(len(answers), bool)
        for slot in range(pending.n_noted.max()):
            envs = np.flatnonzero(is_right & is_noted[:, slot])
            # A query with a level changes which scenarios lead, so it is not run on a guess.
            bisecting = envs[has_level[envs, slot]]
            if bisecting.size:
                answers[bisecting, slot] = self._answer_by_level(bisecting, slot)
            pending.log[envs, pending.n_logged[envs]] = answers[envs, slot]
            pending.n_logged[envs] += 1
            is_right[envs] = answers[envs, slot] == _GUESS
        return is_right

    def _rows(self, envs: Array, slots: Array) -> Rows:
        """A row for each reference of the queries in these slots."""
        pending = self._pending
        query, place = np.nonzero(np.arange(pending.most_references) < pending.count[envs, slots, None])
        env = envs[query]
        slot = slots[query]
        return Rows(
            query=query,
            place=place,
            steps=pending.steps[env, slot],
            keys=pending.keys[env, slot].view(np.uint64),
            states=pending.states[env, slot],
            measured=pending.measured[env, slot],
            references=pending.references[env, slot, place],
        )

    def _answer_by_level(self, envs: Array, slot: int) -> Array:
        """The answers to bisection's queries of one reference each, from the scenarios that it passes."""
        passed = self._launcher.table(self._rows(envs, np.full_like(envs, slot)))
        self._leading[envs[self._pending.level[envs, slot] == 0]] = True
        failed_leaders = self._leading[envs] & ~passed
        leader_failed = failed_leaders.any(axis=1)
        self._leading[envs[leader_failed]] = failed_leaders[leader_failed]
        return np.select([passed.all(axis=1), leader_failed], [0, FAILED], FAILED_BEHIND)
