"""Which compiled back end a governor gets. CUDA is imported only when it is chosen."""

from __future__ import annotations

import logging
import warnings
from typing import NamedTuple

from ..analysis.analysis import Analysis
from ..checks import GovernorWarning
from .cpu import CpuBackend
from .cuda_kernel import missing_for_cuda, simulating
from .interface import Backend
from .prediction import warn_if_coarse

# Scenario steps in a decision from which a GPU is taken: over 10 ms of CPU time for the fuel cell, against a launch
# and three copies for each query. An estimate, not measured on a GPU.
GPU_WORTHY = 4_000_000


class Choice(NamedTuple):
    name: str
    backend: Backend


def check_backend(analysis: Analysis, name: str, precision: str) -> None:
    """Raise and warn about all that can be told without starting CUDA."""
    if name == "cuda" and (reason := missing_for_cuda(initialise=False)):
        raise RuntimeError(reason)
    if name != "numpy" and precision == "float32":
        warn_if_coarse(analysis)


def choose_backend(analysis: Analysis, name: str, precision: str, threads: int | None, work: int) -> Choice:
    if name == "cuda":
        return Choice(name, _cuda_backend(analysis, precision))
    choice = Choice("cpu", CpuBackend(analysis, precision, threads))
    if name == "cpu":
        return choice
    if work >= GPU_WORTHY and not simulating() and not missing_for_cuda(initialise=True):
        try:
            choice = Choice("cuda", _cuda_backend(analysis, precision))
        except RuntimeError as error:
            warnings.warn(f'backend="auto" takes the CPU, because {error}', GovernorWarning, stacklevel=2)
    logging.getLogger("rg_gym").info('backend="auto" chose %s for %d scenario steps a decision', choice.name, work)
    return choice


def _cuda_backend(analysis: Analysis, precision: str) -> Backend:
    """With its kernel compiled, since only that shows whether the card can be used."""
    if reason := missing_for_cuda(initialise=True):
        raise RuntimeError(reason)
    try:
        from .cuda import CudaBackend

        return CudaBackend(analysis, precision)
    except Exception as error:  # numba-cuda, NVRTC and the linker have many kinds
        cause = (str(error).strip().splitlines() or [""])[0]
        raise RuntimeError(
            f'backend="cuda" cannot compile for this GPU ({type(error).__name__}: {cause}). CUDA 13 needs compute '
            'capability 7.5 or more; for an older card install the extra "cuda12". Or use backend="cpu".'
        ) from error
