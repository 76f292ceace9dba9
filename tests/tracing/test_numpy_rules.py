"""Traced and compiled models must compute what NumPy does."""

import functools
import inspect
import math

import numpy as np
import pytest
from support import pendulum, program_of

from rg_gym.codegen.llvm import Rowwise
from rg_gym.codegen.loop import lower

MATRIX = np.array([[1.0, 0.0, -2.0], [0.5, 3.0, 0.0]])


def filled(x, v):
    result = np.zeros(3)
    result[0], result[1:] = x[2], x[:2] * v[0]
    result += 1
    return result


def unpacked(x, v):
    first, *rest = x
    return np.array([first * v[1], sum(rest)])


class Machine:
    def rates(self, x, v):
        return np.clip(np.array([*filled(x, v), 0.0], dtype=float), -1, 1.2)

    def __call__(self, x, v):
        return self.rates(x, v)


def mass_matrix(x, v):
    mass = np.array([[x[0], 3, 0], [4, np.cos(x[1]), 1], [0, v[0], 5]])
    return [np.linalg.solve(mass, x), np.linalg.solve([[1, 2], [3, 4]], v)]


MODELS = {
    "a method": Machine().rates,
    "an object": Machine(),
    "a partial": functools.partial(Machine.rates, None),
    "a mass matrix": mass_matrix,
    "counts": lambda x, v: [np.sum(x > 0), (x > 0).sum(), np.mean(x > 0), np.cumsum(x > 0), sum(v < 0)],
    "norms": lambda x, v: [np.linalg.norm(x, order) for order in (1, 2, np.inf)],
    "arithmetic": lambda x, v: [-x[0] + 2 * x[1] / (3 + x[2]), 1 - v[0], +v[1], 7],
    "powers": lambda x, v: [x[0] ** 3, (2 + x[1]) ** -2, (2 + x[2]) ** 0.3, 2 ** v[0], (2 + x[0]) ** v[1], x[0] ** 0],
    "matrices": lambda x, v: [MATRIX @ x + np.eye(2) @ v, v @ MATRIX, np.dot(x, x), x.dot(x), np.linalg.norm(x)],
    "slices": lambda x, v: np.concatenate([x[::-1], x[1:] - x[:-1], np.diff(x), np.roll(v, 1)]),
    "unpacking": unpacked,
    "filling": filled,
    "arrays of results": lambda x, v: np.tanh(np.array([x[0], 1.0, v[0]])) * np.maximum(np.array([x[1], 0, x[2]]), 0),
    "selection": lambda x, v: [np.where((x > 0) & (x < 0.5), x, -1), np.sign(x), np.abs(v), (x[0] > 0) * v[0]],
    "saturation": lambda x, v: [np.clip(x, -0.5, 0.2), np.minimum(x[0], v), np.maximum(0, x), np.max(x), x.min()],
    "tables": lambda x, v: [np.interp(x, [-0.5, 0, 0.5], [1, 3, 2]), np.polyval([1, -2, 3], v)],
    "angles": lambda x, v: [np.arctan2(x[0], x[1]), np.hypot(*v), np.deg2rad(x[2]), np.cross(x, [1, 2, 3])],
    "roots and logs": lambda x, v: [np.sqrt(2 + x), np.cbrt(x), np.log10(2 + v), np.log2(2 + v), np.exp2(x)],
}


def assert_agrees_with_numpy(function, seed=0):
    rows = np.random.default_rng(seed).uniform(-1, 1, (64, 5)).astype(np.float32).astype(float)
    expected = np.array([np.hstack(function(row[:3], row[3:])) for row in rows])
    program = program_of(function, 3, 2)
    np.testing.assert_allclose(program(rows), expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(Rowwise(lower(program, False), 64)(rows), expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(Rowwise(lower(program, True), 64, "float32")(rows), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_what_engineers_write(name):
    assert_agrees_with_numpy(MODELS[name])


UNARY = [np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.abs, np.negative, np.square, lambda a: 0.3 * a / 7]
UNARY += [lambda a: np.exp(np.tanh(a)), lambda a: np.log(1 + a * a), lambda a: (1 + abs(a)) ** 0.7]
BINARY = [np.add, np.subtract, np.multiply, np.minimum, np.maximum, lambda a, b: a / (2 + b * b)]
BINARY += [lambda a, b: np.arctan2(a, 1 + abs(b)), lambda a, b: np.where(a > 0, a, 0.1 * a) - b]


def random_expression(generator, depth):
    if not depth:
        index, constant = generator.integers(7), generator.choice([0.0, 1.0, -1.5, 0.25])
        return lambda values: values[index] if index < 5 else constant
    operations = BINARY if generator.random() < 0.65 else UNARY
    operation = operations[generator.integers(len(operations))]
    parts = [random_expression(generator, depth - 1) for _ in range(2 if operations is BINARY else 1)]
    return lambda values: operation(*(part(values) for part in parts))


@pytest.mark.parametrize("seed", range(20))
def test_random_expressions(seed):
    generator = np.random.default_rng(seed)
    expressions = [random_expression(generator, 4) for _ in range(8)]
    assert_agrees_with_numpy(lambda x, v: [expression([*x, *v]) for expression in expressions], seed)


def branches(x, v):
    if x[0] > 0:
        return -x
    return -2 * x


@pytest.mark.parametrize(
    ("dynamics", "line", "advice"),
    [
        (branches, "if x[0] > 0:", "np.where"),
        (lambda x, v: [math.exp(x[0]), x[1]], "math.exp(x[0])", "np.exp for math.exp"),
        (lambda x, v: [max(x[0], 0), x[1]], "max(x[0], 0)", "np.maximum"),
        (lambda x, v: [float(x[0]), x[1]], "float(x[0])", "NumPy's functions"),
        (lambda x, v: np.sort(x), "np.sort(x)", "np.sort is not supported"),
        (lambda x, v: [(x[0] > 0) + (x[1] > 0), x[1]], "(x[0] > 0) + (x[1] > 0)", "to count"),
        (lambda x, v: [x[2], x[1]], "x[2]", "IndexError"),
    ],
)
def test_an_error_points_at_the_users_line_and_names_what_to_use(dynamics, line, advice):
    with pytest.raises(ValueError, match=r"test_numpy_rules\.py\", line \d+") as error:
        pendulum(dynamics=dynamics)
    assert line in str(error.value)
    assert advice in str(error.value)


def test_code_that_tells_symbols_from_numbers_is_refused():
    with pytest.raises(ValueError, match="on numbers where its compiled form"):
        pendulum(outputs=lambda x, v: {"angle": 2 * x[0] if np.isscalar(x[0]) else x[0]})


def test_tracing_leaves_the_users_module_as_it_was():
    program_of(filled, 3, 2)
    assert inspect.ismodule(np)


@pytest.mark.parametrize("stack", [np.stack, np.hstack, np.vstack, np.column_stack])
def test_stacking_a_bare_state(stack):
    values = np.array([1.0, 2.0, 3.0])
    assert program_of(lambda x: 2 * stack(x).ravel(), 3)(values).tolist() == [2.0, 4.0, 6.0]
