"""Straight-line programs, with each common subexpression once, and their exact Jacobians.

Those come from forward differentiation: finite differences would need a scale for each state, which users do not give.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array
from .symbols import FLAG, OPERATIONS, REAL, Expression, Value, apply

_COMMUTATIVE = {"add", "multiply"}


class Node(NamedTuple):
    op: str  # an operation, "input" or "constant"
    kind: str
    args: tuple[int, ...] = ()  # the numbers of earlier nodes
    value: Value = None  # of a constant: a float, bool or int, as its kind says


@dataclass(frozen=True)
class Program:
    """Plain data, so it pickles and hashes. The first `n_inputs` nodes are the inputs."""

    nodes: tuple[Node, ...]
    n_inputs: int
    outputs: tuple[int, ...]

    @classmethod
    def record(cls, inputs: Sequence[Expression], outputs: Iterable[Value]) -> Program:
        """The program that computes `outputs`, which are expressions or constants, from `inputs`."""
        outputs = list(outputs)  # keeps every expression alive, since they are known by their id
        recorder = _Recorder(inputs)
        for output in outputs:
            if isinstance(output, Expression):
                recorder.add(output)
        numbers = tuple(recorder.number_of(output, REAL) for output in outputs)
        return cls(tuple(recorder.nodes), len(inputs), numbers)

    @functools.cached_property
    def expiring(self) -> list[list[int]]:
        """For each node after the inputs, the values that nothing reads after it."""
        last_reader = {arg: index for index, node in enumerate(self.nodes) for arg in node.args}
        expiring: list[list[int]] = [[] for _ in self.nodes]
        for arg in last_reader.keys() - set(self.outputs):
            expiring[last_reader[arg]].append(arg)
        return expiring[self.n_inputs :]

    def run(
        self,
        inputs: Iterable[Value],
        operate: Callable[..., Value] = apply,
        constant: Callable[[Value], Value] | None = None,
    ) -> list[Value]:
        """Replay the program, and give its outputs.

        Args:
            inputs: A value for each input.
            operate: Called as `operate(op, *args)`. On symbols, the default inlines this program
                into another.
            constant: Converts each constant to what `operate` works on.
        """
        values = list(inputs)
        value_of = values.__getitem__
        for node, expiring in zip(self.nodes[self.n_inputs :], self.expiring, strict=True):
            if node.op == "constant":
                values.append(constant(node.value) if constant else node.value)
                continue
            values.append(operate(node.op, *map(value_of, node.args)))
            for arg in expiring:
                values[arg] = None  # or a large batch would hold an array for every node
        return [values[index] for index in self.outputs]

    def __call__(self, *groups: Array) -> Array:
        """Evaluate with NumPy. Inputs and outputs lie along the last axis; other axes broadcast."""
        columns = [np.array(group[..., i], float) for group in groups for i in range(group.shape[-1])]
        batch_shape = np.broadcast_shapes(*(group.shape[:-1] for group in groups))
        result = np.empty((*batch_shape, len(self.outputs)))
        with np.errstate(all="ignore"):  # a NaN is a result like any other, for the caller to judge
            for index, output in enumerate(self.run(columns, _evaluate, np.float64)):
                result[..., index] = output
        return result

    def ancestors(self, roots: Iterable[int]) -> set[int]:
        """The roots and every node that they are computed from."""
        found = set(roots)
        for index in reversed(range(len(self.nodes))):
            if index in found:
                found.update(self.nodes[index].args)
        return found

    def descendants(self, roots: Iterable[int]) -> set[int]:
        """The roots and every node that is computed from one of them."""
        found = set(roots)
        for index, node in enumerate(self.nodes):
            if not found.isdisjoint(node.args):
                found.add(index)
        return found


def _evaluate(op: str, *args: Value) -> Value:
    return OPERATIONS[op].evaluate(*args)  # type: ignore[misc]


class _Recorder:
    """Numbers expressions so that each follows its arguments, and equal ones share a node."""

    def __init__(self, inputs: Sequence[Expression]) -> None:
        self.nodes = [Node("input", symbol.kind) for symbol in inputs]
        # By id, since `==` on symbols records a comparison.
        self._expressions = {id(symbol): number for number, symbol in enumerate(inputs)}
        self._distinct: dict[Hashable, int] = {}

    def add(self, root: Expression) -> None:
        """Number an expression and all that it is computed from, depth first and from the left."""
        numbered = self._expressions
        stack = [root]  # not recursive: expressions can be thousands deep
        while stack:
            expression = stack[-1]
            for arg in expression.args:
                if isinstance(arg, Expression) and id(arg) not in numbered:
                    stack.append(arg)
                    break
            else:  # every argument has its number
                stack.pop()
                if id(expression) not in numbered:
                    numbered[id(expression)] = self._operation(expression)

    def number_of(self, value: Value, kind: str) -> int:
        """The node of an expression that was added, or of a constant of this kind."""
        if isinstance(value, Expression):
            return self._expressions[id(value)]
        # Told apart by text, since NaN differs from itself and -0.0 equals 0.0.
        return self._share((kind, repr(value)), Node("constant", kind, (), value))

    def _operation(self, expression: Expression) -> int:
        args = list(map(self.number_of, expression.args, OPERATIONS[expression.op].takes))
        if expression.op in _COMMUTATIVE:
            args.sort()  # so that a + b and b + a are one node
        node = Node(expression.op, expression.kind, tuple(args))
        return self._share(node, node)

    def _share(self, key: Hashable, node: Node) -> int:
        """The number of the first node with this key, which is `node` if there was none."""
        number = self._distinct.setdefault(key, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number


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


SparseRow = dict[int, Value]  # the entries that are not always zero, by their column

# Their slopes are infinite somewhere, as that of a square root is at zero.
_STEEP = {"power", "sqrt", "log", "log1p", "arcsin", "arccos", "arccosh", "arctanh", "arctan2"}


class Dual(NamedTuple):
    """A symbol or a number, with its derivatives as symbols or numbers."""

    value: Value
    slopes: SparseRow


def differentiate(program: Program, inputs: Sequence[Dual], finite: bool = False) -> list[Dual]:
    """Record the outputs with their derivatives, by the rules of `linearise`.

    With `finite`, an infinite slope counts as zero.
    """
    with np.errstate(all="ignore"):
        return program.run(inputs, functools.partial(_operate_on_symbols, finite), lambda value: Dual(value, {}))


def _operate_on_symbols(finite: bool, op: str, *duals: Dual) -> Dual:
    value = apply(op, *(dual.value for dual in duals))
    if OPERATIONS[op].gives == FLAG or not any(dual.slopes for dual in duals):
        return Dual(value, {})

    args = [dual.value if isinstance(dual.value, Expression) else np.float64(dual.value) for dual in duals]
    slopes: SparseRow = {}
    for partial, dual in zip(_PARTIALS[op](value, *args), duals, strict=True):
        if not dual.slopes or (not isinstance(partial, Expression) and partial == 0):
            continue
        if finite and op in _STEEP:
            partial = apply("where", abs(partial) < np.inf, partial, 0.0)
        for column, slope in dual.slopes.items():
            term = _chained(partial, slope, is_finite=finite or op in _ARITHMETIC)
            slopes[column] = apply("add", slopes[column], term) if column in slopes else term
    return Dual(value, slopes)


def _chained(partial: Value, slope: Value, is_finite: bool) -> Value:
    """Their product, in which zero times anything is zero: a branch not taken may be NaN, and a slope infinite."""
    if getattr(partial, "kind", REAL) == FLAG:
        return apply("where", partial, slope, 0.0)
    product = apply("multiply", partial, slope)
    return product if is_finite else apply("where", (partial == 0) | (slope == 0), 0.0, product)
