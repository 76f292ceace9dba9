"""Lets `np.zeros(n)` and `np.array([...])` hold symbols while a model is traced. NumPy itself is never patched."""

from __future__ import annotations

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .language import SymbolArray, wrap

_one_at_a_time = threading.RLock()


class _RecordingNumpy:
    """Stands in for `np`. To every other thread it is plain NumPy."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        real = getattr(np, name)
        if threading.get_ident() != self._thread:
            return real
        if name in ("array", "asarray"):
            return lambda value, *args, **options: _array(real, value, args, options)
        if name in ("zeros", "ones", "empty"):
            return lambda *args, **options: _fillable((np.zeros if name == "empty" else real)(*args, **options))
        return real


def _array(make: Callable[..., Any], value: Any, args: Any, options: Any) -> Any:
    if isinstance(value, SymbolArray) and make is np.asarray:
        return value
    probe = np.array(value)
    return wrap(probe) if probe.dtype == object else make(value, *args, **options)


def _fillable(array: np.ndarray) -> Any:
    return wrap(array.astype(object)) if array.dtype.kind == "f" else array


@contextlib.contextmanager
def recording_numpy(function: Any) -> Iterator[None]:
    """Swap the name of NumPy in the function's own module, so that its helpers and methods get the stand-in too."""
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function if inspect.isroutine(function) else type(function).__call__)
    scope = getattr(function, "__globals__", {})
    with _one_at_a_time:
        names = [name for name, value in list(scope.items()) if value is np]
        scope.update(dict.fromkeys(names, _RecordingNumpy()))
        try:
            yield
        finally:
            scope.update(dict.fromkeys(names, np))
