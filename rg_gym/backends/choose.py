"""Which back end a governor gets. Each is imported only when it is chosen."""

from __future__ import annotations

import logging

from ..analysis.analysis import Analysis
from .cpu.guards import warn_if_coarse
from .cuda.device import missing_for_cuda, simulating
from .interface import Backend

# Scenario steps in a decision from which a GPU is taken: over 10 ms of CPU time for the fuel cell, against a launch
# and three copies for each stage of the search. An estimate, not measured on a GPU.
GPU_WORTHY = 4_000_000


def check_backend(analysis: Analysis, name: str, precision: str) -> None:
    """Raise and warn about all that can be told without starting CUDA."""
    if name == "cuda" and (reason := missing_for_cuda(initialise=False)):
        raise RuntimeError(reason)
    if name != "numpy" and precision == "float32":
        warn_if_coarse(analysis)


def choose_backend(
    analysis: Analysis, name: str, precision: str, threads: int | None, work: int
) -> tuple[str, Backend]:
    if name == "auto":
        name = "cuda" if work >= GPU_WORTHY and not simulating() and not missing_for_cuda(initialise=True) else "cpu"
        logging.getLogger("rg_gym").info('backend="auto" chose %s for %d scenario steps a decision', name, work)
    if name == "numpy":
        from .numpy_backend import NumpyBackend

        return name, NumpyBackend(analysis)
    if name == "cpu":
        from .cpu.backend import CpuBackend

        return name, CpuBackend(analysis, precision, threads)
    if reason := missing_for_cuda(initialise=True):
        raise RuntimeError(reason)
    from .cuda.backend import CudaBackend

    return name, CudaBackend(analysis, precision)
