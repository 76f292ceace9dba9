"""The model language: the NumPy calls that can be recorded, and the rule for each.

The arguments have NumPy's names, since a model may give them as keywords.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import numpy as np

from ..checks import Array
from .symbols import (
    FLAG,
    NUMPY_OPERATIONS,
    REAL,
    Expression,
    Symbol,
    SymbolArray,
    UnsupportedError,
    Value,
    any_symbolic,
    apply,
    as_numbers,
    as_objects,
    coerce,
    unwrap,
    wrap,
)

# Whole powers up to this become a dozen products at most. Each product adds its rounding error.
_MAX_MULTIPLIED_POWER = 64


def _is_flag(value: Value) -> bool:
    return isinstance(value, Expression) and value.kind == FLAG


def _add(a: Value, b: Value) -> Value:
    if _is_flag(a) and _is_flag(b):
        raise UnsupportedError(
            "adding two comparisons is an `or` in NumPy. Write `a | b`, or `1.0 * a + b` to count",
        )
    return apply("add", a, b)


def _power(base: Value, exponent: Value) -> Value:
    """A root or products where the exponent allows, since a general power costs far more."""
    if isinstance(exponent, Expression) or not isinstance(base, Expression):
        # As floats, since NumPy refuses an integer to a negative integer power.
        return apply("power", coerce(base, REAL), coerce(exponent, REAL))
    if exponent == 0.5:
        return apply("sqrt", base)
    if not float(exponent).is_integer() or abs(exponent) > _MAX_MULTIPLIED_POWER:
        return apply("power", base, exponent)
    if exponent < 0:
        return 1.0 / _power(base, -exponent)
    if exponent == 0:
        return 1.0
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    return half * half * _power(base, exponent % 2)


def _sign(x: Value) -> Value:
    """Zero and NaN stay as they are."""
    return apply("where", x > 0, 1.0, apply("where", x < 0, -1.0, x))


def _heaviside(x: Value, at_zero: Value) -> Value:
    return apply("where", x == 0, at_zero, 0.5 + 0.5 * _sign(x))


def _exclusive_or(a: Value, b: Value) -> Value:
    return np.logical_or(a, b) & np.logical_not(np.logical_and(a, b))


def _radians(degrees: Value) -> Value:
    return degrees * (math.pi / 180)


def _degrees(radians: Value) -> Value:
    return radians * (180 / math.pi)


# By the name of the ufunc. An operation stands for itself, unless it has a rule of its own below.
RULES: dict[str, Callable[..., Value]] = {name: functools.partial(apply, name) for name in NUMPY_OPERATIONS}
RULES |= {
    # Arithmetic
    "add": _add,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "reciprocal": lambda x: apply("divide", 1.0, x),
    # Powers and logarithms
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "cbrt": lambda x: np.copysign(abs(x) ** (1 / 3), x),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda x: np.exp(x * math.log(2)),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    # Angles
    "deg2rad": _radians,
    "radians": _radians,
    "rad2deg": _degrees,
    "degrees": _degrees,
    # Kinks and steps
    "fabs": abs,
    "sign": _sign,
    "heaviside": _heaviside,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "ceil": lambda x: -np.floor(-x),
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    # Comparisons
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: apply("logical_not", apply("equal", a, b)),
    # Logic. On arrays, `&`, `|` and `~` arrive under their bitwise names.
    "logical_xor": _exclusive_or,
    "bitwise_and": functools.partial(apply, "logical_and"),
    "bitwise_or": functools.partial(apply, "logical_or"),
    "invert": functools.partial(apply, "logical_not"),
}


MAX_KNOTS = 1024  # every segment of a table adds its operations to each step

_select = np.frompyfunc(RULES["where"], 3, 1)


def where(*args: Value) -> Value:
    if len(args) != 3:
        raise UnsupportedError("np.where needs three arguments here: np.where(condition, a, b)")
    return wrap(_select(*map(as_objects, args)))


def clip(
    a: Value,
    a_min: Value = None,
    a_max: Value = None,
    *,
    min: Value = None,
    max: Value = None,
) -> Value:
    low = a_min if min is None else min
    high = a_max if max is None else max
    result = wrap(as_objects(a))
    if low is not None:
        result = np.maximum(result, low)
    if high is not None:
        result = np.minimum(result, high)
    return result


def polyval(coefficients: Value, x: Value) -> Value:
    """Horner's rule."""
    total, *rest = coefficients
    if not rest:
        return total + 0.0 * x  # a constant, in the shape of x
    for coefficient in rest:
        total = total * x + coefficient
    return total


