"""Exact Jacobians of programs, by forward differentiation.

Finite differences would need a scale for each state, which users do not give.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from .program import Program
from .symbols import FLAG, OPERATIONS, Value

# The partial derivatives of y = op(*args), given y and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Value, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "negative": lambda y, a: (-1.0,),
    "power": lambda y, a, b: (b * a ** (b - 1), y * np.log(a)),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "minimum": lambda y, a, b: (a <= b, a > b),
    "maximum": lambda y, a, b: (a >= b, a < b),
    "copysign": lambda y, a, b: (np.sign(a * y), 0.0),
    "where": lambda y, condition, a, b: (0.0, condition, np.logical_not(condition)),
    "absolute": lambda y, a: (np.sign(a),),
    "floor": lambda y, a: (0.0,),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y * y,),
    "arcsin": lambda y, a: (1 / np.cos(y),),
    "arccos": lambda y, a: (-1 / np.sin(y),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "arcsinh": lambda y, a: (1 / np.cosh(y),),
    "arccosh": lambda y, a: (1 / np.sinh(y),),
    "arctanh": lambda y, a: (1 / (1 - a * a),),
}
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "negative"}


class Linearisation(NamedTuple):
    values: Array  # (points, outputs)
    jacobians: Array  # (points, outputs, inputs that were varied)


@dataclass(slots=True)
class _Dual:
    """A node's value at each point, with its derivatives."""

    value: Value
    tangent: Array | None = None  # (varied inputs, points); None if it depends on none of them


def _constant(value: float) -> _Dual:
    return _Dual(np.float64(value))


def _operate(op: str, *duals: _Dual) -> _Dual:
    """One step of the chain rule."""
    operation = OPERATIONS[op]
    args = [dual.value for dual in duals]
    value = operation.evaluate(*args)  # type: ignore[misc]
    if operation.gives == FLAG:
        return _Dual(value)

    total = None
    partials = _PARTIALS[op](value, *args)
    for index, dual in enumerate(duals):
        if dual.tangent is None:
            continue
        partial = partials[index]
        term = partial * dual.tangent
        if op not in _ARITHMETIC:
            # Zero times anything is zero here: a branch not taken may be NaN, and a slope infinite.
            term = np.where((partial == 0) | (dual.tangent == 0), 0.0, term)
        total = term if total is None else total + term
    return _Dual(value, total)


def linearise(program: Program, points: Array, varied: slice = slice(None)) -> Linearisation:
    """The outputs at each point, and their derivatives by the `varied` inputs."""
    varied_inputs = range(program.n_inputs)[varied]
    unit_vectors = np.eye(len(varied_inputs))[:, :, None]  # the last axis broadcasts over the points
    tangents = dict(zip(varied_inputs, unit_vectors, strict=True))
    inputs = [_Dual(column, tangents.get(index)) for index, column in enumerate(points.T)]
    with np.errstate(all="ignore"):
        outputs = program.run(inputs, _operate, _constant)

    values = np.empty((len(points), len(outputs)))
    jacobians = np.zeros((*values.shape, len(varied_inputs)))
    for index, output in enumerate(outputs):
        values[:, index] = output.value
        if output.tangent is not None:
            jacobians[:, index] = output.tangent.T
    return Linearisation(values, jacobians)
