"""What compiled code needs as it runs: helper threads, a work queue with no lock, Ctrl-C, and its entry points.

The threads are our own, since numba's threading layers abort after a fork.
"""

from __future__ import annotations

import contextlib
import ctypes
import dataclasses
import functools
import inspect
import multiprocessing
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from . import cache
from .structs import Ints, Struct, call, compiled, exchange, fetch_add, later, load

Scratch = TypeVar("Scratch")

# How schedulers (Slurm, PBS, Grid Engine, LSF) and users say what share of a machine is a job's.
THREAD_LIMITS = (
    "SLURM_CPUS_PER_TASK",
    "NCPUS",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
NO_ITEM = -1
SPINS = 2000  # a few microseconds; after that the thread that we wait for may need our core
_BUDGET = 30_000  # kernel steps between looks for a signal: tens of milliseconds


def default_threads() -> int:
    """The usable cores, within `THREAD_LIMITS`; but one in a worker process, whose siblings want the others."""
    if _pool.forked or multiprocessing.parent_process() is not None:
        return 1
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for name in THREAD_LIMITS:
        outermost, *_ = os.environ.get(name, "").split(",")  # OpenMP takes a count for each level of nesting
        with contextlib.suppress(ValueError):  # the variable is not ours, so it is not for us to refuse
            limits.append(int(outermost))
    return min(limit for limit in limits if limit > 0)


class _Pool:
    """The helper threads of the process, which all governors share. They are started when first needed."""

    def __init__(self, forked: bool = False) -> None:
        self.forked = forked
        self.size = 0
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._lock = threading.Lock()

    def grow(self, size: int) -> None:
        with self._lock:
            while self.size < size:
                threading.Thread(target=self._serve, name="rg_gym", daemon=True).start()
                self.size += 1

    def _serve(self) -> None:
        while True:
            self.jobs.get()()


def _start_afresh() -> None:
    """A forked child has none of its parent's threads."""
    global _pool
    _pool = _Pool(forked=True)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


class WorkerGroup(Generic[Scratch]):
    """Helpers for one caller. The caller never waits for them to start, and does the work alone if none comes.

    Args:
        work: What a helper calls, with scratch memory that no other is using.
        scratch: That memory, with an item for each helper. It also keeps alive the code that they run.
        most: The user's setting of `threads`.
    """

    def __init__(self, work: Callable[[Scratch], object], scratch: list[Scratch], most: int | None) -> None:
        self._work = work
        self._idle = scratch
        self._size = len(scratch)
        self._is_default = most is None

    def wake(self) -> None:
        """Wake them, and go on at once."""
        if self._is_default and _pool.forked:  # made in the parent, when all the cores were its own
            return
        if _pool.size < self._size:
            _pool.grow(self._size)
        for _ in range(self._size):
            _pool.jobs.put(self._help)

    def _help(self) -> None:
        try:
            scratch = self._idle.pop()
        except IndexError:  # a helper that came late for the last call is at work on this one
            return
        self._work(scratch)
        self._idle.append(scratch)


@dataclasses.dataclass(eq=False, kw_only=True)
class InterruptCheck(Struct):
    """What lets Ctrl-C reach compiled code. Each thread has one, with the addresses of the C functions that it needs.

    Only the caller's thread can run Python's signal handlers. It tells the helpers through `interrupted`.
    """

    interrupted: Ints  # shared by the threads of one call. Once it is set, they finish at once with any answer.
    save_thread: int
    restore_thread: int
    check_signals: int
    give_way: int
    thread_state: int = later()  # Python's, while this thread is the caller and has let go of the GIL
    spent: int = later()


def new_interrupt_check(interrupted: Ints) -> InterruptCheck:
    """For one thread, which shares the one-element array `interrupted` with the others of its call."""
    return InterruptCheck(interrupted=interrupted, **_addresses())


@functools.cache
def _addresses() -> dict[str, int]:
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.pythonapi.sched_yield  # that handle finds any symbol of the process
    functions = {
        "save_thread": ctypes.pythonapi.PyEval_SaveThread,
        "restore_thread": ctypes.pythonapi.PyEval_RestoreThread,
        "check_signals": ctypes.pythonapi.PyErr_CheckSignals,
        "give_way": give_way,
    }
    return {name: ctypes.cast(function, ctypes.c_void_p).value or 0 for name, function in functions.items()}


@compiled
def release_gil(interrupts: InterruptCheck) -> None:
    """Done here and not by ctypes, since `spend` needs the thread's state to take the GIL back for a moment."""
    interrupts.thread_state = call(interrupts.save_thread)
    interrupts.spent = 0


@compiled
def regain_gil(interrupts: InterruptCheck) -> None:
    call(interrupts.restore_thread, interrupts.thread_state)
    interrupts.thread_state = 0


@compiled
def spend(interrupts: InterruptCheck, steps: int) -> bool:
    """Count work done, run Python's signal handlers now and then, and tell whether one has raised."""
    interrupts.spent += steps
    if interrupts.spent > _BUDGET and interrupts.thread_state != 0 and load(interrupts.interrupted) == 0:
        call(interrupts.restore_thread, interrupts.thread_state)
        exchange(interrupts.interrupted, call(interrupts.check_signals) & 1)  # it gives 0 or -1, in 32 bits
        call(interrupts.save_thread)
        interrupts.spent = 0
    return load(interrupts.interrupted) != 0


def _counter() -> Ints:
    return np.zeros(1, np.int64)


@dataclasses.dataclass(eq=False, kw_only=True)
class WorkQueue(Struct):
    """The owner describes a job and then posts it. Whoever holds an item may read that description."""

    tickets: Ints = dataclasses.field(default_factory=_counter)  # items not yet taken
    unfinished: Ints = dataclasses.field(default_factory=_counter)
    count: int = later()


@compiled
def post(work: WorkQueue, count: int) -> None:
    """Offer items 0 to `count - 1`. The tickets come last, since a helper starts as soon as it sees one."""
    work.count = count
    exchange(work.unfinished, count)
    exchange(work.tickets, count)


@compiled
def take(work: WorkQueue) -> int:
    """The next item, or NO_ITEM. The taker must subtract it from `unfinished` when it is done."""
    if load(work.tickets) <= 0:  # a plain read first, so that idle threads do not fight over the cache line
        return NO_ITEM
    ticket = fetch_add(work.tickets, -1)
    return work.count - ticket if ticket > 0 else NO_ITEM


@compiled
def wait(work: WorkQueue, interrupts: InterruptCheck) -> None:
    """Until every item is finished. It spins, since an item takes less time than a sleeping thread needs to wake."""
    spins = 0
    while load(work.unfinished) > 0:
        spins += 1
        if spins > SPINS:
            call(interrupts.give_way)
            spend(interrupts, 1)


@functools.cache
def address_of(function: Callable[..., int]) -> int:
    """The machine code of a function that is marked `compiled`. It knows no plant, and so stays loaded."""

    def source() -> str:
        from .jit import function_source  # only now, since importing numba is slow

        return function_source(function)

    return cache.load(f"{function.__module__}.{function.__name__}", source)


@functools.cache
def callable_of(function: Callable[..., int], *, keeps_gil: bool) -> Callable[..., int]:
    """It takes the address of each struct. One that keeps the GIL raises any exception that it leaves set."""
    prototype = ctypes.PYFUNCTYPE if keeps_gil else ctypes.CFUNCTYPE
    words = [ctypes.c_void_p] * len(inspect.signature(function).parameters)
    return prototype(ctypes.c_int64, *words)(address_of(function))
