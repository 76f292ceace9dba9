"""How compiled code lets other threads run, and Ctrl-C through."""

from __future__ import annotations

import ctypes
import dataclasses
import functools
import sys

from ..structs import Ints, Struct, later
from .compiled import call, compiled, exchange, load

_BUDGET = 100_000  # kernel steps between looks for a signal: tens of milliseconds


@dataclasses.dataclass(eq=False, kw_only=True)
class Watch(Struct):
    """One for each thread."""

    interrupted: Ints  # shared by the threads of one call. Once it is set, they finish at once with any answer.
    save_thread: int
    restore_thread: int
    check_signals: int
    give_way: int
    thread_state: int = later()  # Python's, while this thread is the caller and has let go of the GIL
    spent: int = later()


def new_watch(interrupted: Ints) -> Watch:
    return Watch(interrupted=interrupted, **_addresses())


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
def release_gil(watch: Watch) -> None:
    watch.thread_state = call(watch.save_thread)
    watch.spent = 0


@compiled
def regain_gil(watch: Watch) -> None:
    call(watch.restore_thread, watch.thread_state)
    watch.thread_state = 0


@compiled
def spend(watch: Watch, steps: int) -> bool:
    """Count work done, run Python's signal handlers now and then, and tell whether one has raised."""
    watch.spent += steps
    if watch.spent > _BUDGET and watch.thread_state != 0 and load(watch.interrupted) == 0:
        call(watch.restore_thread, watch.thread_state)
        exchange(watch.interrupted, call(watch.check_signals) & 1)  # it gives 0 or -1, in 32 bits
        call(watch.save_thread)
        watch.spent = 0
    return load(watch.interrupted) != 0
