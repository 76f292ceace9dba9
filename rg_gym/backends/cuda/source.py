"""The CUDA kernel: one thread for each (reference, scenario) pair, as one flat Python function for numba-cuda."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from operator import getitem
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...analysis.analysis import Analysis
from ...tracing.program import Node
from ...tracing.symbols import FLAG, REAL, TRANSCENDENTAL
from ..cpu.llvm_ir import c_name
from ..lane import WORDS, record_rollout
from .device import simulating

# `words` holds a score for each trial; then steps, needed and the key's two halves for each trial; then for each
# reference its trial, its rank, the steps it is known not to survive, and how many of its threads are done.
RANKS = 2**14  # a score is (survival + 1) * RANKS + rank, and the first reference of a trial has the highest rank
_POLL = 16  # steps between looks at what other threads have found

# numba widens integer arithmetic to 64 bits and NumPy does not. Widening by hand makes both wrap alike.
_TEMPLATES = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}.items()},
    **{op: f"{{0}} {sign} {{1}}" for op, sign in {"less": "<", "less_equal": "<=", "equal": "=="}.items()},
    **{
        f"word_{op}": f"u32(u64({{0}}) {sign} u64({{1}}))"
        for op, sign in {"add": "+", "mul": "*", "and": "&", "or": "|", "xor": "^", "shl": "<<", "lshr": ">>"}.items()
    },
    "word_sub": "u32(u64({0}) + u64(4294967296) - u64({1}))",
    "word_scale": "u32(u64({0}) * u64({1}) >> u64(32))",
    "word_less": "{0} < {1}",
    **dict.fromkeys(("where", "word_where"), "gpu.selp({0}, {1}, {2})"),
    "minimum": "gpu.selp(({0} < {1}) | ({0} != {0}), {0}, {1})",
    "maximum": "gpu.selp(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "fma": "gpu.fma({0}, {1}, {2})",
    "negative": "-{0}",
    "logical_and": "{0} & {1}",
    "logical_or": "{0} | {1}",
    "logical_not": "not {0}",
    "signed": "real(i32({0}))",
    "bits": "real({0}).view(u32)",
    "from_bits": "u32({0}).view(real)",
    "lookup": "table[{0}]",
}
_FUNCTIONS = ("absolute", "sqrt", "floor", "copysign", "power", "arctan2", *TRANSCENDENTAL)

_KERNEL = """\
def kernel(words, reals, table, passed, n_trials, n_rows, n_lanes, corners, vertices, given, tabulating):
    thread = i64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x
    row = thread // n_lanes
    if row >= n_rows:
        return
    mine = n_trials * 5 + row * 4
    trial, rank, lost, done = words[mine], words[mine + 1], mine + 2, mine + 3
    record = n_trials + trial * 4
    full, needed = i32(words[record] + 1), words[record + 1]
    beaten = (i64(full) + 1) * {ranks} + rank
    key_low, key_high, lane = u32(words[record + 2]), u32(words[record + 3]), u32(thread - row * n_lanes)
    n_corners, vertex_steps, given_steps = u32(corners), u32(vertices), u32(given)
    {setup}
    survival = i32(0)
    while True:
        if survival & {poll} == 0 and not tabulating:
            # Stop once another scenario has ended this reference, or an earlier reference has won.
            zero = survival >> 30  # which the compiler cannot know, so it leaves these loads in the loop
            bound = full - gpu.ldcv(words, lost + zero)
            if bound <= survival or bound < needed or gpu.ldcv(words, trial + zero) > beaten:
                break
        {check}
        if not {passes}:
            break
        survival = i32(survival + 1)
        if survival == full:
            break
        {advance}
    if tabulating:
        passed[thread] = survival == full
        return
    if survival < full:
        cuda.atomic.max(words, lost, i32(full - survival))
    cuda.threadfence()
    if cuda.atomic.add(words, done, i32(1)) == n_lanes - 1:  # the last thread of a reference scores it
        cuda.threadfence()
        survival = i32(full - cuda.atomic.max(words, lost, i32(0)))
        if survival >= needed:
            cuda.atomic.max(words, trial, i32((survival + 1) * {ranks} + rank))
"""


def kernel_source(analysis: Analysis, precision: str, explicit: bool) -> str:
    """It holds numbers only: no name or other text of the user's. `reals` has the trials' states, then references."""
    model = analysis.model
    rollout, n, m = record_rollout(analysis, precision, explicit), model.n_states, model.n_references
    nodes = rollout.program.nodes

    def assignments(indices: Iterable[int]) -> list[str]:
        return [f"v{index} = {_expression(nodes[index], precision)}" for index in indices]

    def carry(sources: Iterable[int]) -> str:
        return " = ".join(", ".join(f"v{index}" for index in side) for side in (rollout.carried, sources))

    inputs = [f"reals[trial * {n} + {i}]" for i in range(n)]
    inputs += [f"reals[n_trials * {n} + row * {m} + {i}]" for i in range(m)]
    setup = [f"v{index} = {value}" for index, value in enumerate([*inputs, *WORDS])] + assignments(rollout.setup)
    return _KERNEL.format(
        setup="\n    ".join([*setup, carry(rollout.initial)]),
        check="\n        ".join(assignments(rollout.check)),
        advance="\n        ".join([*assignments(rollout.advance), carry(rollout.following)]),
        passes=f"v{rollout.passes}",
        ranks=RANKS,
        poll=_POLL - 1,
    )


def _expression(node: Node, precision: str) -> str:
    if node.op != "constant":
        args = [f"v{arg}" for arg in node.args]
        return _TEMPLATES[node.op].format(*args) if node.op in _TEMPLATES else f"{node.op}({', '.join(args)})"
    if node.kind == REAL:
        with np.errstate(over="ignore"):
            return f"real({float(np.dtype(precision).type(node.value))!r})"
    return repr(bool(node.value)) if node.kind == FLAG else f"u32({int(node.value) & 0xFFFFFFFF})"


def kernel_function(source: str, precision: str) -> Callable[..., None]:
    """The kernel, before `cuda.jit`."""
    from numba import cuda

    real = np.dtype(precision).type
    scope: dict[str, Any] = {"cuda": cuda, "real": real, "inf": math.inf, "nan": math.nan, "__name__": __name__}
    scope |= {"u32": np.uint32, "u64": np.uint64, "i32": np.int32, "i64": np.int64}
    if simulating():  # Python's `math` would raise on overflow, and round to float64
        scope |= {name: getattr(np, name) for name in _FUNCTIONS}
        scope["gpu"] = SimpleNamespace(
            fma=lambda a, b, c: real(np.float64(a) * b + c), selp=lambda flag, a, b: a if flag else b, ldcv=getitem
        )
    else:
        from numba.cuda import libdevice

        scope |= {name: getattr(libdevice, c_name(name, precision)) for name in _FUNCTIONS}
        scope["gpu"] = cuda
    exec(source, scope)
    return scope["kernel"]
