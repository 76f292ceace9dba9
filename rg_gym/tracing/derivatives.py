"""Exact Jacobians of programs. Finite differences would need a scale for each state, which users do not give."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .program import Program
from .symbols import FLAG, OPERATIONS

# The partial derivatives of y = op(*args), given y and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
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


def _operate(op: str, *duals: tuple[Any, Any]) -> tuple[Any, Any]:
    args = [value for value, _ in duals]
    value = OPERATIONS[op].evaluate(*args)  # type: ignore[misc]
    if OPERATIONS[op].gives == FLAG:
        return value, None
    total = None
    for partial, (_, tangent) in zip(_PARTIALS[op](value, *args), duals, strict=True):
        if tangent is not None:
            term = partial * tangent
            if op not in _ARITHMETIC:  # a branch not taken may be NaN, and a slope infinite
                term = np.where((partial == 0) | (tangent == 0), 0.0, term)
            total = term if total is None else total + term
    return value, total


class Linearisation(NamedTuple):
    values: Array  # (points, outputs)
    jacobians: Array  # (points, outputs, inputs that were varied)


def linearise(program: Program, points: Array, varied: slice = slice(None)) -> Linearisation:
    """The outputs at each point, and their derivatives by the `varied` inputs."""
    inputs = range(program.n_inputs)[varied]
    tangents = dict(zip(inputs, np.eye(len(inputs))[:, :, None], strict=True))
    duals = [(column, tangents.get(index)) for index, column in enumerate(points.T)]
    values = np.empty((len(points), len(program.outputs)))
    jacobians = np.zeros((*values.shape, len(inputs)))
    with np.errstate(all="ignore"):
        outputs = program.run(duals, _operate, lambda constant: (np.float64(constant), None))
    for index, (value, tangent) in enumerate(outputs):
        values[:, index] = value
        if tangent is not None:
            jacobians[:, index] = tangent.T
    return Linearisation(values, jacobians)
