"""Run episodes in other processes, with the results, warnings and exceptions that they would have in this one.

joblib keeps its default workers between calls, with the modules, folder and environment variables of their start.
So each call gets a pool of its own. A back end that the user chose, such as Dask, is used as it is.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import os
import pickle
import sys
import traceback
import warnings
from collections.abc import Callable, Generator
from typing import Any

import cloudpickle

from ...checks import GovernorWarning
from ..results import Rollout
from ..seeding import one_thread_at_a_time
from .caller import Caller, WorkerMismatch
from .pickling import pickled_reply

Job = Callable[[int], Rollout]  # runs the episode of a seed

_EPISODES_AHEAD = 2  # for each worker: enough to keep it busy, and few finished ones wait in memory


class WorkerTraceback(Exception):
    """Shows where in a worker an exception was raised."""


@dataclasses.dataclass
class _Warning:
    """One that a worker met, and how often."""

    message: Warning
    filename: str
    line: int
    count: int = 0


@dataclasses.dataclass
class _Reply:
    """What came of an episode in a worker: a rollout or an error, and its warnings."""

    run: Rollout | None = None
    error: BaseException | None = None
    traceback: str = ""
    warnings: dict[object, _Warning] = dataclasses.field(default_factory=dict)


def run_in_workers(job: Job, seeds: range, n_jobs: int, take: Callable[[Rollout], object]) -> range:
    """Hand the episodes to `take` in order, for as long as workers can run them.

    Returns:
        The seeds that are left for the caller to run itself.
    """
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1 or getattr(backend, "supports_sharedmem", False):  # threads would only take turns
        return seeds
    task = _Task(job)
    if isinstance(backend, joblib.parallel.LokyBackend):
        replies = _from_new_workers(task, seeds, min(workers, len(seeds)), backend)
    else:
        replies = _from_chosen_backend(task, seeds, n_jobs)

    with contextlib.closing(replies):
        for done, data in enumerate(replies):
            reply = _unpickled_reply(data)
            if isinstance(reply.error, WorkerMismatch):
                message = f"The episodes run in this process, one by one, because {reply.error}."
                warnings.warn(message, GovernorWarning, stacklevel=4)
                return seeds[done:]
            for warning in reply.warnings.values():
                _warn_again(warning)
            if reply.error is not None:
                _raise_again(reply.error, reply.traceback)
            assert reply.run is not None
            take(reply.run)
    return range(0)


def _from_new_workers(task: _Task, seeds: range, workers: int, backend: Any) -> Generator[bytes, None, None]:
    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor

    # As joblib does, so that the workers' BLAS and torch share the cores.
    chosen = backend.inner_max_num_threads
    share = max(cpu_count() // workers, 1)
    limits = {name: str(chosen or os.environ.get(name, share)) for name in backend.MAX_NUM_THREADS_VARS}
    pool = ProcessPoolExecutor(workers, env=limits)
    pending: collections.deque[Any] = collections.deque()
    try:
        for seed in seeds:
            pending.append(pool.submit(task, seed))
            if len(pending) > _EPISODES_AHEAD * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _from_chosen_backend(task: _Task, seeds: range, n_jobs: int) -> Generator[bytes, None, None]:
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing back end only returns everything at once
        parallel = joblib.Parallel(n_jobs)
    replies = iter(parallel(joblib.delayed(task)(seed) for seed in seeds))
    try:
        for reply in replies:  # noqa: UP028, since `yield from` would close them before the filter is in place
            yield reply
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # of the episodes that an error leaves unused
            del replies


def _unpickled_reply(data: bytes) -> _Reply:
    try:
        return pickle.loads(data)
    except Exception as error:  # unpickling runs the user's code
        return _Reply(error=WorkerMismatch(f"a worker's reply cannot be unpickled ({error!r})"))


def _warn_again(warning: _Warning) -> None:
    """As from the same line of this process, so that the caller's filters decide what is shown or raised."""
    modules = (each for each in list(sys.modules.values()) if _file_of(each) == warning.filename)
    module = next(modules, sys.modules["__main__"])
    shown = vars(module).setdefault("__warningregistry__", {})
    category = type(warning.message)
    for _ in range(warning.count):
        warnings.warn_explicit(warning.message, category, warning.filename, warning.line, module.__name__, shown)


def _file_of(module: object) -> str | None:
    return getattr(module, "__dict__", {}).get("__file__")  # a lazy module would import on `getattr`


def _raise_again(error: BaseException, worker_traceback: str) -> None:
    """The worker's traceback goes at the end of the chain of causes, so that the user's own causes stay."""
    origin = error
    while origin.__cause__ is not None and origin.__cause__ is not error:
        origin = origin.__cause__
    object.__setattr__(origin, "__cause__", WorkerTraceback(f"\n{worker_traceback}"))
    raise error


class _Task:
    """What a worker is sent. It holds the user's objects as bytes, which every back end can carry."""

    def __init__(self, job: Job) -> None:
        try:
            self._job = cloudpickle.dumps(job)
        except Exception as error:  # pickling runs the user's code
            raise ValueError(f"make_env cannot be sent to workers ({error}). Use n_jobs=1.") from error
        self._caller = Caller()

    def __call__(self, seed: int) -> bytes:
        reply = _Reply()
        with one_thread_at_a_time(), self._caller.surroundings():
            try:
                reply.run = self._run(seed, reply)
            except BaseException as error:
                reply.error = error
                reply.traceback = traceback.format_exc()
            try:
                return pickled_reply(reply)
            except Exception as error:  # the caller repeats the episode, and so meets the exception itself
                return pickled_reply(_Reply(error=WorkerMismatch(f"a worker's reply cannot be pickled ({error!r})")))

    def _run(self, seed: int, reply: _Reply) -> Rollout:
        def note(message: Any, category: type[Warning], filename: str, line: int, *_: object, **__: object) -> None:
            key = (category, str(message), filename, line)
            reply.warnings.setdefault(key, _Warning(message, filename, line)).count += 1

        # The job comes first, since the modules that it imports may register ids that the caller has since replaced.
        job = self._unpickled_job()
        with self._caller.registered_ids(), warnings.catch_warnings():
            self._caller.compare_modules()
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", ".*Overriding environment")  # as a module registers its ids again
            warnings.showwarning = note  # type: ignore[assignment]
            try:
                return job(seed)
            except Exception as error:
                self._caller.explain(error)
                raise
            finally:
                self._caller.compare_modules()  # those that the episode imported

    def _unpickled_job(self) -> Job:
        try:
            return pickle.loads(self._job)
        except Exception as error:
            raise WorkerMismatch(f"a worker cannot import what make_env or the policy needs ({error!r})") from error
