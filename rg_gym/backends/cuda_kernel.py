"""Whether CUDA can run, and its kernel: a thread for each (reference, scenario) pair, as one flat Python function."""

from __future__ import annotations

import ctypes
import importlib.util
import math
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..analysis.analysis import Analysis
from ..codegen.llvm import c_name
from ..codegen.loop import Carried
from ..tracing.program import Node
from ..tracing.symbols import FLAG, REAL, TRANSCENDENTAL
from .interface import KernelVariant
from .prediction import record_scenario

_INSTALL = 'pip install ".[cuda13]" in a clone of rg_gym (".[cuda12]" for a driver older than CUDA 13)'


def simulating() -> bool:
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0")


def missing_for_cuda(*, initialise: bool) -> str | None:
    """What is missing, and the fix. Only `initialise` may start CUDA, after which a forked child cannot use it."""
    cause = _missing_software() or (_missing_device() if initialise else None)
    return cause and (
        f'backend="cuda" cannot run: {cause}. It needs an NVIDIA GPU with its driver, and numba-cuda, which comes '
        f'with {_INSTALL}. Or use backend="cpu".'
    )


def _missing_software() -> str | None:
    if importlib.util.find_spec("numba_cuda") is None:
        return "the package numba-cuda is not installed"
    try:
        if not simulating():
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return "no NVIDIA driver was found"
    return None


def _missing_device() -> str | None:
    try:
        from numba import cuda

        if not simulating():
            cuda.current_context()
    except Exception as error:  # numba-cuda and the driver have many kinds
        return f"no GPU could be opened ({type(error).__name__}: {str(error).strip()})"
    return None


# `words` holds each query's winner so far, and then one of these records for each reference.
# The threads of a reference set `failed`, and count themselves in `done`.
ROW_WORDS = np.dtype(
    [(name, np.int32) for name in ("query", "place", "steps", "key_low", "key_high", "failed", "done")]
)
NO_WINNER = 2**31 - 1
_POLL = 16  # steps between looks at what other threads have found

# numba widens integer arithmetic to 64 bits and NumPy does not. Widening by hand makes both wrap alike.
_TEMPLATES = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "word_add": "u32(u64({0}) + u64({1}))",
    "word_mul": "u32(u64({0}) * u64({1}))",
    "word_and": "u32(u64({0}) & u64({1}))",
    "word_or": "u32(u64({0}) | u64({1}))",
    "word_xor": "u32(u64({0}) ^ u64({1}))",
    "word_shl": "u32(u64({0}) << u64({1}))",
    "word_lshr": "u32(u64({0}) >> u64({1}))",
    "word_sub": "u32(u64({0}) + u64(4294967296) - u64({1}))",
    "word_scale": "u32(u64({0}) * u64({1}) >> u64(32))",
    "word_less": "{0} < {1}",
    "where": "gpu.selp({0}, {1}, {2})",
    "word_where": "gpu.selp({0}, {1}, {2})",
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
    "shared_lookup": "table[{0}]",
}
_FUNCTIONS = ("absolute", "sqrt", "floor", "copysign", "power", "arctan2", *TRANSCENDENTAL)

_KERNEL = """\
def kernel(words, reals, table, passed, n_queries, n_rows, n_lanes, corners, vertices, given, tabulating):
    thread = i64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x
    row = thread // n_lanes
    if row >= n_rows:
        return
    record = n_queries + row * {record_size}
    query = words[record + {query}]
    place = words[record + {place}]
    steps = words[record + {steps}]
    key_low = u32(words[record + {key_low}])
    key_high = u32(words[record + {key_high}])
    lane = u32(thread - row * n_lanes)
    n_corners = u32(corners)
    vertex_steps = u32(vertices)
    given_steps = u32(given)
    {setup}
    survival = i32(0)
    while True:
        if survival & {poll} == 0 and not tabulating:
            # Stop once another scenario has ended this reference, or an earlier reference has won.
            zero = survival >> 30  # which the compiler cannot know, so it leaves these loads in the loop
            if gpu.ldcv(words, record + {failed} + zero) != 0 or gpu.ldcv(words, query + zero) < place:
                break
        {check}
        if not {running}:
            break
        survival = i32(survival + 1)
        if survival > steps:
            break
        {advance}
    if tabulating:
        passed[thread] = survival > steps
        return
    if survival <= steps:
        cuda.atomic.max(words, record + {failed}, i32(1))
    cuda.threadfence()
    if cuda.atomic.add(words, record + {done}, i32(1)) == n_lanes - 1:  # the last thread of a reference enters it
        cuda.threadfence()
        if cuda.atomic.max(words, record + {failed}, i32(0)) == 0:
            cuda.atomic.min(words, query, place)
"""


