"""float32 elementary functions, recorded as arithmetic, bit operations and selects, so that they vectorise.

Subnormal arguments and results count as zero. Where a result would be inaccurate it is NaN, which is a violation.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..tracing.program import Program
from ..tracing.symbols import Expression, Value, apply

_ROUNDER = 1.5 * 2**23  # adding it rounds to a whole number, which then stands in the low bits
_TINY_BITS = 0x00800000  # of the least normal number
_INFINITY_BITS = 0x7F800000
OCTAVE_START_BITS = 0x3F3504F3  # of √½. An octave runs from √½ to √2, times a power of two.
OCTAVE = 1 << 23  # what doubling a number adds to its bits
_EXPONENT_BITS = 0xFF800000  # with the sign
_REST = (math.sqrt(0.5) - 1, math.sqrt(2) - 1)
_LARGEST_ANGLE = 2.0**16  # beyond it, the pieces of π in `_wave` no longer multiply exactly

_fma = functools.partial(apply, "fma")
_where = functools.partial(apply, "where")


def _polynomial(function: Callable[..., Value], low: float, high: float, degree: int) -> Callable[[Value], Value]:
    """Interpolate at Chebyshev points, which is within a few per cent of the best fit."""

    @functools.cache
    def coefficients() -> list[float]:
        return Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial).coef[::-1].tolist()

    def horner(x: Value) -> Value:
        total, *others = coefficients()
        for coefficient in others:
            total = _fma(total, x, coefficient)
        return total

    return horner


_exp2_tail = _polynomial(lambda r: 2 * np.expm1(r * math.log(2)) / r, -0.5, 0.5001, 4)  # no node at r = 0
_expm1_tail = _polynomial(lambda x: (np.expm1(x) - x) / x**2, -0.5, 0.5, 5)
_log2_tail = _polynomial(lambda f: np.log1p(f) / f / math.log(2), *_REST, 8)
_sin_tail = _polynomial(lambda z: (np.sin(np.sqrt(z)) / np.sqrt(z) - 1) / z, 0, 2.5, 4)
_arctan_tail = _polynomial(lambda z: (np.arctan(np.sqrt(z)) / np.sqrt(z) - 1) / z, 0, 1, 8)


def _split_power(x: Value, scale: float) -> tuple[Value, Value]:
    """2 ** (scale * x), for exponents from -126 to 129, as a number near 2 and a power of two."""
    bias = _ROUNDER + 126  # one short of float32's own, so that the largest finite results do not overflow early
    rounded = _fma(x, scale, bias)
    rest = _fma(x, scale, bias - rounded)
    return _fma(_exp2_tail(rest), rest, 2.0), apply("from_bits", apply("bits", rounded) << 23)


def _exp2(x: Value, scale: float = 1.0) -> Value:
    """2 ** (scale * x). The clamps give zero and infinity at the ends, and cost no more than a test for them would."""
    low, high = sorted((-126.0 / scale, 129.0 / scale))
    x = _where(x < low, low, x)  # in this order NaN passes through
    return operator.mul(*_split_power(_where(x > high, high, x), scale))


def _exponent_and_rest(x: Value) -> tuple[Value, Value]:
    """For a positive normal x = 2^e (1 + f): e times 2^23, and f, which lies in `_REST`."""
    bits = apply("bits", x)
    exponent = (bits - OCTAVE_START_BITS) & _EXPONENT_BITS
    return apply("signed", exponent), apply("from_bits", bits - exponent) - 1.0


def _is_positive_normal(x: Value) -> Value:
    """One unsigned comparison, since all other bits wrap around to large differences."""
    return apply("bits", x) - _TINY_BITS < _INFINITY_BITS - _TINY_BITS


def _log2(x: Value) -> Value:
    """The exponent, plus a polynomial of the rest."""
    exponent, f = _exponent_and_rest(x)
    edge = _where(x < 0, math.nan, _where(x < 1, -math.inf, x))
    return _where(_is_positive_normal(x), _fma(_log2_tail(f), f, exponent * 2.0**-23), edge)


def _root(x: Value, degree: float) -> Value:
    """x ** degree, for a degree between 0 and 0.95. Nothing can overflow, and its edge cases are those of sqrt."""
    exponent, f = _exponent_and_rest(x)
    tail = _polynomial(lambda f: np.expm1(degree * np.log1p(f)) / f, *_REST, 6)
    near_two, power_of_two = _split_power(exponent, degree * 2.0**-23)
    # The polynomial is near 1 whatever x is, so the scale alone can carry the edge cases.
    scale = _where(_is_positive_normal(x), near_two * power_of_two, _where(x < 0, math.nan, x))
    root = _fma(tail(f), f, 1.0) * scale
    # Going through its bits keeps the product from being fused with a sum, which would round it differently.
    return apply("from_bits", apply("bits", root))


def root_argument(program: Program, index: int) -> int | None:
    """The node x, if this node is the `scale` of a `_root` of x, which `root_table.py` has a shortcut for.

    No model can read the bits of a number, so the only other select on them is that of `_log2`, which takes a sum.
    """
    nodes = program.nodes
    if nodes[index].op != "where" or nodes[nodes[index].args[1]].op != "multiply":
        return None
    for op in ("where", "word_less", "word_sub", "bits"):
        if nodes[index].op != op:
            return None
        index = nodes[index].args[0]
    return index


def log(x: Value) -> Value:
    return _log2(x) * math.log(2)


def exp(x: Value) -> Value:
    return _exp2(x, 1 / math.log(2))


def power(base: Value, exponent: Value) -> Value:
    """A constant base or exponent rules out most special cases, and so has a shorter form."""
    if not isinstance(base, Expression):
        if 0 < base < math.inf and base != 1:
            return _exp2(exponent, math.log2(base))
        base = _where(exponent < 0, base, base)  # a symbol, for the general case below
    if not isinstance(exponent, Expression) and math.isfinite(exponent) and not exponent.is_integer():
        return _root(base, exponent) if 0 < exponent < 0.95 else _exp2(_log2(base), exponent)
    size = _where((exponent == 0) | (abs(base) == 1), 1.0, _exp2(exponent * _log2(abs(base))))
    is_whole = np.floor(exponent) == exponent
    is_even = 2 * np.floor(0.5 * exponent) == exponent
    # The special cases are those of the C library's pow.
    if_odd = np.copysign(size, base)
    if_fractional = _where((base < 0) & (base > -math.inf), math.nan, size)
    if_not_even = _where(is_whole, if_odd, if_fractional)
    if_undefined = _where(base == 1, 1.0, math.nan)
    return _where(is_even, size, _where(exponent == exponent, if_not_even, if_undefined))


def expm1(x: Value) -> Value:
    return _where(abs(x) < 0.5, _fma(_expm1_tail(x) * x, x, x), exp(x) - 1.0)


def log1p(x: Value) -> Value:
    total = 1.0 + x
    return log(total) + _where(abs(x) < 1, (x - (total - 1.0)) / total, 0.0)  # what the sum rounded away


def _split(value: float, pieces: int) -> list[float]:
    """Pieces of 8 bits, whose products with a count of half turns are exact, and then the remainder."""
    if pieces == 1:
        return [value]
    unit = 2.0 ** (math.frexp(value)[1] - 8)
    head = round(value / unit) * unit
    return [head, *_split(value - head, pieces - 1)]


def _wave(x: Value, lead: float) -> Value:
    """sin(x + lead * π)."""
    rounded = _fma(x, 1 / math.pi, lead) + _ROUNDER
    half_turns = (rounded - _ROUNDER) - lead
    rest = x
    for piece in _split(math.pi, 4):
        rest = _fma(half_turns, -piece, rest)
    rest = apply("from_bits", apply("bits", rest) ^ (apply("bits", rounded) << 31))  # an odd count flips the sign
    square = rest * rest
    return _where(abs(x) <= _LARGEST_ANGLE, _fma(_sin_tail(square) * square, rest, rest), math.nan)


def arctan2(y: Value, x: Value) -> Value:
    """A polynomial for the first eighth of the circle, and reflections for the others."""
    steep = abs(y) > abs(x)
    small = _where(steep, abs(x), abs(y))
    large = _where(steep, abs(y), abs(x))
    ratio = _where(small == large, _where(large == 0, 0.0, 1.0), small / large)
    square = ratio * ratio
    angle = _fma(_arctan_tail(square) * square, ratio, ratio)
    angle = _where(steep, math.pi / 2 - angle, angle)
    return np.copysign(_where(np.copysign(1.0, x) < 0, math.pi - angle, angle), y)


def _cosine_from_sine(x: Value) -> Value:
    return np.sqrt((1.0 - x) * (1.0 + x))


def _hyperbolic(x: Value, near_zero: Value) -> Value:
    root = exp(0.5 * abs(x))  # exp(|x|) overflows before its half does
    return _where(abs(x) < 20, near_zero, 0.5 * root * root)


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    return np.copysign(_hyperbolic(x, 0.5 * (grown + grown / (grown + 1.0))), x)


def tanh(x: Value) -> Value:
    shrunk = expm1(-2.0 * abs(x))
    return np.copysign(shrunk / (shrunk + 2.0), x)


def _inverse_hyperbolic(x: Value, excess: Value) -> Value:
    return _where(x > 1e4, log(x) + math.log(2), log1p(excess))


def arcsinh(x: Value) -> Value:
    excess = abs(x) + x * x / (1.0 + np.sqrt(1.0 + x * x))
    return np.copysign(_inverse_hyperbolic(abs(x), excess), x)


def arccosh(x: Value) -> Value:
    return _inverse_hyperbolic(x, (x - 1.0) + np.sqrt(x - 1.0) * np.sqrt(x + 1.0))


def arctanh(x: Value) -> Value:
    return np.copysign(0.5 * log1p(2.0 * abs(x) / (1.0 - abs(x))), x)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "power": power,
    "sin": lambda x: _wave(x, 0.0),
    "cos": lambda x: _wave(x, 0.5),
    "tan": lambda x: _wave(x, 0.0) / _wave(x, 0.5),
    "arcsin": lambda x: arctan2(x, _cosine_from_sine(x)),
    "arccos": lambda x: arctan2(_cosine_from_sine(x), x),
    "arctan": lambda x: arctan2(x, 1.0),
    "arctan2": arctan2,
    "sinh": sinh,
    "cosh": lambda x: _hyperbolic(x, 0.5 * (exp(x) + 1.0 / exp(x))),
    "tanh": tanh,
    "arcsinh": arcsinh,
    "arccosh": arccosh,
    "arctanh": arctanh,
}
