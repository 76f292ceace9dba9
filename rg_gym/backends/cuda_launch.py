"""Compile the CUDA kernel for the GPU in use, own its memory, and launch it. Importing this imports numba-cuda."""

from __future__ import annotations

import contextlib
import importlib.metadata
import os
import pickle
import sys
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import cuda

from ..certificate.base import Analysis
from ..checks import Array
from ..codegen import cache
from .cuda_kernel import (
    NO_WINNER,
    PASSED,
    ROW_WORDS,
    KernelSize,
    current_context,
    device_error,
    is_full,
    kernel_function,
    kernel_size,
    kernel_source,
    signature,
    simulating,
)
from .interface import FAILED, NOT_BACKEND_FAULTS, DeviceError, Ensemble, KernelVariant, summary_of
from .prediction import lookup_table

if TYPE_CHECKING:
    from numba.cuda.cudadrv.devicearray import DeviceNDArray
    from numba.cuda.cudadrv.driver import Context
    from numba.cuda.dispatcher import CUDADispatcher

BLOCK = 128  # threads
_FEWEST_BLOCKS = 128  # numba-cuda warns of smaller launches; spare blocks return at once

# A display's watchdog ends a launch after about 2 s, and Python sees Ctrl-C only between launches. So a launch does at
# most this many operations: 0.2 s on a card that does 100 billion a second, which is a low estimate.
MAX_OPERATIONS = 20_000_000_000
_FLOAT64_COST = 32  # consumer cards have that many float32 units, or twice as many, for each float64 unit
MAX_THREADS = 2**20  # far below the grid's limit, and it bounds the memory of a launch
FULL_THREADS = 2**16  # Narrower launches leave a large card idle, so beyond this the steps are split.
_LATENCY_THREADS = 2**14  # a launch of fewer takes as long, since each thread waits on its own results


class Kernel(NamedTuple):
    """A compiled kernel, which may only be launched in the context that it was loaded into."""

    context: Context | None  # None in the simulator
    dispatcher: CUDADispatcher
    size: KernelSize


_kernels: dict[tuple[int, str, str, KernelVariant], Kernel] = {}


def compile_kernel(analysis: Analysis, precision: str, variant: KernelVariant) -> Kernel:
    """The kernel for the calling thread's context.

    Raises:
        DeviceError: If the GPU cannot be opened, compiled for, or loaded with the kernel.
    """
    context = current_context()
    # By identity, since the driver may give a closed context's handle to the next. The entry keeps the id in use.
    key = (id(context), analysis.model.fingerprint, precision, variant)
    kernel = _kernels.get(key)
    if kernel is None:
        source = kernel_source(analysis, precision, variant)
        try:
            dispatcher = _compile(source, precision) if context is None else _load(source, precision, context)
        except NOT_BACKEND_FAULTS:
            raise
        except Exception as error:  # numba-cuda, NVVM and the linker have many kinds
            if is_full(error):
                raise device_error(error) from error
            raise DeviceError(
                f"numba-cuda cannot compile for this GPU ({summary_of(error)}). CUDA 13 needs compute capability 7.5 "
                'or more; for an older card install the extra "cuda12".'
            ) from error
        _kernels[key] = kernel = Kernel(context, dispatcher, kernel_size(analysis, precision, variant))
    return kernel


def _compile(source: str, precision: str) -> CUDADispatcher:
    return cuda.jit(signature(precision))(kernel_function(source, precision))


