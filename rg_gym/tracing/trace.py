"""Turn a user's NumPy function into a program, or point at the line that cannot be turned."""

from __future__ import annotations

import contextlib
import functools
import inspect
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..checks import Array, GovernorWarning
from .program import Program
from .symbols import (
    REAL,
    Symbol,
    SymbolArray,
    TooManyOperationsError,
    UnsupportedError,
    Value,
    coerce,
    limited_operations,
    symbols,
    wrap,
)

_NOT_THE_USERS = (Path(__file__).parent, Path(np.__file__).parent)

# How far a program may lie from its function.
_SHARE_OF_OUTPUT = 1e-5  # leaves room for a function that computes partly in float32
_SHARE_OF_INPUT = 1e-12  # for an output that is zero but for rounding

# From a flat array of inputs to the arguments of the user's function.
Arguments = Callable[[Array], Sequence[object]]


class TraceError(TypeError, ValueError):
    """A plant's function cannot be compiled."""


class Traced(NamedTuple):
    program: Program
    names: tuple[str, ...] | None  # of the results, if the function gave a dict


def trace(
    role: str,
    function: object,
    n_inputs: int,
    arguments: Arguments,
    samples: Array | None = None,
) -> Traced:
    """Record a function.

    Args:
        role: What to call it in an error.
        function: The user's function.
        n_inputs: How many inputs the program takes.
        arguments: From a flat array of those inputs to the function's arguments.
        samples: Rows of inputs at which the program is compared with the function.
    """
    if not callable(function):
        raise TraceError(f"`{role}` must be a function, got {function!r:.100}.")

    traced = _record(role, function, n_inputs, arguments)
    again = _record(role, function, n_inputs, arguments)
    if repr(traced) != repr(again):  # as text, since a NaN constant differs from itself
        raise TraceError(
            f"`{role}` gives different results on the same input. Keep it free of memory and of "
            "np.random: put memory into the state, and noise into `disturbance=`."
        )
    if samples is not None:
        _compare(role, traced.program, function, arguments, samples)
    return traced


def _record(role: str, function: Callable[..., object], n_inputs: int, arguments: Arguments) -> Traced:
    inputs = symbols(n_inputs)
    result = _call_on_symbols(role, function, arguments, inputs)
    names = None
    if isinstance(result, Mapping):
        for name, value in result.items():
            if not isinstance(name, str) or len(_flatten(role, value)) != 1:
                raise TraceError(
                    f"`{role}` must map each name (a string) to one number, but {name!r} does not.",
                )
        names = tuple(result)
    return Traced(Program.record(inputs, _outputs(role, result)), names)


def _call_on_symbols(
    role: str,
    function: Callable[..., object],
    arguments: Arguments,
    inputs: list[Symbol],
) -> object:
    def call() -> object:
        # A new array for each attempt, since the function may write into its arguments.
        with limited_operations():
            return function(*arguments(wrap(np.array(inputs, object))))

    try:
        try:  # with plain NumPy first, which suits helpers that compute constants
            return call()
        except Exception as error:
            if isinstance(error, TooManyOperationsError):
                raise
        with recording_numpy(function):
            return call()
    except Exception as error:
        raise TraceError(f"Cannot compile `{role}`{_place(error)}{_reason(error)}") from error


def _place(error: Exception) -> str:
    """The innermost line of the user's own code that led to the error."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(folder) for folder in _NOT_THE_USERS):
            return f' at "{frame.filename}", line {frame.lineno}:\n    {frame.line}\n'
    return ": "


def _reason(error: Exception) -> str:
    """What went wrong, as a sentence."""
    if isinstance(error.__cause__, UnsupportedError):  # NumPy wraps some errors in its own
        reason = str(error.__cause__)
    elif isinstance(error, UnsupportedError):
        reason = str(error)
    else:
        reason = f"{type(error).__name__}: {error}"
    return f"{reason[:1].upper()}{reason[1:].rstrip('.')}."


def _outputs(role: str, result: object) -> list[Value]:
    """All the numbers or symbols in a function's result, in order."""
    if isinstance(result, Mapping):
        result = list(result.values())
    return _flatten(role, result)


def _flatten(role: str, value: object) -> list[Value]:
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return [item for part in value for item in _flatten(role, part)]
    if not isinstance(value, Symbol | Real | np.bool_):
        raise TraceError(
            f"`{role}` must return numbers, but returned {value!r:.100}. Is a `return` missing?",
        )
    return [coerce(value, REAL)]


def _compare(
    role: str,
    program: Program,
    function: Callable[..., object],
    arguments: Arguments,
    points: Array,
) -> None:
    """Code can tell a symbol from a number, and what it then does differently must not be certified."""
    recorded = program(points)
    direct = recorded.copy()
    failures = []
    for point, row in zip(points, direct, strict=True):
        try:
            with np.errstate(all="ignore"):
                row[:] = _outputs(role, function(*arguments(point.copy())))
        except Exception as error:  # a point may lie outside the function's domain. Its row then stays as recorded.
            failures.append(error)
    if len(failures) == len(points):
        warnings.warn(
            f"`{role}` could not be compared with its compiled form, since it fails on plain numbers near the nominal "
            f"point{_place(failures[0])}{_reason(failures[0])} Make it work on float arrays too.",
            GovernorWarning,
            stacklevel=2,
        )

    defined = np.isfinite(recorded) & np.isfinite(direct)
    recorded = np.where(defined, recorded, 0.0)
    direct = np.where(defined, direct, 0.0)
    output_sizes = np.abs(direct).max(axis=0)
    input_size = max(np.abs(points).max(), 1)
    tolerance = _SHARE_OF_OUTPUT * output_sizes + _SHARE_OF_INPUT * input_size
    wrong = np.abs(recorded - direct) > tolerance
    if wrong.any():
        raise TraceError(
            f"`{role}` gives {direct[wrong][0]:g} on numbers where its compiled form gives "
            f"{recorded[wrong][0]:g}. Remove what depends on the type of a state, such as "
            "isinstance, np.isscalar or try and except."
        )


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
