"""Our float32 functions against NumPy's float64 ones."""

import itertools

import numpy as np
import pytest
from support import program_of

from rg_gym.codegen.llvm import Rowwise
from rg_gym.codegen.loop import lower
from rg_gym.tracing.symbols import TRANSCENDENTAL

F32 = np.finfo(np.float32)
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 0.5, -0.5, F32.max, -F32.max, F32.tiny]


def whole_range():
    """Every 8191st normal float32, a dense run through the usual range, and the special values."""
    spread = np.arange(0x00800000, 0x7F800000, 8191, dtype=np.uint32).view(np.float32)
    dense = np.concatenate([np.linspace(-104, 104, 50_001), np.linspace(-1, 1, 20_001)])
    return np.concatenate([spread, -spread, dense, SPECIAL]).astype(np.float32).astype(float)


def compare(function, columns, rtol, atol=2 * F32.tiny):
    program = program_of(lambda x: function(*x), len(columns))
    ours = Rowwise(lower(program, True), len(columns[0]), "float32")(np.column_stack(columns))[:, 0]
    with np.errstate(all="ignore"):
        exact = function(*columns)
        borderline = np.abs(np.abs(exact) / F32.max - 1) < 1e-4  # may round either way, to the largest float or past it
        exact = np.where(np.abs(exact) > F32.max, exact * np.inf, exact)
        close = np.isfinite(exact) & (np.abs(ours - exact) <= atol + rtol * np.abs(exact))
        close |= (ours == exact) | (np.isnan(ours) & np.isnan(exact)) | (borderline & (np.abs(ours) > F32.max / 2))
    assert close.all(), np.column_stack([*columns, ours, exact])[~close][:5]


@pytest.mark.parametrize("name", sorted(set(TRANSCENDENTAL) - {"sin", "cos", "tan"}))
def test_over_the_whole_range(name):
    x = whole_range()
    # An exponential turns the rounding of its argument into a relative error.
    growth = np.minimum(np.abs(np.nan_to_num(x)), 100) if name in ("exp", "expm1", "sinh", "cosh") else 0
    compare(getattr(np, name), [x], 1e-6 + 3e-8 * growth)


@pytest.mark.parametrize("function", [np.sin, np.cos, np.tan])
def test_waves_are_accurate_or_else_nan(function):
    x = whole_range()
    x = x[(np.abs(x) < 100) | ~np.isfinite(x)] if function is np.tan else x
    compare(
        lambda x: function(x) if not np.ndim(x) else np.where(np.abs(x) <= 2**16, function(x), np.nan), [x], 2e-6, 3e-7
    )


@pytest.mark.parametrize("exponent", [2 / 7, 0.9, 1.4, -0.5, -1.3, 70.0, 71.0])
def test_a_constant_exponent(exponent):
    compare(lambda x: np.power(x, exponent), [whole_range()[:-14]], 2e-5)
    compare(lambda x: np.power(x, exponent), [np.array([np.nan, np.inf, 0.0, 1.0, -1.0, -2.0])], 1e-6)
    compare(lambda x: np.power(x, exponent), [np.linspace(0.8, 1.25, 1001, dtype="f4").astype(float)], 4e-6)


@pytest.mark.parametrize("base", [0.0, 0.5, 1.0, 10.0, -2.0])
def test_a_constant_base(base):
    compare(lambda x: np.power(base, x), [whole_range()], 2e-5)


@pytest.mark.parametrize(("function", "rtol"), [(np.power, 3e-5), (np.arctan2, 1e-6)])
def test_two_arguments(function, rtol):
    generator = np.random.default_rng(0)
    wide, narrow = generator.choice(whole_range(), (100_000, 2)), generator.uniform(-9, 9, (50_000, 2))
    pairs = np.vstack([wide, narrow, narrow.round(), list(itertools.product(SPECIAL, repeat=2))])
    compare(function, list(pairs.astype(np.float32).astype(float).T), rtol)
