"""A CPU kernel's shortcut for `x ** degree`: a table in one register, with the careful arithmetic behind a branch.

A root is a polynomial of the mantissa times a *scale* that depends only on the octave of x, but for zero, negative and
non-finite x. The scale and those edge cases take 16 operations. Yet the x of one place in a model nearly always stays
within a few octaves, so the kernel keeps the scales of as many neighbouring octaves as a vector has lanes, and picks
from them with one shuffle. If any lane lies outside that window, the vector takes the careful path, and the window
moves to where x now is.

The careful path also fills the table. So both give the same bits, and no result depends on the window.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

from llvmlite import ir

from ..tracing.symbols import REAL, WORD
from . import cache
from .llvm import INT32, Writer, new_variable
from .vector_math import OCTAVE, OCTAVE_START_BITS

_SHUFFLES = {8: "llvm.x86.avx2.permps", 16: "llvm.x86.avx512.permvar.sf.512"}  # by lanes
_MANTISSA_BITS = 23
# The first and last starts of an octave among the positive normal numbers.
_LOWEST_START = OCTAVE_START_BITS - 125 * OCTAVE
_HIGHEST_START = OCTAVE_START_BITS + 128 * OCTAVE
_MINUS_TWO_BITS = 0xC0000000


def has_root_table(precision: str, width: int) -> bool:
    """Whether the target can shuffle a whole vector by a vector of indices. Others always take the careful path."""
    return precision == "float32" and width in _SHUFFLES and 4 * width <= cache.vector_bytes()


def write_scales(writer: Writer, xs: Sequence[ir.Value], careful: Callable[[ir.Value], ir.Value]) -> list[ir.Value]:
    """Write one place's table, and give the scale for each vector of `xs`. `careful` writes the arithmetic for one."""
    builder = writer.builder
    word = functools.partial(writer.constant, kind=WORD)
    # The window starts among the negative numbers, whose roots are NaN, so the first use moves it.
    start = new_variable(builder, word(_MINUS_TWO_BITS))
    table = new_variable(builder, writer.constant(math.nan, REAL))

    offsets = [builder.sub(writer.operate("bits", x), builder.load(start)) for x in xs]
    kinds = [writer.types[REAL], writer.types[WORD]]
    shuffle = builder.module.declare_intrinsic(_SHUFFLES[writer.width], fnty=ir.FunctionType(kinds[0], kinds))
    quick = [builder.call(shuffle, [builder.load(table), builder.lshr(each, word(_MANTISSA_BITS))]) for each in offsets]
    beyond = builder.and_(functools.reduce(builder.or_, offsets), word(-writer.width * OCTAVE))
    all_bits = ir.IntType(32 * writer.width)

    usual = builder.block
    with builder.if_then(builder.icmp_unsigned("!=", builder.bitcast(beyond, all_bits), all_bits(0)), likely=False):
        moved = writer.spread(_window_start(writer, xs[0]))
        octaves = ir.Constant(writer.types[WORD], [INT32(lane * OCTAVE) for lane in range(writer.width)])
        builder.store(moved, start)
        builder.store(careful(writer.operate("from_bits", builder.add(moved, octaves))), table)
        slow = list(map(careful, xs))
        unusual = builder.block

    scales = [builder.phi(writer.types[REAL]) for _ in xs]
    for scale, from_table, computed in zip(scales, quick, slow, strict=True):
        scale.add_incoming(from_table, usual)
        scale.add_incoming(computed, unusual)
    return scales


def _window_start(writer: Writer, x: ir.Value) -> ir.Value:
    """The bits at which a window starts that lies around the first lane, but holds only positive normal numbers."""
    builder = writer.builder
    bits = builder.extract_element(writer.operate("bits", x), INT32(0))
    octave = builder.and_(builder.sub(bits, INT32(OCTAVE_START_BITS)), INT32(-OCTAVE))
    start = builder.add(octave, INT32(OCTAVE_START_BITS - writer.width // 2 * OCTAVE))
    for relation, bound in (("<", _LOWEST_START), (">", _HIGHEST_START - writer.width * OCTAVE)):
        start = builder.select(builder.icmp_signed(relation, start, INT32(bound)), INT32(bound), start)
    return start
