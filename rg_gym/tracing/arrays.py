"""Arrays of symbols, and the conversions to and from them."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from .symbols import REAL, Symbol, UnsupportedError, Value, coerce


class SymbolArray(np.ndarray):
    """An object array of symbols and constants, on which NumPy's functions are recorded."""

    __array_ufunc__ = Symbol.__array_ufunc__  # type: ignore[assignment]
    __array_function__ = Symbol.__array_function__  # type: ignore[assignment]

    def __setitem__(self, index: Value, value: Value) -> None:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()  # or the array itself would become the element
        super().__setitem__(index, value)

    def astype(self, dtype: Value, *args: object, **options: object) -> Value:  # type: ignore[override]
        if np.dtype(dtype).kind != "f":
            raise UnsupportedError("a state can only be a float. Use np.floor or np.where")
        return 1.0 * self  # a copy, with truth values as numbers


def wrap(value: Value) -> Value:
    """Make object arrays symbolic, so that what follows is recorded too."""
    if isinstance(value, list | tuple):
        return type(value)(map(wrap, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def unwrap(value: Value, dtype: type) -> Value:
    """Turn symbols and symbolic arrays into plain arrays, which NumPy handles by itself."""
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, dtype) for item in value)
    if isinstance(value, Symbol | SymbolArray):
        return np.array(value, dtype=dtype)
    return value


def as_objects(value: Value) -> Array:
    """A plain object array of any value."""
    return np.asarray(value, dtype=object)


def as_numbers(value: Value) -> Value:
    """Truth values as 0 and 1, as NumPy's sums count them."""
    to_real = np.frompyfunc(lambda item: coerce(item, REAL), 1, 1)
    return wrap(to_real(as_objects(value)))
