"""NumPy's ufuncs on single values, in terms of the few operations that back ends implement."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from .symbols import FLAG, NUMPY_OPERATIONS, REAL, Expression, UnsupportedError, Value, apply, coerce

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
