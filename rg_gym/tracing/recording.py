"""Lets `np.zeros(n)` and `np.array([...])` hold symbols while a model is traced.

NumPy itself is never patched: only the name that the model's module has for it is swapped.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ..checks import Array
from .arrays import SymbolArray, wrap
from .symbols import Value

# Two threads may trace functions of one module. Re-entrant, since a model may build another plant.
_one_at_a_time = threading.RLock()


def _array(make: Callable[..., Array], /, value: Value, *args: object, **options: object) -> Value:
    """`np.array` or `np.asarray`, which keeps symbols whatever type is asked for."""
    if isinstance(value, SymbolArray) and make is np.asarray:
        return value
    untyped = np.array(value)
    if untyped.dtype == object:
        return wrap(untyped)
    return make(value, *args, **options)


def _fillable(make: Callable[..., Array], /, *args: object, **options: object) -> Value:
    """`np.zeros` or `np.ones`, whose floats can be overwritten with symbols."""
    array = make(*args, **options)
    if array.dtype.kind == "f":
        return wrap(array.astype(object))
    return array


_STAND_INS = {
    "array": functools.partial(_array, np.array),
    "asarray": functools.partial(_array, np.asarray),
    "zeros": functools.partial(_fillable, np.zeros),
    "ones": functools.partial(_fillable, np.ones),
    "empty": functools.partial(_fillable, np.zeros),  # so that every trace gives the same program
}


class _RecordingNumpy:
    """Stands in for `np`. To every other thread it is plain NumPy."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def __getattr__(self, name: str) -> object:
        if name in _STAND_INS and threading.get_ident() == self._thread:
            return _STAND_INS[name]
        return getattr(np, name)


def _globals_of(function: Callable[..., object]) -> dict[str, object]:
    """The variables of the module in which a function, method or callable object was written."""
    while isinstance(function, functools.partial):
        function = function.func
    if not inspect.isroutine(function):
        function = type(function).__call__
    return getattr(inspect.unwrap(function), "__globals__", {})


@contextlib.contextmanager
def recording_numpy(function: Callable[..., object]) -> Iterator[None]:
    """Swap NumPy in the function's whole module, so that its helpers get the stand-in too."""
    scope = _globals_of(function)
    with _one_at_a_time:
        # From a copy, since another thread may add a global meanwhile.
        names = [name for name, value in list(scope.items()) if value is np]
        scope.update(dict.fromkeys(names, _RecordingNumpy()))
        try:
            yield
        finally:
            scope.update(dict.fromkeys(names, np))