def interp(x: Value, xp: Value, fp: Value, left: Value = None, right: Value = None) -> Value:
    _check_table(xp, fp)
    x = wrap(as_objects(x))
    if left is None:
        left = fp[0]
    if right is None:
        right = fp[-1]

    # Every segment is evaluated: a select vectorises, a search does not.
    result = left
    for (x0, y0), (x1, y1) in itertools.pairwise(zip(xp, fp, strict=True)):
        slope = (y1 - y0) / (x1 - x0)
        result = where(x < x0, result, y0 + slope * (x - x0))
    return where(x > xp[-1], right, result)


def _check_table(knots: Value, values: Value) -> None:
    is_symbolic = np.asarray(knots).dtype == object
    if is_symbolic or np.ndim(knots) != 1 or not np.all(np.diff(knots) > 0):
        raise UnsupportedError("np.interp needs constant, strictly increasing x-coordinates")
    if not 1 < len(knots) == len(values) <= MAX_KNOTS:
        raise UnsupportedError(f"np.interp needs as many values as x-coordinates, from 2 to {MAX_KNOTS}")


def matmul(a: Value, b: Value) -> Value:
    a = as_objects(a)
    b = as_objects(b)
    if a.ndim not in (1, 2) or b.ndim not in (1, 2) or a.shape[-1] != b.shape[0]:
        raise UnsupportedError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")

    # A vector counts as one row on the left and as one column on the right.
    rows = np.atleast_2d(a)
    columns = b.reshape(len(b), -1).T
    product = [[_inner(row, column) for column in columns] for row in rows]
    return wrap(as_objects(product).reshape(a.shape[:-1] + b.shape[1:]))


def _inner(row: Array, column: Array) -> Value:
    """Leaves out the zeros of a constant matrix, so a sparse model stays cheap."""
    pairs = zip(row, column, strict=True)
    terms = (left * right for left, right in pairs if not (_is_zero(left) or _is_zero(right)))
    return sum(terms, 0.0)


def _is_zero(value: Value) -> bool:
    return isinstance(value, Real) and value == 0


def dot(a: Value, b: Value) -> Value:
    if as_objects(a).ndim == 0 or as_objects(b).ndim == 0:
        return a * b
    return matmul(a, b)


def norm(x: Value, ord: float | str | None = None, axis: int | None = None) -> Value:
    x = wrap(as_objects(x))
    of_matrix = np.ndim(x) > 1 and axis is None
    if ord is not None and (of_matrix or ord not in (1, 2, np.inf)):
        raise UnsupportedError("np.linalg.norm supports the 1, 2 and np.inf norms of vectors")
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis))
    if ord == 1:
        return np.sum(abs(x), axis=axis)
    return np.max(abs(x), axis=axis)


def solve(a: Value, b: Value) -> Value:
    matrix = as_objects(a)
    size = len(b)
    if matrix.shape != (size, size):
        raise UnsupportedError(f"np.linalg.solve needs a square matrix of {size} rows, got {matrix.shape}")
    if not any_symbolic(matrix.flat):
        return matmul(np.linalg.inv(matrix.astype(float)), b)

    right_side = as_objects(b)
    augmented = wrap(np.column_stack([matrix, right_side]))
    solution = [row[size:] for row in _eliminate(list(augmented))]
    return wrap(np.array(solution).reshape(right_side.shape))


def _eliminate(rows: list[Array]) -> list[Array]:
    """Gauss-Jordan elimination, which turns the leading square of the rows into the identity."""
    for i in range(len(rows)):
        # The largest pivot is brought up by selects, since which one it is depends on the state.
        for j in range(i + 1, len(rows)):
            upper = rows[i]
            lower = rows[j]
            swap = abs(lower[i]) > abs(upper[i])
            rows[i] = where(swap, lower, upper)
            rows[j] = where(swap, upper, lower)

        rows[i] = rows[i] / rows[i][i]
        for j, row in enumerate(rows):
            if j != i:
                rows[j] = row - row[i] * rows[i]
    return rows


_SUPPORTED = (
    "Use arithmetic, `@`, and NumPy's exp, log, sqrt, trigonometric and hyperbolic functions, "
    "arctan2, abs, sign, minimum, maximum, clip, where, polyval or interp"
)
_SCALAR_TYPES = (Expression, float, int)


def _reduction(ufunc: np.ufunc) -> Callable[..., Value]:
    return lambda x, axis=None: call_ufunc(ufunc, "reduce", (x,), {"axis": axis})


# The functions that have a rule of their own.
_FUNCTIONS: dict[Callable[..., Value], Callable[..., Value]] = {
    np.where: where,
    np.clip: clip,
    np.polyval: polyval,
    np.interp: interp,
    np.dot: dot,
    np.linalg.norm: norm,
    np.linalg.solve: solve,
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
        result = matmul(*args)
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
