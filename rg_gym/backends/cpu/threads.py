"""Helper threads for kernels that release the GIL. numba's own threading layers abort after a fork."""

from __future__ import annotations

import multiprocessing
import os
import queue
import threading
import time
from collections.abc import Callable
from typing import Any


def default_threads() -> int:
    """All usable cores; but one in a worker process, whose siblings want the others."""
    if _pool.forked or multiprocessing.parent_process() is not None:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pool:
    def __init__(self, forked: bool = False) -> None:
        self.forked, self.size = forked, 0
        self.jobs: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
        self._lock = threading.Lock()

    def grow(self, size: int) -> None:
        with self._lock:
            while self.size < size:
                threading.Thread(target=self._serve, name="rg_gym", daemon=True).start()
                self.size += 1

    def _serve(self) -> None:
        while True:
            _help(self.jobs.get())


def _help(job: list[Any]) -> None:
    for loop, args in job:  # empty once the caller has left
        while not loop(*args) and job:
            time.sleep(0)


def _start_afresh() -> None:
    global _pool
    _pool = _Pool(forked=True)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def run(loop: Callable[..., bool], args: tuple[Any, ...], threads: int) -> None:
    """Call `loop` on this thread until it returns True, while others help. Nobody waits for a helper that is late."""
    job = [(loop, args)]
    try:
        if _pool.size < threads - 1:
            _pool.grow(threads - 1)
        for _ in range(threads - 1):
            _pool.jobs.put(job)
        while not loop(*args):
            time.sleep(0)
    finally:
        job.clear()