def _load(source: str, precision: str, context: Context) -> CUDADispatcher:
    """Compile through our own disk cache. numba's has no checksum, and never replaces a damaged file."""
    fresh = None
    has_tried = False

    def build() -> bytes:
        nonlocal fresh, has_tried
        has_tried = True
        fresh = _compile(source, precision)
        return pickle.dumps(*fresh.overloads.values())

    try:
        stored = cache.fetch(repr((source, precision, _toolchain(context))), build)
        if fresh is not None:
            return fresh
        overload = pickle.loads(stored)
        overload.bind()  # load it now, while there is still the way out below
        dispatcher = cuda.jit(kernel_function(source, precision))
        dispatcher.add_overload(overload, overload.argument_types)
        dispatcher.disable_compile()
    except NOT_BACKEND_FAULTS:
        raise
    except Exception as error:  # the cache is only an aid, whatever went wrong with it
        if fresh is not None:
            return fresh
        if has_tried or is_full(error):  # then the cache was not at fault
            raise
        return _compile(source, precision)
    return dispatcher


def _toolchain(context: Context) -> tuple[object, ...]:
    """All that a stored kernel depends on, beside its source."""
    versions = [importlib.metadata.version(name) for name in ("numba", "numba-cuda", "cuda-core")]
    device = context.device
    return (*versions, sys.version, cuda.runtime.get_version(), device.name, tuple(device.compute_capability))


class _DeviceMemory:
    """One launcher's buffers in one context. They grow as needed, and are never shared with another thread."""

    def __init__(self, kernel: Kernel, table: Array) -> None:
        self.kernel = kernel
        self._buffers: dict[str, DeviceNDArray] = {}
        _in_use.add(self)
        self.upload("table", table)

    @property
    def table(self) -> DeviceNDArray:
        """A new slice each time. Taking it raises if the context was reset, and a kept one would be freed twice."""
        return self._buffers["table"][:]

    def buffer(self, name: str, dtype: np.dtype | type | str, size: int) -> DeviceNDArray:
        """An array of at least this size, whose content is undefined."""
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)  # first, so that a full card can reuse it
            self._buffers[name] = cuda.device_array(size + size // 4 + 1, dtype)  # with room to grow, and never empty
        return self._buffers[name]

    def upload(self, name: str, values: Array) -> DeviceNDArray:
        buffer = self.buffer(name, values.dtype, values.size)[: values.size]
        buffer.copy_to_device(values)
        return buffer


# Freeing a buffer calls the driver, which a forked child must not do. So it keeps its parent's for good.
_in_use: weakref.WeakSet[_DeviceMemory] = weakref.WeakSet()
_inherited: list[_DeviceMemory] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.extend(_in_use))


