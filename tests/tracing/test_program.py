"""What recording shares, what it keeps apart, and the derivatives of the result."""

import math

import numpy as np
from support import program_of

from rg_gym.tracing.program import Program, linearise
from rg_gym.tracing.symbols import symbols


def test_equal_expressions_share_a_node():
    a, b = inputs = symbols(2)
    outputs = Program.record(inputs, [a + b, b + a, a - b, b - a]).outputs
    assert outputs == (2, 2, 3, 4)


def test_nan_is_one_constant_and_the_two_zeros_are_two():
    outputs = Program.record([], [math.nan, float("nan"), 0.0, -0.0]).outputs
    assert outputs == (0, 0, 1, 2)


def test_neutral_constants_leave_no_node():
    (a,) = inputs = symbols(1)
    program = Program.record(inputs, [a + 0, 0 + a, a - 0, a * 1, 1 * a, a / 1])
    assert len(program.nodes) == 1


def test_constants_that_only_look_neutral_are_kept():
    program = program_of(lambda x: [0 - x[0], 1 / x[0], 0 * x[0]], 1)
    results = program(np.array([[4.0], [np.inf]]))
    np.testing.assert_array_equal(results, [[-4, 0.25, 0], [-np.inf, 0, np.nan]])


def test_an_expression_may_be_deeper_than_the_recursion_limit():
    (total,) = inputs = symbols(1)
    for _ in range(3000):
        total = total + 1
    assert Program.record(inputs, [total])(np.array([0.5])).item() == 3000.5


def test_a_branch_not_taken_does_not_spoil_the_derivative():
    program = program_of(lambda x: np.where(x[0] > 0, np.sqrt(x[0]), 3 * x[0]) * x[1], 2)
    found = linearise(program, np.array([[4.0, 2.0], [-1.0, 2.0]]))
    np.testing.assert_array_equal(found.values, [[4], [-6]])
    np.testing.assert_array_equal(found.jacobians, [[[0.5, 2]], [[6, -3]]])
