"""Helper threads for compiled code that runs without the GIL. numba's own threading layers abort after a fork."""

from __future__ import annotations

import multiprocessing
import os
import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Tools = TypeVar("Tools")


def default_threads() -> int:
    """All usable cores; but one in a worker process, whose siblings want the others."""
    if _pool.forked or multiprocessing.parent_process() is not None:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Pool:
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
    global _pool
    _pool = _Pool(forked=True)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


class Crew(Generic[Tools]):
    """Helpers for one caller. Each takes a set of tools that no other is using, and calls `work` with it."""

    def __init__(self, work: Callable[[Tools], object], tools: list[Tools], most: int | None) -> None:
        self._work = work
        self._idle = tools
        self._size = len(tools)
        self._is_default = most is None

    def summon(self) -> None:
        """Wake them, and go on at once."""
        if self._is_default and _pool.forked:  # made in the parent, when all the cores were its own
            return
        if _pool.size < self._size:
            _pool.grow(self._size)
        for _ in range(self._size):
            _pool.jobs.put(self._help)

    def _help(self) -> None:
        try:
            tools = self._idle.pop()
        except IndexError:  # a helper that came late for the last call is at work on this one
            return
        self._work(tools)
        self._idle.append(tools)
