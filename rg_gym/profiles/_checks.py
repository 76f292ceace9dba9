"""Checks of the arguments that profiles are made from."""

from collections.abc import Collection
from reprlib import repr as short_repr

import numpy as np
from numpy.typing import ArrayLike, NDArray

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


def finite(name: str, value: ArrayLike) -> Floats:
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
    array = finite(name, value)
    if array.ndim or array <= 0:
        raise ValueError(f"{name} must be one positive number of seconds, not {short_repr(value)}.")
    return float(array)


def interval(name: str, value: ArrayLike, hint: str = "") -> tuple[float, float]:
    """Return an ordered pair of floats."""
    array = finite(name, value)
    if array.size != 2 or array.flat[0] > array.flat[1]:
        raise ValueError(
            f"{name} must be (low, high) with low <= high, not {short_repr(value)}. {hint}".strip(),
        )
    return float(array.flat[0]), float(array.flat[1])


def demand_rows(values: ArrayLike) -> Floats:
    """Return demands shaped (rows,) for one reference, and (rows, references) for several."""
    array = finite("values", values)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"values has shape {array.shape}. Pass at least one demand, shaped (rows,) or (rows, references).",
        )
    if array.shape[1:] == (1,):
        return array[:, 0]
    return array


def per_reference(**arguments: ArrayLike) -> Floats:
    """Return one row for each argument, which is a number or has one for each reference."""
    arrays = [finite(name, value) for name, value in arguments.items()]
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
