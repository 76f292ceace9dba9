"""NumPy's matrix products, norms and linear systems on symbols.

The arguments have NumPy's names, since a model may give them as keywords.
"""

from __future__ import annotations

from numbers import Real

import numpy as np

from ..checks import Array
from .arrays import as_objects, wrap
from .functions import where
from .symbols import UnsupportedError, Value, any_symbolic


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
