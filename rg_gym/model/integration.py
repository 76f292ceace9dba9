"""One step of an integrator, on symbols: RK4, a linearly implicit method for stiff plants, or the exact solution."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..tracing.program import Dual, Program, SparseRow, differentiate
from ..tracing.symbols import Expression, Value, apply, symbols

Rate = Callable[[Sequence[Value]], list[Value]]  # from a state to its derivative by time

_LINEAR_OPERATIONS = {"input", "add", "subtract", "negative", "multiply", "divide"}
_RK4_POLYNOMIAL = (1 / 24, 1 / 6, 1 / 2, 1, 1)


class Method(enum.Enum):
    """How a substep is taken. The values are what messages call each."""

    RK4 = "RK4"
    IMPLICIT = "The implicit method"
    EXACT = "The exact step"  # only where `constant_jacobian` gives one


def advance(law: Program, point: Sequence[Value], dt: float, method: Method) -> list[Value]:
    """The states after `dt`. They are the law's first inputs, and it gives their derivatives. The rest are held."""
    size = len(law.outputs)
    state = list(point[:size])

    def rate(at: Sequence[Value]) -> list[Value]:
        return law.run([*at, *point[size:]])

    if method is Method.RK4:
        return _runge_kutta(rate, state, dt)
    if method is Method.EXACT:
        return _plus(state, product(_integrated_transition(law, dt), rate(state)), 1.0)
    # One Rosenbrock step takes a fast mode up to 12% past its end. After two it is short of it, as the true one is.
    for _ in range(2):
        inputs = [Dual(value, {index: 1.0}) for index, value in enumerate(state)]
        inputs += [Dual(value, {}) for value in point[size:]]
        # An infinite slope, as at the floor of an empty tank, would hold the state there for ever.
        jacobian = [dual.slopes for dual in differentiate(law, inputs, finite=True)]
        state = _rosenbrock(rate, jacobian, state, dt / 2)
    return state


def amplification(z: Array, method: Method) -> Array:
    """By how much one step multiplies a mode, where `z` is its pole times the length of the step."""
    if method is Method.EXACT:
        return np.exp(z)
    if method is Method.IMPLICIT:
        half = z / 2
        return ((1 - half + half**3 / 6) / (1 - half / 2) ** 4) ** 2
    return np.polyval(_RK4_POLYNOMIAL, z)


def constant_jacobian(law: Program) -> Array | None:
    """The matrix `A`, if the law is `A x + g(v, p)`. The references and parameters may enter `g` in any way."""
    size = len(law.outputs)
    inputs = [Dual(value, {index: 1.0} if index < size else {}) for index, value in enumerate(symbols(law.n_inputs))]
    by_state = law.descendants(range(size))
    # A switch has no slope, but is not linear either.
    if any(law.nodes[index].op not in _LINEAR_OPERATIONS for index in by_state):
        return None
    jacobian = np.zeros((size, size))
    for row, dual in enumerate(differentiate(law, inputs)):
        for column, slope in dual.slopes.items():
            if isinstance(slope, Expression):
                return None
            jacobian[row, column] = slope
    return jacobian if np.isfinite(jacobian).all() else None


def _integrated_transition(law: Program, dt: float) -> Array:
    """`Γ = ∫ exp(A s) ds` from 0 to `dt` (Van Loan, 1978), so that the next state is `x + Γ dx/dt`.

    In that form a steady state stays one to the last digit, also in float32.
    """
    from scipy.linalg import expm, matrix_balance

    jacobian = constant_jacobian(law)
    assert jacobian is not None
    size = len(jacobian)
    # The units of the states can differ by many powers of ten.
    balanced, (scales, _) = matrix_balance(jacobian * dt, permute=False, separate=True)
    with np.errstate(all="ignore"):
        integral = expm(np.block([[balanced, np.eye(size)], [np.zeros((size, 2 * size))]]))[:size, size:]
    reaches = np.linalg.matrix_power((jacobian != 0) | np.eye(size, dtype=bool), size)
    return np.where(reaches, dt * integral * scales[:, None] / scales, 0.0)


def product(matrix: Array, vector: Sequence[Value]) -> list[Value]:
    """Without the zeros, which would cost time and hide a delay."""
    rows = []
    for weights in matrix.tolist():
        rows.append(sum((weight * value for weight, value in zip(weights, vector, strict=True) if weight), 0.0))
    return rows


