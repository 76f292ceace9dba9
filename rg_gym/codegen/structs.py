"""The records and primitives of compiled code. Each field of a record is one 64-bit word: a number or an address.

Compiled functions work on such records and allocate nothing, so their machine code needs nothing of numba's. It is
cached like a kernel's, and a process that finds it there never imports numba.
"""

from __future__ import annotations

import dataclasses
import functools
import struct
import typing
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from ..checks import Array

# Flat arrays. Compiled code can index them and take `array[start:]`, but knows no length and checks no bound.
Reals = Annotated[Array, np.float64]
Ints = Annotated[Array, np.int64]
Bytes = Annotated[Array, np.uint8]

WORD_BYTES = 8
ABSENT: Any = None  # for a field of any kind that compiled code will not read


class Field(NamedTuple):
    """Where a field lies in its record, and what it holds."""

    position: int  # in words
    kind: Any  # int, float, one of the arrays above, or a Struct


def later() -> Any:
    """The default of a field that compiled code fills in."""
    return dataclasses.field(default=None)


def element_type(kind: Any) -> np.dtype | None:
    """That of an array field, and None for any other."""
    return np.dtype(kind.__metadata__[0]) if typing.get_origin(kind) is Annotated else None


@dataclasses.dataclass(eq=False, kw_only=True)
class Struct:
    """The attributes keep alive what the words point to. What compiled code assigns does not show in them."""

    def __post_init__(self) -> None:
        kind: type = type(self)
        fields = fields_of(kind)
        self._words = np.array([_word(getattr(self, name), field.kind) for name, field in fields.items()], np.int64)
        self.address: int = self._words.ctypes.data

    def __reduce__(self) -> typing.NoReturn:
        raise TypeError("A struct holds addresses, which a copy must not share.")


@functools.cache
def fields_of(kind: type) -> dict[str, Field]:
    """The layout of a `Struct` class, which numba's code and our own kernels both follow."""
    hints = typing.get_type_hints(kind, include_extras=True)
    return {field.name: Field(position, hints[field.name]) for position, field in enumerate(dataclasses.fields(kind))}


def _word(value: Any, kind: Any) -> int:
    """The 64 bits that stand for a value in a record."""
    if value is None:
        return 0
    if kind is int:
        return int(value)
    if kind is float:
        return struct.unpack("q", struct.pack("d", value))[0]
    if isinstance(value, Struct):
        return value.address
    if value.dtype != element_type(kind) or not value.flags.c_contiguous:
        raise TypeError(f"Compiled code needs a contiguous array of {element_type(kind)}, got {value.dtype}.")
    return value.ctypes.data


Function = TypeVar("Function", bound=Callable[..., object])

MARKED: list[Callable[..., object]] = []
_ONLY_COMPILED = "This is a primitive of compiled code, which jit.py defines."


def compiled(function: Function) -> Function:
    """Mark a function as one that only runs compiled. It may call others so marked."""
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