def blocks_for(threads: int) -> int:
    fewest = 1 if simulating() else _FEWEST_BLOCKS
    return max(-(-threads // BLOCK), fewest)


class LaunchSize(NamedTuple):
    """The most that one launch takes on."""

    threads: int
    steps: int


def launch_size(threads: int, steps: int, operations: int) -> LaunchSize:
    """How to split `threads` predictions, each of `steps` steps of so many operations, to fit `MAX_OPERATIONS`."""
    fitting = MAX_OPERATIONS // (steps * operations)
    threads = min(max(fitting, FULL_THREADS), MAX_THREADS, threads)
    fitting_steps = MAX_OPERATIONS // (max(threads, _LATENCY_THREADS) * operations)
    return LaunchSize(threads, min(max(fitting_steps, 1), steps))


class Rows(NamedTuple):
    """The references to test. Queries are numbered from 0 in order, and `place` is the order of preference in each."""

    query: Array
    place: Array
    steps: Array
    keys: Array
    states: Array
    measured: Array
    references: Array


class Launcher:
    """Tests references against the scenarios, on the GPU that the calling thread has current.

    It keeps device memory between launches, so only one thread may use it at a time. Any fault of the GPU
    is raised as a `DeviceError`.
    """

    def __init__(self, analysis: Analysis, precision: str, ensemble: Ensemble) -> None:
        self._analysis = analysis
        self._precision = precision
        self._ensemble = ensemble
        self._table = lookup_table(analysis.model, ensemble, precision)
        self._memory: dict[int, _DeviceMemory] = {}  # by the id of the context

    def first_survivors(self, rows: Rows) -> Array:
        """For each query, the first place that passes every scenario, or FAILED."""
        with self._device_memory() as memory:
            for winners in self._run(memory, rows, tabulating=False):
                if (winners != NO_WINNER).all():  # the rows that are left are less preferred
                    break
        return np.where(winners == NO_WINNER, FAILED, winners)

    def table(self, rows: Rows) -> Array:
        """Whether each row passes each scenario."""
        with self._device_memory() as memory:
            parts = list(self._run(memory, rows, tabulating=True))
        return np.concatenate(parts).reshape(len(rows.query), self._ensemble.lanes)

    @contextlib.contextmanager
    def _device_memory(self) -> Iterator[_DeviceMemory]:
        """The kernel and the buffers of the calling thread's context, which can differ from call to call."""
        kernel = compile_kernel(self._analysis, self._precision, self._ensemble.variant)
        key = id(kernel.context)
        try:
            if key not in self._memory or self._memory[key].kernel is not kernel:
                self._memory[key] = _DeviceMemory(kernel, self._table)
            yield self._memory[key]
        except NOT_BACKEND_FAULTS:
            raise
        except Exception as error:  # numba-cuda and the driver have many kinds
            if not is_full(error):  # the context may have been reset, which unloads its kernels
                _kernels.clear()
            raise device_error(error) from error

    def _run(self, memory: _DeviceMemory, rows: Rows, tabulating: bool) -> Iterator[Array]:
        """Run all (row, scenario) pairs, in groups. After each, give which of them passed, or the winners so far."""
        ensemble = self._ensemble
        kernel = memory.kernel
        n_queries = int(rows.query[-1]) + 1
        words = memory.upload("words", _words(rows, n_queries))
        with np.errstate(over="ignore"):
            inputs = np.hstack([rows.states, rows.measured, rows.references]).astype(self._precision)
        reals = memory.upload("reals", inputs.ravel())

        n_threads = len(rows.query) * ensemble.lanes
        n_steps = int(rows.steps.max()) + 1  # the limits are checked at step 0 too
        cost = _FLOAT64_COST if self._precision == "float64" else 1
        size = launch_size(n_threads, n_steps, cost * kernel.size.operations)
        n_pausing = size.threads if size.steps < n_steps else 0
        saved_reals = memory.buffer("saved reals", self._precision, n_pausing * kernel.size.saved_reals)
        saved_words = memory.buffer("saved words", np.uint32, n_pausing * kernel.size.saved_words)
        status = memory.buffer("status", np.uint8, size.threads)
        arrays = (words, reals, memory.table, status, saved_reals, saved_words)
        fixed = (n_queries, ensemble.lanes, ensemble.n_corners, ensemble.vertex_steps, ensemble.given_steps, tabulating)

        for first_thread in range(0, n_threads, size.threads):
            count = min(size.threads, n_threads - first_thread)
            launch = kernel.dispatcher[blocks_for(count), BLOCK]
            for first_step in range(0, n_steps, size.steps):
                part = (count, first_step, first_step + size.steps)
                launch(*arrays, np.int64(first_thread), *map(np.int32, part + fixed))
                # The copy waits for the launch. So none queues behind another, where Ctrl-C could not stop it.
                winners = words[:n_queries].copy_to_host()
            yield status[:count].copy_to_host() == PASSED if tabulating else winners


def _words(rows: Rows, n_queries: int) -> Array:
    """The kernel's `words`. Uploading them also zeroes its counters, so no launch is spent on that."""
    records = np.zeros(len(rows.query), ROW_WORDS)
    records["query"] = rows.query
    records["place"] = rows.place
    records["steps"] = rows.steps
    records["key_low"] = rows.keys.astype(np.uint32).view(np.int32)
    records["key_high"] = (rows.keys >> np.uint64(32)).astype(np.uint32).view(np.int32)
    return np.concatenate([np.full(n_queries, NO_WINNER, np.int32), records.view(np.int32)])