def _plus(start: Sequence[Value], slope: Sequence[Value], weight: float) -> list[Value]:
    return [x + weight * k for x, k in zip(start, slope, strict=True)]


def _runge_kutta(rate: Rate, state: list[Value], dt: float) -> list[Value]:
    k1 = rate(state)
    k2 = rate(_plus(state, k1, dt / 2))
    k3 = rate(_plus(state, k2, dt / 2))
    k4 = rate(_plus(state, k3, dt))
    # The slopes are summed first, so that the state is rounded once a step.
    total = _plus(_plus(_plus(k1, k2, 2.0), k3, 2.0), k4, 1.0)
    return _plus(state, total, dt / 6)


def _rosenbrock(rate: Rate, jacobian: list[SparseRow], state: list[Value], dt: float) -> list[Value]:
    """The method RODAS3, of order 3. It is L-stable, so a mode far faster than the step has died out after it.

    It needs no iteration, and so every lane of a kernel does the same work.
    """
    matrix = [{column: -slope for column, slope in row.items()} for row in jacobian]
    for index, row in enumerate(matrix):
        row[index] = row.get(index, 0.0) + 2 / dt
    solve = _Factored(matrix).solve

    first = rate(state)
    k1 = solve(first)
    k2 = solve(_plus(first, k1, 4 / dt))
    difference = _plus(k1, k2, -1.0)
    k3 = solve(_plus(rate(_plus(state, k1, 2.0)), difference, 1 / dt))
    change = _plus(k3, k1, 2.0)
    k4 = solve(_plus(rate(_plus(state, change, 1.0)), _plus(difference, k3, -8 / 3), 1 / dt))
    return _plus(state, _plus(change, k4, 1.0), 1.0)


class _Elimination(NamedTuple):
    """Swap two rows if `swaps`, and then take `factor` times the upper from the lower."""

    upper: int
    lower: int
    swaps: Value
    factor: Value


class _Factored:
    """Gaussian elimination of a sparse matrix of symbols.

    Which pivot is the larger depends on the state, so rows are swapped by selects. Entries that are always zero cost
    nothing, and where the matrix is constant, all of this is done while it is recorded.
    """

    def __init__(self, rows: list[SparseRow]) -> None:
        self._rows = rows
        self._eliminations: list[_Elimination] = []
        for upper in range(len(rows)):
            for lower in range(upper + 1, len(rows)):
                if upper in rows[lower]:
                    self._eliminate(upper, lower)

    def _eliminate(self, upper: int, lower: int) -> None:
        above = self._rows[upper]
        below = self._rows[lower]
        swaps = abs(below[upper]) > abs(above.get(upper, 0.0))
        if isinstance(swaps, bool | np.bool_):
            above, below = (below, above) if swaps else (above, below)
        else:
            pairs = {column: (above.get(column, 0.0), below.get(column, 0.0)) for column in sorted(above | below)}
            above = {column: apply("where", swaps, second, first) for column, (first, second) in pairs.items()}
            below = {column: apply("where", swaps, first, second) for column, (first, second) in pairs.items()}

        # Both entries may be zero, and then the pivot lies in a later row.
        entry = below.pop(upper, 0.0)
        factor = apply("where", entry == 0, 0.0, apply("divide", entry, above.get(upper, 0.0)))
        for column in above.keys() - {upper}:
            below[column] = below.get(column, 0.0) - factor * above[column]
        self._rows[upper] = above
        self._rows[lower] = below
        self._eliminations.append(_Elimination(upper, lower, swaps, factor))

    def solve(self, right: Sequence[Value]) -> list[Value]:
        values = list(right)
        for upper, lower, swaps, factor in self._eliminations:
            above = apply("where", swaps, values[lower], values[upper])
            below = apply("where", swaps, values[upper], values[lower])
            values[upper] = above
            values[lower] = below - factor * above
        for index, row in reversed(list(enumerate(self._rows))):
            known = sum((row[column] * values[column] for column in sorted(row) if column > index), 0.0)
            values[index] = (values[index] - known) * apply("divide", 1.0, row.get(index, 0.0))
        return values
