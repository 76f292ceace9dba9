"""The model language: NumPy's functions, in terms of the few operations that back ends implement."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from .symbols import FLAG, NUMPY_OPERATIONS, REAL, Expression, Symbol, UnsupportedError, apply, coerce

MAX_KNOTS = 1024
_SUPPORTED = (
    "Use arithmetic, `@`, and NumPy's exp, log, sqrt, trigonometric and hyperbolic functions, arctan2, abs, sign, "
    "minimum, maximum, clip, where, polyval or interp"
)


class SymbolArray(np.ndarray):
    """An object array of symbols and constants, on which NumPy's functions are recorded."""

    __array_ufunc__ = Symbol.__array_ufunc__  # type: ignore[assignment]
    __array_function__ = Symbol.__array_function__  # type: ignore[assignment]

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()  # or the array itself would become the element
        super().__setitem__(index, value)

    def astype(self, *args: Any, **options: Any) -> Any:
        if np.dtype(*args[:1] or (options["dtype"],)).kind != "f":
            raise UnsupportedError("a state can only be a float. Use np.floor or np.where")
        return 1.0 * self


def wrap(value: Any) -> Any:
    """Make object arrays symbolic, so that what follows is recorded too."""
    if isinstance(value, list | tuple):
        return type(value)(map(wrap, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Expression) or not isinstance(base, Expression):
        return apply("power", coerce(base, REAL), coerce(exponent, REAL))
    if exponent == 0.5:
        return apply("sqrt", base)
    if not float(exponent).is_integer() or abs(exponent) > 64:
        return apply("power", base, exponent)
    if exponent < 0:
        return 1.0 / _power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    half = _power(base, exponent // 2)
    return half * half * _power(base, exponent % 2)


def _add(a: Any, b: Any) -> Any:
    if all(isinstance(value, Expression) and value.kind == FLAG for value in (a, b)):
        raise UnsupportedError("adding two comparisons is an `or` in NumPy. Write `a | b`, or `1.0 * a + b` to count")
    return apply("add", a, b)


def _sign(x: Any) -> Any:
    return apply("where", x > 0, 1.0, apply("where", x < 0, -1.0, x))


def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots, values = xp, fp  # NumPy's names, since they may be given as keywords
    if np.asarray(knots).dtype == object or np.ndim(knots) != 1 or not np.all(np.diff(knots) > 0):
        raise UnsupportedError("np.interp needs constant, strictly increasing x-coordinates")
    if not 1 < len(knots) == len(values) <= MAX_KNOTS:
        raise UnsupportedError(f"np.interp needs as many values as x-coordinates, from 2 to {MAX_KNOTS}")
    # Every segment is evaluated: a select vectorises, a search does not.
    result = values[0] if left is None else left
    for (x0, y0), (x1, y1) in itertools.pairwise(zip(knots, values, strict=True)):
        result = _where(x < x0, result, y0 + (y1 - y0) / (x1 - x0) * (x - x0))
    return _where(x > knots[-1], values[-1] if right is None else right, result)


_SCALAR: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(apply, name) for name in NUMPY_OPERATIONS},
    "add": _add,
    "power": _power,
    "float_power": _power,
    "sign": _sign,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: apply("divide", 1.0, x),
    "cbrt": lambda x: np.copysign(abs(x) ** (1 / 3), x),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda x: np.exp(x * math.log(2)),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "ceil": lambda x: -np.floor(-x),
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "heaviside": lambda x, at_zero: apply("where", x == 0, at_zero, 0.5 + 0.5 * _sign(x)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: apply("logical_not", apply("equal", a, b)),
    "logical_xor": lambda a, b: np.logical_or(a, b) & np.logical_not(np.logical_and(a, b)),
    "bitwise_and": functools.partial(apply, "logical_and"),
    "bitwise_or": functools.partial(apply, "logical_or"),
    "invert": functools.partial(apply, "logical_not"),
}


def _objects(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _numbers(value: Any) -> Any:
    """Truth values as 0 and 1, as NumPy's sums count them."""
    return wrap(np.frompyfunc(lambda item: coerce(item, REAL), 1, 1)(_objects(value)))


def _where(*args: Any) -> Any:
    if len(args) != 3:
        raise UnsupportedError("np.where needs three arguments here: np.where(condition, a, b)")
    return wrap(np.frompyfunc(_SCALAR["where"], 3, 1)(*map(_objects, args)))


def _matmul(a: Any, b: Any) -> Any:
    """A product that leaves out the zeros of a constant matrix, so a sparse model stays cheap."""
    a, b = _objects(a), _objects(b)
    if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2 and a.shape[-1] == b.shape[0]):
        raise UnsupportedError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")

    def inner(row: np.ndarray, column: np.ndarray) -> Any:
        pairs = zip(row, column, strict=True)
        return sum((p * q for p, q in pairs if not any(isinstance(f, Real) and f == 0 for f in (p, q))), 0.0)

    columns = b.reshape(len(b), -1).T
    product = [[inner(row, column) for column in columns] for row in np.atleast_2d(a)]
    return wrap(_objects(product).reshape(a.shape[:-1] + b.shape[1:]))


def _dot(a: Any, b: Any) -> Any:
    return _matmul(a, b) if _objects(a).ndim and _objects(b).ndim else a * b


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (a_min if min is None else min), (a_max if max is None else max)
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _polyval(coefficients: Any, x: Any) -> Any:
    first, *rest = coefficients
    return functools.reduce(lambda total, c: total * x + c, rest, first if rest else first + 0.0 * x)


def _norm(x: Any, ord: Any = None, axis: int | None = None) -> Any:
    if ord is not None and (ord not in (1, 2, np.inf) or (np.ndim(x) > 1 and axis is None)):
        raise UnsupportedError("np.linalg.norm supports the 1, 2 and np.inf norms of vectors")
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis))
    return np.sum(abs(x), axis=axis) if ord == 1 else np.max(abs(x), axis=axis)


