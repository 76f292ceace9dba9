"""The machine code of a marked function, from the cache or from numba."""

from __future__ import annotations

import ctypes
import functools
import inspect
from collections.abc import Callable

from . import native


@functools.cache
def address_of(function: Callable[..., int]) -> int:
    def source() -> str:
        from .jit import function_source

        return function_source(function)

    return native.load(f"{function.__module__}.{function.__name__}", source)


@functools.cache
def callable_of(function: Callable[..., int], *, keeps_gil: bool) -> Callable[..., int]:
    """It takes the address of each struct. One that keeps the GIL raises any exception that it leaves set."""
    prototype = ctypes.PYFUNCTYPE if keeps_gil else ctypes.CFUNCTYPE
    words = [ctypes.c_void_p] * len(inspect.signature(function).parameters)
    return prototype(ctypes.c_int64, *words)(address_of(function))
