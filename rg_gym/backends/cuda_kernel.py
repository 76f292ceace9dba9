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
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..certificate.base import Analysis
from ..codegen.llvm import c_name
from ..codegen.loop import Carried, Loop
from ..tracing.program import Node
from ..tracing.symbols import FLAG, REAL, TRANSCENDENTAL
from .interface import NOT_BACKEND_FAULTS, DeviceError, KernelVariant, summary_of
from .prediction import record_scenario

if TYPE_CHECKING:
    from numba.cuda.cudadrv.driver import Context

_INSTALL = (
    'It needs an NVIDIA GPU with its driver, and numba-cuda, which comes with pip install ".[cuda13]" in a clone of '
    'rg_gym (".[cuda12]" for a driver older than CUDA 13).'
)
_FORKED = (
    "this process was forked after CUDA had started, and CUDA does not survive a fork. Start the workers with "
    '"spawn" or "forkserver", or before anything uses the GPU.'
)

# `words` holds each query's winner so far, and then one of these records for each reference.
# The threads of a reference set `failed`, and count themselves in `done`.
ROW_WORDS = np.dtype(
    [(name, np.int32) for name in ("query", "place", "steps", "key_low", "key_high", "failed", "done")]
)
NO_WINNER = 2**31 - 1
VIOLATED, PASSED, PAUSED = range(3)  # what a thread leaves in `status`
_POLL = 16  # steps between looks at what other threads have found

# numba widens integer arithmetic to 64 bits and NumPy does not. Widening one operand by hand makes both wrap alike.
# Each cast is a call that numba must type and lower, which is most of its time, so there are no more than needed.
_TEMPLATES = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "word_add": "u32(u64({0}) + {1})",
    "word_mul": "u32(u64({0}) * {1})",
    "word_and": "u32({0} & {1})",
    "word_or": "u32({0} | {1})",
    "word_xor": "u32({0} ^ {1})",
    "word_shl": "u32({0} << {1})",
    "word_lshr": "u32({0} >> {1})",
    "word_sub": "u32(u64(4294967296) + {0} - {1})",
    "word_scale": "u32(u64({0}) * {1} >> u64(32))",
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

# A launch runs the pairs from `first_thread` on, from `first_step` until `pause_step`. A thread that is still running
# then saves its loop variables for the next launch. Each has a row of `n_threads`, so neighbours write side by side.
_KERNEL = """\
def kernel(
    words, reals, table, status, saved_reals, saved_words, first_thread, n_threads, first_step, pause_step,
    n_queries, n_lanes, corners, vertices, given, tabulating
):
    slot = i64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x
    if slot >= n_threads:
        return
    if first_step > 0 and status[slot] != {paused}:
        return
    thread = first_thread + slot
    row = thread // n_lanes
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
    if first_step > 0:
        {restore}
    survival = i32(first_step)
    while True:
        if survival == pause_step:
            {save}
            status[slot] = {paused}
            return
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
    status[slot] = {passed} if survival > steps else {violated}
    if tabulating:
        return
    if survival <= steps:
        cuda.atomic.max(words, record + {failed}, i32(1))
    cuda.threadfence()
    if cuda.atomic.add(words, record + {done}, i32(1)) == n_lanes - 1:  # the last thread of a reference enters it
        cuda.threadfence()
        if cuda.atomic.max(words, record + {failed}, i32(0)) == 0:
            cuda.atomic.min(words, query, place)
"""


_started_in: int | None = None  # the id of the process in which we first opened a GPU


class NoDeviceError(DeviceError):
    """The driver sees no GPU, or the user has turned CUDA off."""


class KernelSize(NamedTuple):
    """What one thread of a kernel costs."""

    operations: int  # in a step
    saved_reals: int  # at a pause
    saved_words: int


def simulating() -> bool:
    """Whether numba's simulator, which runs kernels as plain Python, takes the place of the GPU."""
    return os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0")


def missing_for_cuda(*, initialise: bool) -> str | None:
    """What is missing, and the fix. Only `initialise` may start CUDA, after which a forked child cannot use it."""
    cause = None
    if importlib.util.find_spec("numba_cuda") is None:
        cause = f"the package numba-cuda is not installed. {_INSTALL}"
    elif not simulating() and not has_driver():
        cause = f"no NVIDIA driver was found. {_INSTALL}"
    elif initialise:
        try:
            current_context()
        except DeviceError as error:
            cause = str(error)
    return cause and f'backend="cuda" cannot run: {cause} Or use backend="cpu".'


