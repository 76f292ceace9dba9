"""Input checks whose errors name the cause and the fix."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from reprlib import repr as short_repr
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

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


def numbers(name: str, value: object) -> Array:
    """A fresh float64 array of `value`, which must hold real numbers only."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # rows of different lengths, for example
        array = None
    if array is None or array.dtype.kind not in "fiu":  # floats and integers, but no truth values
        raise ValueError(f"{name} must be a real number or a regular array of them, got {value!r:.200}.")
    return array.astype(np.float64, order="C")


def finite(name: str, value: object, shape: tuple[int, ...] | None = None) -> Array:
    """A fresh, finite float64 array. A last axis of length one may be left out."""
    array = numbers(name, value)
    if shape is not None and array.shape != shape:
        if (*array.shape, 1) != shape:
            raise ValueError(f"{name} must have shape {shape}, got shape {array.shape}.")
        array = array.reshape(shape)
    if np.count_nonzero(np.isfinite(array)) < array.size:  # quicker than all() on small arrays
        raise ValueError(
            f"{name} must be finite, but holds NaN or infinity: {array!s:.200}. Check what produced it.",
        )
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


def plain_rows(rows: Array) -> Array:
    """`plain` for a reference in each row."""
    if rows.shape[1] == 1:
        return rows[:, 0].copy()
    return rows.copy()


Floats = NDArray[np.float64]


def as_floats(name: str, value: ArrayLike) -> Floats:
    """Copy `value` into a float64 array, refusing what NumPy would convert with a loss of meaning."""
    try:
        array = np.asarray(value)
        is_real = array.dtype.kind in "biufO"  # Not text, complex numbers or dates.
        if is_real and value is not None and not np.ma.is_masked(value):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} must be a real number or a rectangular array of them, not {short_repr(value)}.",
    )


def finite_floats(name: str, value: ArrayLike) -> Floats:
    """Copy `value` into an array of finite numbers."""
    array = as_floats(name, value)
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(
            f"{name}{index or ''} is {array[tuple(index)]}. Replace it with a finite number.",
        )
    return array


def positive(name: str, value: ArrayLike) -> float:
    """Return a length of time as a float."""
    array = finite_floats(name, value)
    if array.ndim or array <= 0:
        raise ValueError(f"{name} must be one positive number of seconds, not {short_repr(value)}.")
    return float(array)


def interval(name: str, value: ArrayLike, hint: str = "") -> tuple[float, float]:
    """Return an ordered pair of floats."""
    array = finite_floats(name, value)
    if array.size != 2 or array.flat[0] > array.flat[1]:
        raise ValueError(
            f"{name} must be (low, high) with low <= high, not {short_repr(value)}. {hint}".strip(),
        )
    return float(array.flat[0]), float(array.flat[1])


def demand_rows(values: ArrayLike) -> Floats:
    """Return demands shaped (rows,) for one reference, and (rows, references) for several."""
    array = finite_floats("values", values)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"values has shape {array.shape}. Pass at least one demand, shaped (rows,) or (rows, references).",
        )
    if array.shape[1:] == (1,):
        return array[:, 0]
    return array


def per_reference(**arguments: ArrayLike) -> Floats:
    """Return one row for each argument, which is a number or has one for each reference."""
    arrays = [finite_floats(name, value) for name, value in arguments.items()]
    sizes = {array.size for array in arrays}
    if 0 in sizes or len(sizes - {1}) > 1 or any(array.ndim > 1 for array in arrays):
        named = zip(arguments, arrays, strict=True)
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in named)
        raise ValueError(f"{shapes}. Pass for each a number, or one number for each reference.")
    return demand_rows(np.stack(np.broadcast_arrays(*arrays)))


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
