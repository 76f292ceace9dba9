"""Compile a kernel for the card, or find it in the disk cache."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from numba import cuda

from ...analysis.analysis import Analysis
from .. import cache
from .device import simulating
from .source import kernel_function, kernel_source, signature

if TYPE_CHECKING:
    from numba.cuda.dispatcher import CUDADispatcher

_kernels: dict[tuple[str, str, bool], CUDADispatcher] = {}


def compile_kernel(analysis: Analysis, precision: str, explicit: bool) -> CUDADispatcher:
    key = (analysis.model.fingerprint, precision, explicit)
    if key not in _kernels:
        _kernels[key] = _compile(kernel_source(analysis, precision, explicit), precision)
    return _kernels[key]


def _compile(source: str, precision: str) -> CUDADispatcher:
    path = None if simulating() else _stored_source(source, precision)
    if path is None:
        return cuda.jit(signature(precision))(kernel_function(source, precision))

    def through_the_cache() -> CUDADispatcher:
        return cuda.jit(signature(precision), cache=True)(kernel_function(source, precision, str(path)))

    was_cached = bool(_cached_files(path))
    try:
        kernel = through_the_cache()
    except Exception:  # a damaged file can raise anything
        if not was_cached:
            raise
        for damaged in _cached_files(path):
            with contextlib.suppress(OSError):
                damaged.unlink()
        return cuda.jit(signature(precision))(kernel_function(source, precision))
    for used in [path, *_cached_files(path)]:
        cache.mark_used(used)
    cache.prune()
    return kernel


def _stored_source(source: str, precision: str) -> Path | None:
    """numba-cuda only caches a function that has a file. It looks at that file's date, and we never run it."""
    path = cache.folder() / f"{cache.name_for(precision + source)}.py"
    with contextlib.suppress(OSError):
        if path.is_file():
            return path
    return path if cache.store(path, source.encode()) else None


def _cached_files(source: Path) -> list[Path]:
    return list((source.parent / "__pycache__").glob(f"{source.stem}.*"))
