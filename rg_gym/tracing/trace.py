"""Turn a user's NumPy function into a program, or point at the line that cannot be turned."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .language import wrap
from .program import Program
from .recording import recording_numpy
from .symbols import REAL, Symbol, UnsupportedError, coerce, symbols

_NOT_THE_USERS = (Path(__file__).parent, Path(np.__file__).parent)


class ModelError(TypeError, ValueError):
    """A plant's function cannot be compiled."""


class Traced(NamedTuple):
    program: Program
    names: tuple[str, ...] | None  # of the results, if the function gave a dict


def _call(role: str, function: Callable[..., Any], arguments: Callable[[], Sequence[Any]]) -> Any:
    with contextlib.suppress(Exception):  # as it stands first, which suits helpers that compute constants
        return function(*arguments())
    try:
        with recording_numpy(function):
            return function(*arguments())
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
    role: str,
    function: object,
    n_inputs: int,
    arguments: Callable[[Array], Sequence[object]],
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
        raise ModelError(f"`{role}` must be a function, got {function!r:.100}.")

    def once() -> Traced:
        inputs = symbols(n_inputs)
        result = _call(role, function, lambda: arguments(wrap(np.array(inputs, object))))
        if not isinstance(result, Mapping):
            return Traced(Program.record(inputs, _flatten(role, result)), None)
        for name, value in result.items():
            if not isinstance(name, str) or len(_flatten(role, value)) != 1:
                raise ModelError(f"`{role}` must map each name (a string) to one number, but {name!r} does not.")
        return Traced(Program.record(inputs, _flatten(role, list(result.values()))), tuple(result))

    traced = once()
    if repr(traced) != repr(once()):
        raise ModelError(
            f"`{role}` gives different results on the same input. Keep it free of memory and of np.random: "
            "put memory into the state, and noise into `disturbance=`."
        )
    if samples is not None:
        _compare(role, traced.program, lambda point: function(*arguments(point.copy())), samples)
    return traced


def _compare(role: str, program: Program, function: Callable[[Array], Any], points: Array) -> None:
    """Code can tell a symbol from a number, and what it then does differently must not be certified."""
    recorded = program(points)
    direct = recorded.copy()
    for point, row in zip(points, direct, strict=True):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a point may be outside its domain
            result = function(point)
            row[:] = _flatten(role, list(result.values()) if isinstance(result, Mapping) else result)
    defined = np.isfinite(recorded) & np.isfinite(direct)
    recorded, direct = np.where(defined, recorded, 0.0), np.where(defined, direct, 0.0)
    wrong = np.abs(recorded - direct) > 1e-5 * np.abs(direct).max(axis=0) + 1e-12 * max(np.abs(points).max(), 1)
    if wrong.any():
        raise ModelError(
            f"`{role}` gives {direct[wrong][0]:g} on numbers where its compiled form gives {recorded[wrong][0]:g}. "
            "Remove what depends on the type of a state, such as isinstance, np.isscalar or try and except."
        )
