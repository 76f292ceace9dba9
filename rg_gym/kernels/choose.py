"""Which back end a governor gets. Each is imported only when it is chosen."""

from __future__ import annotations

from ..model.model import Model
from .backend import Backend
from .cuda_device import missing_for_cuda, simulating

# Scenario steps in a decision from which a GPU is taken: some milliseconds of CPU time, against a launch and a copy
# for each stage of the search. An estimate, not measured on a GPU.
GPU_WORTHY = 4_000_000


def choose_backend(model: Model, name: str, precision: str, threads: int | None, work: int) -> tuple[str, Backend]:
    if name == "auto":
        name = "cuda" if work >= GPU_WORTHY and not simulating() and not missing_for_cuda() else "cpu"
    if name == "numpy":
        from .numpy_backend import NumpyBackend

        return name, NumpyBackend(model)
    if name == "cpu":
        from .cpu import CpuBackend

        return name, CpuBackend(model, precision, threads)
    if reason := missing_for_cuda():
        raise RuntimeError(reason)
    from .cuda import CudaBackend

    return name, CudaBackend(model, precision)
