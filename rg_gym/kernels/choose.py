"""Which back end a governor gets. Each is imported only when it is chosen."""

from __future__ import annotations

import logging

from ..model.model import Model
from .backend import Backend
from .cuda_device import missing_for_cuda, simulating
from .rounding import warn_if_coarse

# Scenario steps in a decision from which a GPU is taken: over 10 ms of CPU time for the fuel cell, against a launch
# and three copies for each stage of the search. An estimate, not measured on a GPU.
GPU_WORTHY = 4_000_000


def check_backend(model: Model, name: str, precision: str) -> None:
    """Raise and warn about all that can be told without starting CUDA."""
    if name == "cuda" and (reason := missing_for_cuda(initialise=False)):
        raise RuntimeError(reason)
    if name != "numpy" and precision == "float32":
        warn_if_coarse(model)


def choose_backend(model: Model, name: str, precision: str, threads: int | None, work: int) -> tuple[str, Backend]:
    if name == "auto":
        name = "cuda" if work >= GPU_WORTHY and not simulating() and not missing_for_cuda(initialise=True) else "cpu"
        logging.getLogger("rg_gym").info('backend="auto" chose %s for %d scenario steps a decision', name, work)
    if name == "numpy":
        from .numpy_backend import NumpyBackend

        return name, NumpyBackend(model)
    if name == "cpu":
        from .cpu import CpuBackend

        return name, CpuBackend(model, precision, threads)
    if reason := missing_for_cuda(initialise=True):
        raise RuntimeError(reason)
    from .cuda import CudaBackend

    return name, CudaBackend(model, precision)
