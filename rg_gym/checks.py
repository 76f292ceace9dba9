"""Input checks whose errors name the cause and the fix."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A reference as users get it: a float if the plant has one, an array if it has several. A union
# would make every caller test which.
Plain: TypeAlias = Any


def numbers(name: str, value: Any) -> Array:
    """A fresh float64 array of `value`, which must hold real numbers only."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a real number or a regular array of them, got {value!r:.200}.")
    return array.astype(np.float64, order="C")


def finite(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """A fresh, finite float64 array. A last axis of length one may be left out."""
    array = numbers(name, value)
    if shape is not None and array.shape != shape:
        if shape[-1:] != (1,) or array.shape != shape[:-1]:
            raise ValueError(f"{name} must have shape {shape}, got shape {array.shape}.")
        array = array.reshape(shape)
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError(f"{name} must be finite, but holds NaN or infinity: {array!s:.200}. Check what produced it.")
    return array


def vector(name: str, value: Any) -> Array:
    """A finite, non-empty, one-dimensional array."""
    array = np.atleast_1d(finite(name, value))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a flat, non-empty list, got shape {array.shape}.")
    return array


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be a whole number {span}, got {value!r}.")
    return int(value)


def real(name: str, value: Any, low: float, high: float = math.inf, *, allow_low: bool = False) -> float:
    """A number strictly between the bounds, or equal to the lower one if that is allowed."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (low < value < high or (allow_low and value == low)):
        span = f"{'at least' if allow_low else 'above'} {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        raise ValueError(f"{name} must be a finite number {span}, got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def known(what: str, names: Iterable[Any], options: Collection[str], error: type[Exception] = ValueError) -> None:
    """Refuse the first name that is not an option, and suggest the nearest one."""
    for name in names:
        if name not in options:
            close = difflib.get_close_matches(str(name), options, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise error(f"Unknown {what} {name!r}. {hint}Choose from: {', '.join(options) or '(none)'}.")


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def plain(values: Array) -> Plain:
    """What users get for a reference: a float if there is one, a fresh array if there are several."""
    return values.item() if values.size == 1 else values.copy()


def plain_rows(rows: Array) -> Array:
    """`plain` for a reference in each row."""
    return (rows[:, 0] if rows.shape[1] == 1 else rows).copy()


def plain_list(rows: Array) -> list[Any]:
    """Floats, or else views of the rows. The searches work on these, since floats are far quicker than arrays."""
    return rows.ravel().tolist() if rows.shape[1] == 1 else list(rows)
