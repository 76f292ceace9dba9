"""The CPU back end: picks a kernel and a number of threads."""

from __future__ import annotations

import contextlib
import functools
import shutil
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ...analysis.analysis import Analysis
from ...checks import Array
from ...model.model import Model
from .. import cache
from ..interface import STEPS, Ensemble
from ..lane import lookup_table
from . import native, threads
from . import scan as cpu_scan
from .source import rollout_source

# Operations for each thread, about 100 µs of them. Below that, waking a thread costs more than it saves.
_WORTH_A_THREAD = 10_000_000

_COMMON = "int64[::1], float64[:, ::1], uint64[::1]"
_SIGNATURES = {
    "scan": f"boolean({_COMMON}, int64[:, ::1], float64[:, ::1], boolean[::1], int64[:, ::1], int64[::1])",
    "tabulate": f"boolean({_COMMON}, int64, float64[:, ::1], int64[:, ::1], boolean[:, ::1])",
}


@functools.cache
def _loop(name: str) -> Callable[..., bool]:
    """Compile with numba, cached in our folder and never beside the source."""
    build = functools.partial(numba.njit, _SIGNATURES[name], nogil=True, error_model="numpy")
    folder = cache.folder() / "numba"
    with global_compiler_lock:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            for _ in range(2):
                with contextlib.suppress(Exception):  # a damaged file can raise anything that unpickling can
                    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                    folder.mkdir(exist_ok=True)
                    return build(cache=True)(getattr(cpu_scan, name))
                shutil.rmtree(folder, ignore_errors=True)
        finally:
            numba.config.CACHE_DIR = theirs
        return build()(getattr(cpu_scan, name))


def block_widths(model: Model, precision: str, lanes: int) -> tuple[int, ...]:
    """The lanes in each vector of a block. A plant with many states has enough independent work in a single one."""
    width = native.vector_bytes() // np.dtype(precision).itemsize
    most = 5 if model.n_states <= 6 else 2 if model.n_states <= 12 else 1
    if lanes > 4 * most * width:
        return (width,) * min(most, 4)
    blocks = -(-lanes // (most * width))
    whole, half = divmod(-(-2 * lanes // (blocks * width)), 2)
    # Never fewer than two where they are free: the scan tries many references at once in them.
    return (width,) * min(most, 2) if whole < min(most, 2) else (width,) * whole + (width // 2,) * half


class CpuBackend:
    def __init__(self, analysis: Analysis, precision: str, threads: int | None) -> None:
        self._analysis, model = analysis, analysis.model
        self._model, self._precision, self._threads = model, precision, threads
        self._size = len(model.step.nodes)
        self._prepared: tuple[Ensemble | None, Any] = (None, None)

    def best(
        self, ensemble: Ensemble, states: Array, keys: Array, plan: Array, references: Array, eligible: Array
    ) -> list[int]:
        progress, winners = np.zeros((len(references) + 1, 3), np.int64), np.empty(len(plan), np.int64)
        steps = plan.item(STEPS) if len(plan) == 1 else int(plan[:, STEPS].sum())
        self._run("scan", ensemble, steps, (states, keys, plan, references, eligible, progress, winners))
        return winners.tolist()

    def table(self, ensemble: Ensemble, states: Array, keys: Array, steps: int, references: Array) -> Array:
        progress, table = np.zeros((1, 3), np.int64), np.empty((len(references), ensemble.lanes), bool)
        self._run("tabulate", ensemble, steps * len(references), (states, keys, steps, references, progress, table))
        return table

    def _run(self, name: str, ensemble: Ensemble, steps: int, args: tuple[Any, ...]) -> None:
        prepared = self._prepared
        if prepared[0] is not ensemble:
            prepared = self._prepared = (ensemble, self._setup(ensemble))
        count = steps * ensemble.lanes * self._size // _WORTH_A_THREAD
        count = min(count, self._threads or threads.default_threads()) if count > 1 else 1
        threads.run(_loop(name), (prepared[1], *args), count)

    def _kernel(self, ensemble: Ensemble) -> tuple[int, int]:
        """Its address, and the lanes in its block."""
        model, widths = self._model, block_widths(self._model, self._precision, ensemble.lanes)
        variant = (self._precision, ensemble.given is not None, widths)
        return native.load(repr((model.fingerprint, variant)), lambda: rollout_source(self._analysis, *variant)), sum(
            widths
        )

    def _setup(self, ensemble: Ensemble) -> Array:
        """One array, so that a late helper thread keeps the look-up table alive."""
        sizes = (ensemble.lanes, ensemble.n_corners, ensemble.vertex_steps, ensemble.given_steps)
        head = np.array([*self._kernel(ensemble), *sizes], np.int64).view(np.uint8)
        table = lookup_table(self._model, ensemble.given, self._precision).view(np.uint8)
        return np.concatenate([head, table, np.zeros(-table.size % 8, np.uint8)]).view(np.int64)
