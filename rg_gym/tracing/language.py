"""The model language: which of NumPy's calls can be recorded, and the rule that each one goes to."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from . import functions, linear_algebra
from .arrays import SymbolArray, as_numbers, as_objects, unwrap, wrap
from .symbols import Expression, Symbol, UnsupportedError, Value
from .ufuncs import RULES

_SUPPORTED = (
    "Use arithmetic, `@`, and NumPy's exp, log, sqrt, trigonometric and hyperbolic functions, "
    "arctan2, abs, sign, minimum, maximum, clip, where, polyval or interp"
)
_SCALAR_TYPES = (Expression, float, int)


def _reduction(ufunc: np.ufunc) -> Callable[..., Value]:
    return lambda x, axis=None: call_ufunc(ufunc, "reduce", (x,), {"axis": axis})


# The functions that have a rule of their own.
_FUNCTIONS: dict[Callable[..., Value], Callable[..., Value]] = {
    np.where: functions.where,
    np.clip: functions.clip,
    np.polyval: functions.polyval,
    np.interp: functions.interp,
    np.dot: linear_algebra.dot,
    np.linalg.norm: linear_algebra.norm,
    np.linalg.solve: linear_algebra.solve,
    np.max: _reduction(np.maximum),
    np.amax: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.amin: _reduction(np.minimum),
}

# These need no rule: they only move, add and multiply elements, which NumPy does for any object.
_SIZING = {"ndim", "shape", "size"}
_FILLING = {"copy", "empty_like", "full_like", "ones_like", "zeros_like"}
_SHAPING = {"atleast_1d", "atleast_2d", "broadcast_to", "expand_dims", "ravel", "reshape", "squeeze"}
_MOVING = {"diag", "flip", "pad", "repeat", "roll", "split", "take", "tile", "transpose"}
_JOINING = {"append", "block", "column_stack", "concatenate", "hstack", "insert", "stack", "vstack"}
_COMBINING = {"cross", "diff", "inner", "outer", "prod", "trace"}
_COUNTING = {"cumsum", "mean", "sum"}  # which take truth values as 0 and 1
_STRUCTURAL = _SIZING | _FILLING | _SHAPING | _MOVING | _JOINING | _COMBINING | _COUNTING


def call_function(function: Callable[..., Value], args: Sequence[Value], options: Mapping[str, Value]) -> Value:
    """Record a call of a NumPy function that is not a ufunc."""
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)

    name = function.__name__
    if name in _COUNTING:
        args = (as_numbers(args[0]), *args[1:])
    if name.endswith("stack") and isinstance(args[0], SymbolArray):
        args = (list(args[0]), *args[1:])  # as one array, NumPy would hand its symbols straight back to us
    dtype: type
    if name in _STRUCTURAL:
        dtype = object
        # The result must be able to hold symbols, whatever type was asked for.
        options = {key: value for key, value in options.items() if key != "dtype"}
    else:
        dtype = float  # any function is fine on an array that turned out to hold constants only

    try:
        args = unwrap(args, dtype)
        options = {key: unwrap(value, dtype) for key, value in options.items()}
    except (TypeError, ValueError):
        raise UnsupportedError(f"the function np.{name} is not supported. {_SUPPORTED}") from None
    return wrap(function(*args, **options))


def call_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Value], options: Mapping[str, Value]) -> Value:
    """Record a call of a ufunc, or of a method of it such as `reduce`."""
    name = ufunc.__name__
    if name not in RULES and name != "matmul":
        raise UnsupportedError(f"the function {name} is not supported. {_SUPPORTED}")
    if options.get("where", True) is not True:
        raise UnsupportedError("the `where=` argument is not supported. Use np.where(condition, a, b)")

    if name == "matmul":
        result = linear_algebra.matmul(*args)
    elif method == "__call__" and all(isinstance(arg, _SCALAR_TYPES) for arg in args):
        result = RULES[name](*args)
    else:
        result = _over_arrays(ufunc, method, args, options)

    if "out" not in options:
        return result
    (target,) = options["out"]  # as in `a += b`
    if target.dtype != object:
        raise UnsupportedError("a float array cannot be updated in place with a state. Write `a = a + b`")
    target[...] = result
    return target


def _over_arrays(ufunc: np.ufunc, method: str, args: Sequence[Value], options: Mapping[str, Value]) -> Value:
    """Make a ufunc of the rule for single values, so that NumPy does the broadcasting and reducing."""
    if ufunc is np.add and method != "__call__":
        args = [as_numbers(arg) for arg in args]  # a sum counts truth values
    shaping = {key: options[key] for key in ("axis", "keepdims") if key in options}
    recording = np.frompyfunc(RULES[ufunc.__name__], ufunc.nin, 1)
    with np.errstate(invalid="ignore"):  # merely comparing a NaN constant would give a warning
        result = getattr(recording, method)(*map(as_objects, args), **shaping)
    return wrap(result)


Symbol.call_ufunc = call_ufunc
Symbol.call_function = call_function
