"""Checks of users' input, which every layer shares, and the class of our warnings.

A check takes the name by which the user knows a value, and returns the value in the form that the code needs. If it
cannot, it raises a ValueError that names the cause and the fix.
"""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A reference as users get it: a float if the plant has one, an array if it has several. A union
# would make every caller test which.
Plain: TypeAlias = Any

_Option = TypeVar("_Option")


class GovernorWarning(UserWarning):
    """The class of every warning that rg_gym gives, so that a filter can tell them from those of other libraries.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", GovernorWarning)  # ours now raise, and no others do
    """


def numbers(name: str, value: object, *, convert: bool = False) -> Array:
    """Return a fresh float64 array of `value`, which must hold real numbers only.

    Args:
        name: What the error calls the value.
        value: Floats or integers. Text, complex numbers and dates are always refused.
        convert: Also accept what users' own data may hold: truth values, and objects such as a `Fraction`. A gap
            in such data, which is None or a masked entry, is not taken for a number.
    """
    kinds = "fiubO" if convert else "fiu"  # NumPy's letters for floats, integers, truth values and objects
    try:
        array = np.asarray(value)
        is_gap = convert and (value is None or np.ma.is_masked(value))
        if array.dtype.kind in kinds and not is_gap:
            return array.astype(np.float64, order="C")
    except (TypeError, ValueError):  # rows of different lengths, for example
        pass
    raise ValueError(f"{name} must be a real number or a rectangular array of them, got {value!r:.200}.")


def finite(name: str, value: object, shape: tuple[int, ...] | None = None, *, convert: bool = False) -> Array:
    """Return `numbers` that are finite, and have `shape` if one is given. A last axis of length one may be left out."""
    array = numbers(name, value, convert=convert)
    if shape is not None and array.shape != shape:
        if (*array.shape, 1) != shape:
            raise ValueError(f"{name} must have shape {shape}, got shape {array.shape}.")
        array = array.reshape(shape)
    if np.count_nonzero(np.isfinite(array)) < array.size:  # quicker than all() on small arrays
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        entry = f"{name}{index}" if index else "it"
        raise ValueError(f"{name} must be finite, but {entry} is {array[tuple(index)]}. Check what produced it.")
    return array


def vector(name: str, value: object) -> Array:
    """A finite, non-empty, one-dimensional array."""
    array = np.atleast_1d(finite(name, value))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a flat, non-empty list, got shape {array.shape}.")
    return array


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """A whole number from `low` to `high`, both included."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
    raise ValueError(f"{name} must be a whole number {span}, got {value!r}.")


def real(name: str, value: object, low: float, high: float = math.inf, *, allow_low: bool = False) -> float:
    """A number strictly between the bounds, or equal to the lower one if that is allowed."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = cast("float", value)  # type checkers cannot compare a Real with a float
        if low < number < high or (allow_low and number == low):
            return float(number)
    span = f"at least {low:g}" if allow_low else f"above {low:g}"
    if high < math.inf:
        span += f" and below {high:g}"
    raise ValueError(f"{name} must be a finite number {span}, got {value!r}.")


def flag(name: str, value: object) -> bool:
    """True or False, and nothing that merely counts as one."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def choice(name: str, value: _Option, options: Collection[object]) -> _Option:
    """One of the options. Only text is compared with `==`, by which 1 is True and arrays are ambiguous."""
    for option in options:
        if value is option or (isinstance(value, str) and value == option):
            return value
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def known(
    what: str,
    names: Iterable[object],
    options: Collection[str],
    error: type[Exception] = ValueError,
) -> None:
    """Refuse the first name that is not an option, and suggest the nearest one."""
    for name in names:
        if name in options:
            continue
        close = difflib.get_close_matches(str(name), options, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        listed = ", ".join(options) or "(none)"
        raise error(f"Unknown {what} {name!r}. {hint}Choose from: {listed}.")


def frozen(array: Array) -> Array:
    """The same array, made read-only so that it can be shared."""
    array.flags.writeable = False
    return array


def plain(values: Array) -> Plain:
    """What users get for a reference: a float if there is one, a fresh array if there are several."""
    return values.item() if values.size == 1 else values.copy()


def plain_row(rows: Array) -> Plain:
    """`plain` for the reference in an only row."""
    return rows.item() if rows.size == 1 else rows[0].copy()


def plain_rows(rows: Array) -> Array:
    """`plain` for a reference in each row."""
    if rows.shape[1] == 1:
        return rows[:, 0].copy()
    return rows.copy()