def has_driver() -> bool:
    """Whether the driver's library loads. That does not start CUDA."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def current_context() -> Context | None:
    """The calling thread's CUDA context, or None in the simulator. This starts CUDA, or raises a `DeviceError`."""
    global _started_in
    if simulating():
        return None
    if _started_in not in (None, os.getpid()):  # before any call of the driver, which might hang in a child
        raise DeviceError(_FORKED)
    try:
        from numba import cuda

        context = cuda.current_context()
    except NOT_BACKEND_FAULTS:
        raise
    except Exception as error:  # numba-cuda and the driver have many kinds
        raise device_error(error, opening=True) from error
    _started_in = os.getpid()
    return context


def is_full(error: Exception) -> bool:
    """Whether the GPU is out of memory. The driver's codes reach us in several classes, but always in the text."""
    return "OUT_OF_MEMORY" in str(error)


def device_error(error: Exception, *, opening: bool = False) -> DeviceError:
    """Name the cause of an error of the driver, which came while `opening` a GPU or later."""
    text = " ".join(str(error).split())
    detail = f"{type(error).__name__}: {text}" if opening else summary_of(error)
    if is_full(error):
        return DeviceError(f"the GPU's memory is full ({detail}). Free some, or choose another GPU.")
    if "NOT_INITIALIZED" in text or "before forking" in text:  # another library started CUDA in the parent
        return DeviceError(_FORKED)
    if not opening:
        return DeviceError(f"the GPU failed ({detail}).")
    is_absent = "NO_DEVICE" in text or "NUMBA_DISABLE_CUDA" in text
    return (NoDeviceError if is_absent else DeviceError)(f"no GPU could be opened ({detail}). {_INSTALL}")


def signature(precision: str) -> str:
    """The types of the kernel's parameters."""
    arrays = [f"{kind}[::1]" for kind in ("int32", precision, precision, "uint8", precision, "uint32")]
    return f"void({', '.join([*arrays, 'int64', *['int32'] * 9])})"


def kernel_size(analysis: Analysis, precision: str, variant: KernelVariant) -> KernelSize:
    loop = record_scenario(analysis, precision, variant)
    operations = len(loop.check) + len(loop.advance) + loop.substeps * len(loop.substep) + len(loop.finish)
    reals, words = _saved_variables(loop)
    return KernelSize(operations, len(reals), len(words))


def kernel_source(analysis: Analysis, precision: str, variant: KernelVariant) -> str:
    """The kernel as Python source. It holds numbers only: no name or other text of the user's."""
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

    save = []
    restore = []
    for array, variables in zip(("saved_reals", "saved_words"), _saved_variables(loop), strict=True):
        for row, node in enumerate(variables):
            place = f"{array}[{row} * n_threads + slot]"
            save.append(f"{place} = v{node}")
            restore.append(f"v{node} = {place} != 0" if loop.program.nodes[node].kind == FLAG else f"v{node} = {place}")

    fields = ROW_WORDS.names or ()
    return _KERNEL.format(
        setup="\n    ".join(setup),
        check="\n        ".join(assignments(loop.check)),
        advance="\n        ".join(advance),
        save="\n            ".join(save),
        restore="\n        ".join(restore),
        violated=VIOLATED,
        passed=PASSED,
        paused=PAUSED,
        running=f"v{loop.running}",
        poll=_POLL - 1,
        record_size=len(fields),
        **{name: position for position, name in enumerate(fields)},
    )


def _saved_variables(loop: Loop) -> tuple[list[int], list[int]]:
    """The loop variables that are reals, and the others, which a word can hold."""
    variables = [each.variable for each in loop.carried]
    reals = [node for node in variables if loop.program.nodes[node].kind == REAL]
    return reals, [node for node in variables if node not in reals]


def _start(carried: Sequence[Carried]) -> str:
    return _assign([each.variable for each in carried], [each.initial for each in carried])


def _move_on(carried: Sequence[Carried]) -> str:
    return _assign([each.variable for each in carried], [each.following for each in carried])


def _assign(targets: Sequence[int], sources: Sequence[int]) -> str:
    """All at once, since one variable's next value may be another's present one."""
    return " = ".join(", ".join(f"v{node}" for node in side) for side in (targets, sources))


def _expression(node: Node, precision: str) -> str:
    if node.op != "constant":
        args = [f"v{arg}" for arg in node.args]
        return _TEMPLATES[node.op].format(*args) if node.op in _TEMPLATES else f"{node.op}({', '.join(args)})"
    if node.kind == REAL:
        with np.errstate(over="ignore"):
            return f"real({float(np.dtype(precision).type(node.value))!r})"
    return repr(bool(node.value)) if node.kind == FLAG else f"u32({int(node.value) & 0xFFFFFFFF})"


def kernel_function(source: str, precision: str) -> Callable[..., None]:
    """The kernel, before `cuda.jit`. The names in its source stand for numba-cuda's functions, or the simulator's."""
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
    exec(compile(source, "<kernel>", "exec"), scope)
    return scope["kernel"]
