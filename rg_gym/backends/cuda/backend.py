"""The CUDA back end: one launch for each stage of the search, whatever the number of envs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import cuda

from ...analysis.analysis import Analysis
from ...checks import Array
from ..interface import ENV, NEEDED, START, STEPS, STOP, Ensemble
from ..lane import lookup_table
from .device import simulating
from .source import RANKS, kernel_function, kernel_source

BLOCK = 128  # threads
_FEWEST_BLOCKS = 128  # numba-cuda warns of smaller launches; spare blocks return at once

_kernels: dict[tuple[str, str, bool], Any] = {}


def signature(precision: str) -> str:
    return f"void(int32[::1], {precision}[::1], {precision}[::1], boolean[::1], {', '.join(['int32'] * 7)})"


def blocks_for(threads: int) -> int:
    return max(-(-threads // BLOCK), 1 if simulating() else _FEWEST_BLOCKS)


class CudaBackend:
    def __init__(self, analysis: Analysis, precision: str) -> None:
        self._analysis, model = analysis, analysis.model
        self._model, self._precision = model, precision
        self._buffers: dict[str, Any] = {}
        self._table: tuple[Array | None, Any] | None = None

    def best(
        self, ensemble: Ensemble, states: Array, keys: Array, plan: Array, references: Array, eligible: Array
    ) -> list[int]:
        if not eligible.any():
            return [-1] * len(plan)
        words, _ = self._launch(ensemble, states, keys, plan, references, eligible, tabulating=False)
        scores = words[: len(plan)].copy_to_host()
        return np.where(scores > 0, RANKS - 1 - scores % RANKS, -1).tolist()

    def table(self, ensemble: Ensemble, states: Array, keys: Array, steps: int, references: Array) -> Array:
        plan, everything = np.array([[0, 0, len(references), steps, 0]]), np.ones(len(references), bool)
        _, passed = self._launch(ensemble, states, keys, plan, references, everything, tabulating=True)
        return passed.copy_to_host().reshape(len(references), ensemble.lanes)

    def _launch(
        self, ensemble: Ensemble, states: Array, keys: Array, plan: Array, references: Array, eligible: Array,
        *, tabulating: bool,
    ) -> tuple[Any, Any]:  # fmt: skip
        counts, rows = plan[:, STOP] - plan[:, START], np.flatnonzero(eligible)
        if counts.max() > RANKS:
            raise ValueError(f'backend="cuda" can compare {RANKS:,} references at once. Set recovery=False.')
        by_row = np.zeros((len(rows), 4), np.int64)
        by_row[:, 0] = np.repeat(np.arange(len(plan)), counts)[rows]
        by_row[:, 1] = RANKS - 1 - (rows - plan[by_row[:, 0], START])
        key_words = keys[plan[:, ENV]].astype("<u8").view("<i4").reshape(-1, 2)
        by_trial = np.column_stack([plan[:, STEPS], plan[:, NEEDED], key_words])

        # The upload also zeroes the scores and counters, so no launch is spent on that.
        words = self._upload("words", "int32", np.zeros(len(plan)), by_trial, by_row)
        reals = self._upload("reals", self._precision, states[plan[:, ENV]], references[rows])
        given, threads = ensemble.given, len(rows) * ensemble.lanes
        if self._table is None or self._table[0] is not given:
            self._table = (
                given,
                self._upload("table", self._precision, lookup_table(self._model, given, self._precision)),
            )
        passed = self._buffer("passed", "bool", threads if tabulating else 1)
        sizes = (ensemble.lanes, ensemble.n_corners, ensemble.vertex_steps, ensemble.given_steps)
        numbers = (len(plan), len(rows), *sizes, tabulating)
        kernel = self._kernel(given is not None)
        kernel[blocks_for(threads), BLOCK](words, reals, self._table[1], passed, *map(np.int32, numbers))
        return words, passed

    def _kernel(self, explicit: bool) -> Any:
        key = (self._model.fingerprint, self._precision, explicit)
        if key not in _kernels:
            function = kernel_function(kernel_source(self._analysis, self._precision, explicit), self._precision)
            _kernels[key] = cuda.jit(signature(self._precision))(function)
        return _kernels[key]

    def _buffer(self, name: str, dtype: str, size: int) -> Any:
        """Device memory that is kept between decisions."""
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = cuda.device_array(size + size // 4, dtype)
        return self._buffers[name][:size]

    def _upload(self, name: str, dtype: str, *parts: Array) -> Any:
        with np.errstate(over="ignore"):
            values = np.concatenate([part.ravel() for part in parts], dtype=dtype, casting="unsafe")
        buffer = self._buffer(name, dtype, values.size)
        buffer.copy_to_device(values)
        return buffer