def _solve(a: Any, b: Any) -> Any:
    """Gauss-Jordan elimination. Each pivot is chosen by selects, since the matrix may depend on the state."""
    if _objects(a).shape != (len(b), len(b)):
        raise UnsupportedError(f"np.linalg.solve needs a square matrix of {len(b)} rows, got {_objects(a).shape}")
    if not any(isinstance(value, Expression) for value in _objects(a).flat):
        return _matmul(np.linalg.inv(_objects(a).astype(float)), b)
    rows = list(wrap(np.column_stack([_objects(a), _objects(b)])))
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = _where(swap, rows[j], rows[i]), _where(swap, rows[i], rows[j])
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return wrap(np.array([row[len(rows) :] for row in rows]).reshape(_objects(b).shape))


def _each(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args, **options: function(wrap(_objects(x)), *args, **options)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda x, axis=None: call_ufunc(ufunc, "reduce", (x,), {"axis": axis})


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _each(_clip),
    np.polyval: _polyval,
    np.interp: _each(_interpolate),
    np.dot: _dot,
    np.linalg.norm: _each(_norm),
    np.linalg.solve: _solve,
    **dict.fromkeys((np.max, np.amax), _reduction(np.maximum)),
    **dict.fromkeys((np.min, np.amin), _reduction(np.minimum)),
}

# These only move or add and multiply elements, which NumPy does for any object.
_STRUCTURAL = {
    *("append", "atleast_1d", "atleast_2d", "block", "broadcast_to", "column_stack", "concatenate", "copy", "cross"),
    *("cumsum", "diag", "diff", "empty_like", "expand_dims", "flip", "full_like", "hstack", "inner", "insert", "mean"),
    *("ndim", "ones_like", "outer", "pad", "prod", "ravel", "repeat", "reshape", "roll", "shape", "size", "split"),
    *("squeeze", "stack", "sum", "take", "tile", "trace", "transpose", "vstack", "zeros_like"),
}


def _plain(value: Any, dtype: type) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_plain(item, dtype) for item in value)
    return np.array(value, dtype=dtype) if isinstance(value, Symbol | SymbolArray) else value


def call_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Record a call of a NumPy function that is not a ufunc."""
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    structural = function.__name__ in _STRUCTURAL
    if function.__name__ in ("sum", "mean", "cumsum"):
        args = (_numbers(args[0]), *args[1:])
    try:
        # Anything else is fine on an array that turned out to hold constants only.
        args, values = _plain((args, list(options.values())), object if structural else float)
    except (TypeError, ValueError):
        raise UnsupportedError(f"the function np.{function.__name__} is not supported. {_SUPPORTED}") from None
    options = {key: value for key, value in zip(options, values, strict=True) if not (structural and key == "dtype")}
    return wrap(function(*args, **options))


def call_ufunc(ufunc: np.ufunc, method: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Record a call of a ufunc, with broadcasting."""
    name = {"true_divide": "divide"}.get(ufunc.__name__, ufunc.__name__)
    if name != "matmul" and name not in _SCALAR:
        raise UnsupportedError(f"the function {name} is not supported. {_SUPPORTED}")
    if options.get("where", True) is not True:
        raise UnsupportedError("the `where=` argument is not supported. Use np.where(condition, a, b)")
    if name == "matmul":
        result = _matmul(*args)
    elif method == "__call__" and all(isinstance(arg, Expression | float | int) for arg in args):
        result = _SCALAR[name](*args)
    else:
        args = tuple(map(_numbers, args)) if name == "add" and method != "__call__" else args
        shaping = {key: options[key] for key in ("axis", "keepdims") if key in options}
        result = wrap(getattr(np.frompyfunc(_SCALAR[name], ufunc.nin, 1), method)(*map(_objects, args), **shaping))
    for target in options.get("out", ()):
        if target.dtype != object:
            raise UnsupportedError("a float array cannot be updated in place with a state. Write `a = a + b`")
        target[...] = result
        return target
    return result


Symbol.call_ufunc = call_ufunc
Symbol.call_function = call_function
