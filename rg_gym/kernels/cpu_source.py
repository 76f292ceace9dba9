"""The CPU kernel: a block of rollouts, one in each SIMD lane."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from ..model.model import Model
from ..model.symbols import FLAG
from .llvm_ir import Writer
from .rollout import WORDS, record_rollout

_SHARED_WORDS = [name for name in WORDS if name != "lane"]


def rollout_source(
    model: Model, precision: str, explicit: bool, width: int, vectors: int, own_math: bool = True
) -> str:
    """IR for `vectors` vectors of `width` lanes. They are interleaved, since one alone would wait on its own results.

    Each lane has its own scenario and reference. The kernel stops when the first lane fails, or the last if
    `first_only` is 0. It returns the number of steps passed until then, and writes which lanes are `alive`.
    """
    rollout, writer = record_rollout(model, precision, explicit, own_math), Writer(precision, width)
    nodes, flags, lines = rollout.program.nodes, writer.types[FLAG], writer.lines

    state = [writer.let(f"load double, double* {writer.address('double', '%state', i)}") for i in range(model.n_states)]
    state = [writer.narrow(writer.spread("double", value)) for value in state]
    shared = {name: writer.spread("i32", f"%{name}") for name in _SHARED_WORDS}
    copies = []
    for copy in range(vectors):
        places = [(index * vectors + copy) * width for index in range(model.n_references)]
        references = [writer.narrow(writer.load("double", "%references", place)) for place in places]
        words = {**shared, "lane": writer.load("i32", "%lanes", copy * width)}
        values = dict(enumerate([*state, *references, *(words[name] for name in WORDS)]))
        copies.append(values | {index: f"%carried{copy}_{index}" for index in rollout.carried})

    def emit(indices: Iterable[int]) -> None:
        for index in indices:
            for values in copies:
                values[index] = writer.node(nodes[index], values)

    def lanes_set(op: str, masks: list[str]) -> str:
        mask = functools.reduce(functools.partial(writer.operate, op), masks)
        return writer.let(f"bitcast {flags} {mask} to i{width}")

    emit(rollout.setup)
    lines += ["%eager = icmp ne i32 %first_only, 0", "br label %check", "check:", "phi nodes"]
    phi_line = len(lines) - 1
    emit(rollout.check)
    alive = [writer.operate("logical_and", f"%alive{k}", values[rollout.passes]) for k, values in enumerate(copies)]
    some_failed = writer.let(f"icmp ne i{width} {lanes_set('logical_and', alive)}, -1")
    all_failed = writer.let(f"icmp eq i{width} {lanes_set('logical_or', alive)}, 0")
    lines += [f"%failed = select i1 %eager, i1 {some_failed}, i1 {all_failed}", "%next = add i32 %step, 1"]
    lines += ["%last = icmp eq i32 %step, %steps", "%stop = or i1 %failed, %last"]
    lines += ["br i1 %stop, label %done, label %advance", "advance:"]
    emit(rollout.advance)
    lines += ["br label %check", "done:"]
    for copy, mask in enumerate(alive):
        writer.store("i8", writer.let(f"zext {flags} {mask} to {writer.vector('i8')}"), "%alive", copy * width)
    lines += ["%survival = select i1 %failed, i32 %step, i32 %next", "ret i32 %survival"]

    phis = [("%step", "i32", "0", "%next")]
    for copy, values in enumerate(copies):
        phis.append((f"%alive{copy}", flags, writer.constant(True, FLAG), alive[copy]))
        for index, initial, following in zip(rollout.carried, rollout.initial, rollout.following, strict=True):
            phis.append((values[index], writer.types[nodes[index].kind], values[initial], values[following]))
    lines[phi_line] = "\n".join("{} = phi {} [{}, %entry], [{}, %advance]".format(*phi) for phi in phis)

    pointers = f"double* %state, double* %references, i32* %lanes, i8* %alive, {writer.real}* %table"
    numbers = ", ".join(f"i32 %{name}" for name in (*_SHARED_WORDS, "steps", "first_only"))
    return writer.function("i32", f"{pointers}, {numbers}")
