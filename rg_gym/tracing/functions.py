"""NumPy's selections, tables and polynomials on symbols.

The arguments have NumPy's names, since a model may give them as keywords.
"""

from __future__ import annotations

import itertools

import numpy as np

from .arrays import as_objects, wrap
from .symbols import UnsupportedError, Value
from .ufuncs import RULES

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
