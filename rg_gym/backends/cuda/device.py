"""Whether CUDA can be used."""

from __future__ import annotations

import ctypes
import importlib.util
import os
import sys

_INSTALL = 'pip install ".[cuda13]" in a clone of rg_gym (".[cuda12]" for a driver older than CUDA 13)'


def simulating() -> bool:
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0")


def missing_for_cuda(*, initialise: bool) -> str | None:
    """What is missing, and the fix. Only `initialise` may start CUDA, after which a forked child cannot use it."""
    cause = _missing_software() or (_missing_device() if initialise else None)
    return cause and (
        f'backend="cuda" cannot run: {cause}. It needs an NVIDIA GPU with its driver, and numba-cuda, which comes '
        f'with {_INSTALL}. Or use backend="cpu".'
    )


def _missing_software() -> str | None:
    if importlib.util.find_spec("numba_cuda") is None:
        return "the package numba-cuda is not installed"
    try:
        if not simulating():
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return "no NVIDIA driver was found"
    return None


def _missing_device() -> str | None:
    try:
        from numba import cuda

        if not simulating():
            cuda.current_context()
    except Exception as error:  # numba-cuda and the driver have many kinds
        return f"no GPU could be opened ({type(error).__name__}: {str(error).strip()})"
    return None