def signature(precision: str) -> str:
    return f"void(int32[::1], {precision}[::1], {precision}[::1], boolean[::1], {', '.join(['int32'] * 7)})"


def kernel_source(analysis: Analysis, precision: str, variant: KernelVariant) -> str:
    """It holds numbers only: no name or other text of the user's."""
    loop = record_scenario(analysis, precision, variant)

    def assignments(indices: Iterable[int]) -> list[str]:
        return [f"v{index} = {_expression(loop.program.nodes[index], precision)}" for index in indices]

    # `reals` has a row for each reference. The other inputs are words, which the kernel names as the loop does.
    columns = [node for name in ("state", "measured", "references") for node in loop.given[name]]
    setup = [f"v{node} = reals[row * {len(columns)} + {column}]" for column, node in enumerate(columns)]
    setup += [f"v{nodes[0]} = {name}" for name, nodes in loop.given.items() if nodes and nodes[0] not in columns]
    setup += [*assignments(loop.setup), _start(loop.carried)]

    advance = assignments(loop.advance)
    if loop.substeps:  # a loop, since numba takes more than twice as long over twice the code
        advance += [_start(loop.inner), f"for _ in range({loop.substeps}):"]
        advance += [f"    {line}" for line in [*assignments(loop.substep), _move_on(loop.inner)]]
        advance.append(_assign(loop.arrived, [each.variable for each in loop.inner]))
    advance += [*assignments(loop.finish), _move_on(loop.carried)]

    fields = ROW_WORDS.names or ()
    return _KERNEL.format(
        setup="\n    ".join(setup),
        check="\n        ".join(assignments(loop.check)),
        advance="\n        ".join(advance),
        running=f"v{loop.running}",
        poll=_POLL - 1,
        record_size=len(fields),
        **{name: position for position, name in enumerate(fields)},
    )


def _start(carried: Sequence[Carried]) -> str:
    return _assign([each.variable for each in carried], [each.initial for each in carried])


def _move_on(carried: Sequence[Carried]) -> str:
    return _assign([each.variable for each in carried], [each.following for each in carried])


def _assign(targets: Sequence[int], sources: Sequence[int]) -> str:
    """All at once, since one variable's next value may be another's present one."""
    return " = ".join(", ".join(f"v{node}" for node in constraint) for constraint in (targets, sources))


def _expression(node: Node, precision: str) -> str:
    if node.op != "constant":
        args = [f"v{arg}" for arg in node.args]
        return _TEMPLATES[node.op].format(*args) if node.op in _TEMPLATES else f"{node.op}({', '.join(args)})"
    if node.kind == REAL:
        with np.errstate(over="ignore"):
            return f"real({float(np.dtype(precision).type(node.value))!r})"
    return repr(bool(node.value)) if node.kind == FLAG else f"u32({int(node.value) & 0xFFFFFFFF})"


def kernel_function(source: str, precision: str, filename: str = "<kernel>") -> Callable[..., None]:
    """The kernel, before `cuda.jit`."""
    from numba import cuda

    real = np.dtype(precision).type
    scope: dict[str, Any] = {
        "__name__": __name__,
        "cuda": cuda,
        "real": real,
        "inf": math.inf,
        "nan": math.nan,
        "u32": np.uint32,
        "u64": np.uint64,
        "i32": np.int32,
        "i64": np.int64,
    }
    if simulating():  # Python's `math` would raise on overflow, and round to float64
        scope |= {name: getattr(np, name) for name in _FUNCTIONS}
        scope["gpu"] = SimpleNamespace(
            fma=lambda a, b, c: real(np.float64(a) * b + c),
            selp=lambda flag, a, b: a if flag else b,
            ldcv=getitem,
        )
    else:
        from numba.cuda import libdevice

        scope |= {name: getattr(libdevice, c_name(name, precision)) for name in _FUNCTIONS}
        scope["gpu"] = cuda
    exec(compile(source, filename, "exec"), scope)
    return scope["kernel"]
