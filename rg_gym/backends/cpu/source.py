"""The CPU kernel: a block of rollouts, one in each SIMD lane."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from ...analysis.analysis import Analysis
from ...tracing.symbols import FLAG
from ..lane import WORDS, record_rollout
from .llvm_ir import Writer


def rollout_source(
    analysis: Analysis, precision: str, explicit: bool, widths: Sequence[int], own_math: bool = True
) -> str:
    """IR for a block of vectors with so many lanes each. They are interleaved: one alone would wait on its results.

    Each lane has its own scenario and reference. The kernel stops when the first lane fails, or the last if
    `first_only` is 0. It returns the number of steps passed until then, and writes which lanes are `alive`.
    """
    model = analysis.model
    rollout, scalar = record_rollout(analysis, precision, explicit, own_math), Writer(precision, 1)
    nodes, lines, starts = rollout.program.nodes, scalar.lines, [0, *itertools.accumulate(widths)]

    state = [scalar.let(f"load double, double* {scalar.address('double', '%state', i)}") for i in range(model.n_states)]
    vectors = []
    for width, start in zip(widths, starts, strict=False):
        writer = scalar.with_width(width)
        reals = [writer.spread("double", value) for value in state]
        reals += [writer.load("double", "%references", i * starts[-1] + start) for i in range(model.n_references)]
        words = [writer.load("i32", "%lanes", start) if w == "lane" else writer.spread("i32", f"%{w}") for w in WORDS]
        values = dict(enumerate([*map(writer.narrow, reals), *words]))
        vectors.append((start, writer, values | {index: f"%carried{start}_{index}" for index in rollout.carried}))

    def emit(indices: Iterable[int]) -> None:
        for index in indices:
            for _, writer, values in vectors:
                values[index] = writer.node(nodes[index], values)

    def every_lane_is(bit: int) -> str:
        result = "true"
        for start, writer, _ in vectors:
            mask = scalar.let(f"bitcast {writer.types[FLAG]} {alive[start]} to i{writer.width}")
            result = scalar.let(f"and i1 {result}, {scalar.let(f'icmp eq i{writer.width} {mask}, {-bit}')}")
        return result

    emit(rollout.setup)
    lines += ["%eager = icmp ne i32 %first_only, 0", "br label %check", "check:", "phi nodes"]
    phi_line = len(lines) - 1
    emit(rollout.check)
    alive = {start: w.operate("logical_and", f"%alive{start}", values[rollout.passes]) for start, w, values in vectors}
    some_failed, all_failed = scalar.let(f"xor i1 {every_lane_is(1)}, true"), every_lane_is(0)
    lines += [f"%failed = select i1 %eager, i1 {some_failed}, i1 {all_failed}", "%next = add i32 %step, 1"]
    lines += ["%last = icmp eq i32 %step, %steps", "%stop = or i1 %failed, %last"]
    lines += ["br i1 %stop, label %done, label %advance", "advance:"]
    emit(rollout.advance)
    lines += ["br label %check", "done:"]
    phis = [("%step", "i32", "0", "%next")]
    for start, writer, values in vectors:
        flags = writer.types[FLAG]
        writer.store("i8", writer.let(f"zext {flags} {alive[start]} to {writer.vector('i8')}"), "%alive", start)
        phis.append((f"%alive{start}", flags, writer.constant(True, FLAG), alive[start]))
        for index, initial, following in zip(rollout.carried, rollout.initial, rollout.following, strict=True):
            phis.append((values[index], writer.types[nodes[index].kind], values[initial], values[following]))
    lines += ["%survival = select i1 %failed, i32 %step, i32 %next", "ret i32 %survival"]
    lines[phi_line] = "\n".join("{} = phi {} [{}, %entry], [{}, %advance]".format(*phi) for phi in phis)

    pointers = f"double* %state, double* %references, i32* %lanes, i8* %alive, {scalar.real}* %table"
    numbers = ", ".join(f"i32 %{name}" for name in (*WORDS, "steps", "first_only") if name != "lane")
    return scalar.function("i32", f"{pointers}, {numbers}")
