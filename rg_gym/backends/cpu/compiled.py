"""How to mark a Python function for numba, and the primitives that such a function may call.

Compiled functions work on structs and allocate nothing, so their machine code needs nothing of numba's.
It is cached like a kernel's, and a process that finds it there never imports numba.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ..structs import Ints, Reals, Struct

Function = TypeVar("Function", bound=Callable[..., object])

MARKED: list[Callable[..., object]] = []
_ONLY_COMPILED = "This is a primitive of compiled code, which jit.py defines."


def compiled(function: Function) -> Function:
    MARKED.append(function)
    return function


def call(address: int, *arguments: Struct | Reals | int) -> int:
    """Call a C function of pointers and 64-bit integers."""
    raise NotImplementedError(_ONLY_COMPILED)


def load(counter: Ints) -> int:
    """Read a counter that other threads write. Like the two below, it orders all memory around it."""
    raise NotImplementedError(_ONLY_COMPILED)


def fetch_add(counter: Ints, amount: int) -> int:
    """Add to a counter, and give what it held before."""
    raise NotImplementedError(_ONLY_COMPILED)


def exchange(counter: Ints, value: int) -> int:
    """Set a counter, and give what it held before."""
    raise NotImplementedError(_ONLY_COMPILED)


@compiled
def copy(source: Reals, target: Reals, count: int) -> None:
    for index in range(count):
        target[index] = source[index]
