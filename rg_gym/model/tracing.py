"""Turn a user's NumPy function into a program, or point at the line that cannot be turned."""

from __future__ import annotations

import traceback
import types
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from .language import SymbolArray, wrap
from .program import Program
from .symbols import REAL, Symbol, UnsupportedError, coerce

_NOT_THE_USERS = (Path(__file__).parent, Path(np.__file__).parent)


class ModelError(TypeError, ValueError):
    """A plant's function cannot be compiled."""


def symbols(count: int) -> list[Symbol]:
    return [Symbol() for _ in range(count)]


class _RecordingNumpy:
    """Stands in for `np` in model code, so that `np.zeros(n)` and `np.array([...])` can hold symbols."""

    def __getattr__(self, name: str) -> Any:
        real = getattr(np, name)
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


def _with_recording_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a plain function with its own globals. NumPy itself is never patched."""
    if not isinstance(function, types.FunctionType):
        return function
    scope = {name: _RecordingNumpy() if value is np else value for name, value in function.__globals__.items()}
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _call(role: str, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    try:
        return _with_recording_numpy(function)(*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if not any(Path(frame.filename).is_relative_to(p) for p in _NOT_THE_USERS)]
        where = f' at "{ours[-1].filename}", line {ours[-1].lineno}:\n    {ours[-1].line}\n' if ours else ": "
        cause = error.__cause__ if isinstance(error.__cause__, UnsupportedError) else error
        reason = str(cause) if isinstance(cause, UnsupportedError) else f"{type(cause).__name__}: {cause}"
        raise ModelError(f"Cannot compile `{role}`{where}{reason[:1].upper()}{reason[1:].rstrip('.')}.") from error


def _flatten(role: str, value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return [item for part in value for item in _flatten(role, part)]
    if not isinstance(value, Symbol | Real | np.bool_):
        raise ModelError(f"`{role}` must return numbers, but returned {value!r:.100}. Is a `return` missing?")
    return [coerce(value, REAL)]


def trace(
    role: str, function: Any, sizes: Sequence[int], parameters: Mapping[str, float], uncertain: Sequence[str]
) -> tuple[Program, tuple[str, ...] | None]:
    """Record `function` on arrays of the given sizes, followed by the parameters if there are any.

    The program's inputs are those arrays and the uncertain parameters; the other parameters become constants.
    Also returns the names of the results, if the function gave a dict.
    """
    if not callable(function):
        raise ModelError(f"`{role}` must be a function, got {function!r:.100}.")

    def once() -> tuple[Program, tuple[str, ...] | None]:
        groups, unknown = [symbols(size) for size in sizes], symbols(len(uncertain))
        arguments = [wrap(np.array(group, dtype=object)) for group in groups]
        if parameters:
            arguments.append({**parameters, **dict(zip(uncertain, unknown, strict=True))})
        result, names = _call(role, function, arguments), None
        if isinstance(result, Mapping):
            names, result = tuple(result), [_flatten(role, value) for value in result.values()]
            for name, values in zip(names, result, strict=True):
                if not isinstance(name, str) or len(values) != 1:
                    raise ModelError(f"`{role}` must map each name (a string) to one number, but {name!r} does not.")
        return Program.record([s for group in (*groups, unknown) for s in group], _flatten(role, result)), names

    traced = once()
    if repr(traced) != repr(once()):
        raise ModelError(
            f"`{role}` gives different results on the same input. Keep it free of memory and of np.random: "
            "put memory into the state, and noise into `disturbance=`."
        )
    return traced
