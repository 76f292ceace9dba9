"""Which back end a governor gets, and which it takes when that one fails. CUDA is imported only when it is chosen.

"auto" goes from the GPU to the CPU to NumPy, with a warning at each failure. A back end that was asked for by name
raises an error instead.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import logging
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..certificate.base import Analysis
from ..checks import Array, GovernorWarning
from .cpu import CpuBackend
from .cuda_kernel import NoDeviceError, current_context, missing_for_cuda, simulating
from .interface import (
    NOT_BACKEND_FAULTS,
    Backend,
    BackendError,
    CompileError,
    DeviceError,
    Ensemble,
    summary_of,
)
from .prediction import rounding_guards, warn_if_coarse

# The least for which "auto" takes a GPU. Both are estimates, not measured on one.
GPU_WORTHY = 4_000_000  # scenario steps: over 10 ms of CPU time for the fuel cell, against a launch and three copies
GPU_LANES = 8192  # A step takes a GPU thread about 100 times as long as a CPU lane, so only thousands at once win.

TESTED_VERSIONS = {"numba": ("0.61", "0.68"), "llvmlite": ("0.44", "0.50")}  # the ranges in pyproject.toml

_logger = logging.getLogger("rg_gym")


class Choice(NamedTuple):
    """A back end and its name."""

    name: str
    backend: Backend | None  # None for NumPy, which has a search of its own


class Request(NamedTuple):
    """What the choice of a back end depends on."""

    analysis: Analysis
    name: str  # the setting `backend`
    precision: str
    threads: int | None
    ensemble: Ensemble
    horizon: int
    n_envs: int


def check_backend(analysis: Analysis, name: str, precision: str) -> None:
    """Raise and warn about all that can be told without starting CUDA or compiling the search."""
    if name == "cuda" and (reason := missing_for_cuda(initialise=False)):
        raise RuntimeError(reason)
    if kernel_guards(analysis, name, precision).any() and precision == "float32":
        warn_if_coarse(analysis)


def kernel_guards(analysis: Analysis, name: str, precision: str) -> Array:
    """The `rounding_guards` under the setting `backend=name`. They are zero where NumPy will decide.

    Measuring them needs compiled code. If that fails, "auto" takes NumPy, and `choose_backend` says so.
    """
    if name != "numpy":
        try:
            with compiling():
                return rounding_guards(analysis, precision)
        except CompileError as error:
            _raise_unless_auto(name, error)
    return np.zeros_like(analysis.nominal_margins)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around code that compiles for the CPU: turn its failure into a `CompileError` that names the versions."""
    try:
        yield
    except NOT_BACKEND_FAULTS:
        raise
    except Exception as error:  # numba and llvmlite have many kinds, and a change in their internals can raise any
        installed = " and ".join(f"{name} {_installed_version(name)}" for name in TESTED_VERSIONS)
        tested = " and ".join(f"{name} {first} to {last}" for name, (first, last) in TESTED_VERSIONS.items())
        raise CompileError(
            f"the governor's code did not compile ({summary_of(error)}). Installed are {installed}. "
            f"Install versions that rg_gym is tested with: {tested}."
        ) from error


def _installed_version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "(missing)"


def choose_backend(request: Request) -> Choice:
    """The first back end to try. This may start CUDA."""
    if request.name == "numpy":
        return Choice("numpy", None)
    try:
        with compiling():
            rounding_guards(request.analysis, request.precision)  # every kernel needs them
            choice = _cuda(request) if request.name == "cuda" or _auto_takes_gpu(request) else _cpu(request)
    except BackendError as error:
        return fall_back(request, error)
    if request.name == "auto":
        lanes = request.n_envs * request.ensemble.lanes
        _logger.info('backend="auto" chose %s for %d scenarios of %d steps', choice.name, lanes, request.horizon)
    return choice


def fall_back(request: Request, error: BackendError) -> Choice:
    """The back end that "auto" takes after this error, with a warning. Under any other setting, a RuntimeError."""
    _raise_unless_auto(request.name, error)
    # The GPU's search is compiled for the CPU too, so a CompileError rules out both.
    choice = _cpu(request) if isinstance(error, DeviceError) else Choice("numpy", None)
    taken = "the CPU" if choice.backend else "NumPy, which is far slower"
    warnings.warn(f'backend="auto" takes {taken}, because {error}', GovernorWarning, stacklevel=2)
    _logger.info('backend="auto" fell back on %s', choice.name)
    return choice


def _raise_unless_auto(name: str, error: BackendError) -> None:
    if name != "auto":
        other = "cpu" if isinstance(error, DeviceError) else "numpy"
        raise RuntimeError(f'backend="{name}" cannot run: {error} Or use backend="{other}".') from error


def _auto_takes_gpu(request: Request) -> bool:
    """Whether a GPU is likely to win, and there is one. One that is there but cannot be opened raises."""
    lanes = request.n_envs * request.ensemble.lanes
    # Most cards run float64 at 1/32 of their speed or less.
    is_worthy = request.precision == "float32" and lanes >= GPU_LANES and lanes * request.horizon >= GPU_WORTHY
    if request.name != "auto" or not is_worthy or simulating() or missing_for_cuda(initialise=False):
        return False
    try:
        current_context()
    except NoDeviceError:  # as when CUDA_VISIBLE_DEVICES hides them all, which needs no warning
        return False
    return True


def _cpu(request: Request) -> Choice:
    return Choice("cpu", CpuBackend(request.analysis, request.precision, request.threads))


def _cuda(request: Request) -> Choice:
    current_context()  # first, since it names the cause if numba-cuda does not import
    from .cuda import CudaBackend

    return Choice("cuda", CudaBackend(request.analysis, request.precision, request.ensemble.variant))
