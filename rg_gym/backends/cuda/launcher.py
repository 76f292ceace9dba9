"""Copy references to the card, launch the kernel, and read its answers."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import cuda

from ...analysis.analysis import Analysis
from ...checks import Array
from ..interface import FAILED, Ensemble
from ..lane import lookup_table
from .compilation import compile_kernel
from .device import simulating
from .source import NO_WINNER, ROW_WORDS

if TYPE_CHECKING:
    from numba.cuda.cudadrv.devicearray import DeviceNDArray

BLOCK = 128  # threads
_FEWEST_BLOCKS = 128  # numba-cuda warns of smaller launches; spare blocks return at once


def blocks_for(threads: int) -> int:
    fewest = 1 if simulating() else _FEWEST_BLOCKS
    return max(-(-threads // BLOCK), fewest)


class Rows(NamedTuple):
    """The references of one launch. Trials are numbered from 0, and `place` is the order of preference in each."""

    trial: Array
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
        self._kernel = compile_kernel(analysis, precision, explicit=ensemble.given is not None)
        self._buffers: dict[str, DeviceNDArray] = {}
        self._table = self._upload("table", lookup_table(analysis.model, ensemble.given, precision))

    def first_survivors(self, rows: Rows) -> Array:
        """For each trial, the first place that passes every scenario, or FAILED."""
        passed = self._buffer("passed", np.dtype(bool), 1)
        winners = self._launch(rows, passed, tabulating=False).copy_to_host()
        return np.where(winners == NO_WINNER, FAILED, winners)

    def table(self, rows: Rows) -> Array:
        """Whether each row passes each scenario."""
        shape = (len(rows.trial), self._ensemble.lanes)
        passed = self._buffer("passed", np.dtype(bool), shape[0] * shape[1])
        self._launch(rows, passed, tabulating=True)
        return passed.copy_to_host().reshape(shape)

    def _launch(self, rows: Rows, passed: DeviceNDArray, tabulating: bool) -> DeviceNDArray:
        """Give the memory in which the kernel leaves the winners."""
        ensemble = self._ensemble
        n_rows = len(rows.trial)
        n_trials = int(rows.trial[-1]) + 1
        records = np.zeros(n_rows, ROW_WORDS)  # the upload also zeroes the counters, so no launch is spent on that
        records["trial"] = rows.trial
        records["place"] = rows.place
        records["steps"] = rows.steps
        records["key_low"] = rows.keys.astype(np.uint32).view(np.int32)
        records["key_high"] = (rows.keys >> np.uint64(32)).astype(np.uint32).view(np.int32)
        winners = np.full(n_trials, NO_WINNER, np.int32)
        words = self._upload("words", np.concatenate([winners, records.view(np.int32)]))
        with np.errstate(over="ignore"):
            inputs = np.hstack([rows.states, rows.measured, rows.references]).astype(self._precision)
        reals = self._upload("reals", inputs.ravel())

        sizes = (n_trials, n_rows, ensemble.lanes, ensemble.n_corners, ensemble.vertex_steps, ensemble.given_steps)
        launch = self._kernel[blocks_for(n_rows * ensemble.lanes), BLOCK]
        launch(words, reals, self._table, passed, *map(np.int32, sizes), np.int32(tabulating))
        return words[:n_trials]

    def _buffer(self, name: str, dtype: np.dtype, size: int) -> DeviceNDArray:
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = cuda.device_array(size + size // 4, dtype)  # with room to grow
        return self._buffers[name][:size]

    def _upload(self, name: str, values: Array) -> DeviceNDArray:
        buffer = self._buffer(name, values.dtype, values.size)
        buffer.copy_to_device(values)
        return buffer
