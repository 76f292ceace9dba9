"""Symbolic values and arrays of them: arithmetic on them records an expression instead of computing it."""

from __future__ import annotations

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeAlias

import numpy as np

from ..checks import Array

# A number, an array or a symbol. Code on values is written once, and both runs and is recorded.
Value: TypeAlias = Any

# The kinds of value. Each is one letter, so that a string lists the arguments of an operation.
REAL = "r"
FLAG = "f"  # a truth value
WORD = "w"  # an unsigned 32-bit integer that wraps around

_PYTHON_TYPES: dict[str, type] = {REAL: float, FLAG: bool, WORD: int}

TRANSCENDENTAL = (
    "exp",
    "expm1",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "arcsin",
    "arccos",
    "arctan",
    "sinh",
    "cosh",
    "tanh",
    "arcsinh",
    "arccosh",
    "arctanh",
)


class Operation(NamedTuple):
    """One of the few things that a program is made of, and that every back end implements."""

    takes: str  # the kind of each argument
    gives: str  # the kind of the result
    evaluate: Callable[..., Value] | None = None  # None where only compiled code can


def _like_numpy(takes: str, gives: str, *names: str) -> dict[str, Operation]:
    return {name: Operation(takes, gives, getattr(np, name)) for name in names}


def _word_where(condition: Array | bool, a: Array | int, b: Array | int) -> Array:
    return np.where(condition, a, b).astype(np.uint32)


def _word_scale(word: Array, count: Value) -> Array:
    """The upper half of the product, which takes a uniform word to an index below `count`."""
    product = word.astype(np.uint64) * np.uint64(count)
    return (product >> 32).astype(np.uint32)


def _signed(word: Array) -> Array:
    return word.view(np.int32).astype(np.float64)


# The operations that NumPy has under the same name, and so a model can call.
NUMPY_OPERATIONS = (
    _like_numpy("rr", REAL, "add", "subtract", "multiply", "divide", "power", "arctan2")
    | _like_numpy("rr", REAL, "minimum", "maximum", "copysign")
    | _like_numpy("r", REAL, "negative", "absolute", "sqrt", "floor", *TRANSCENDENTAL)
    | _like_numpy("rr", FLAG, "less", "less_equal", "equal")
    | _like_numpy("ff", FLAG, "logical_and", "logical_or")
    | _like_numpy("f", FLAG, "logical_not")
    | _like_numpy("frr", REAL, "where")
)
OPERATIONS = NUMPY_OPERATIONS | {
    "word_add": Operation("ww", WORD),
    "word_sub": Operation("ww", WORD),
    "word_mul": Operation("ww", WORD),
    "word_and": Operation("ww", WORD),
    "word_or": Operation("ww", WORD),
    "word_xor": Operation("ww", WORD),
    "word_shl": Operation("ww", WORD),
    "word_lshr": Operation("ww", WORD),  # a shift to the right that fills with zeros
    "word_less": Operation("ww", FLAG),
    "word_where": Operation("fww", WORD, _word_where),
    "word_scale": Operation("ww", WORD, _word_scale),
    "signed": Operation("w", REAL, _signed),  # the word read as an int32
    "fma": Operation("rrr", REAL),  # a * b + c, rounded once
    "bits": Operation("r", WORD),  # of a float32
    "from_bits": Operation("w", REAL),
    "lookup": Operation("w", REAL),  # an entry of the table that the kernel is given
    "shared_lookup": Operation("w", REAL),  # the same, at an index that all lanes have in common
    "first_lane": Operation("r", REAL),  # the value in the first lane of a CPU kernel's block
}


class UnsupportedError(TypeError):
    """Model code did something that cannot be recorded. The message says what to write instead."""


class TooManyOperationsError(UnsupportedError):
    """A function has recorded more than `MAX_OPERATIONS`."""


MAX_OPERATIONS = 200_000  # in one of a plant's functions; a dense linear system of 300 states has 180,000
_recorded: contextvars.ContextVar[Iterator[int] | None] = contextvars.ContextVar("recorded", default=None)


@contextlib.contextmanager
def limited_operations() -> Iterator[None]:
    """Stop a user's function that records without end, before it has taken all the memory."""
    token = _recorded.set(itertools.count())
    try:
        yield
    finally:
        _recorded.reset(token)


class Expression:
    """One recorded operation and its arguments, which are expressions or constants."""

    __slots__ = ("args", "kind", "op")

    def __init__(self, op: str = "input", args: tuple[Value, ...] = (), kind: str = REAL) -> None:
        self.op = op
        self.args = args
        self.kind = kind


def _word_operator(op: str) -> Callable[[Value, Value], Value]:
    return lambda word, other: apply(op, word, other)


class Word(Expression):
    """A symbolic uint32, for random streams and for the bits of floats."""

    __slots__ = ()

    __add__ = _word_operator("word_add")
    __sub__ = _word_operator("word_sub")
    __mul__ = _word_operator("word_mul")
    __and__ = _word_operator("word_and")
    __or__ = _word_operator("word_or")
    __xor__ = _word_operator("word_xor")
    __lshift__ = _word_operator("word_shl")
    __rshift__ = _word_operator("word_lshr")
    __lt__ = _word_operator("word_less")


def _operator(ufunc: np.ufunc) -> Callable[..., Value]:
    """The method behind `symbol + other` or `-symbol`."""
    return lambda *operands: Symbol.call_ufunc(ufunc, "__call__", operands, {})


def _reflected(ufunc: np.ufunc) -> Callable[..., Value]:
    """The method behind `other + symbol`."""
    return lambda symbol, other: Symbol.call_ufunc(ufunc, "__call__", (other, symbol), {})


class Symbol(Expression):
    """A symbolic number or truth value that NumPy code can compute with."""

    __slots__ = ()

    # Those of a NumPy scalar.
    shape = ()
    ndim = 0
    size = 1

    # Set by `numpy_rules`, whose rules are written in terms of symbols.
    call_ufunc: ClassVar[Callable[..., Value]]
    call_function: ClassVar[Callable[..., Value]]

    __add__ = _operator(np.add)
    __sub__ = _operator(np.subtract)
    __mul__ = _operator(np.multiply)
    __truediv__ = _operator(np.divide)
    __floordiv__ = _operator(np.floor_divide)
    __mod__ = _operator(np.remainder)
    __pow__ = _operator(np.power)

    __radd__ = _reflected(np.add)
    __rsub__ = _reflected(np.subtract)
    __rmul__ = _reflected(np.multiply)
    __rtruediv__ = _reflected(np.divide)
    __rfloordiv__ = _reflected(np.floor_divide)
    __rmod__ = _reflected(np.remainder)
    __rpow__ = _reflected(np.power)

    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)

    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)
    __eq__ = _operator(np.equal)
    __ne__ = _operator(np.not_equal)

    __and__ = __rand__ = _operator(np.logical_and)
    __or__ = __ror__ = _operator(np.logical_or)
    __xor__ = __rxor__ = _operator(np.logical_xor)
    __invert__ = _operator(np.logical_not)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Value, **options: Value) -> Value:
        return Symbol.call_ufunc(ufunc, method, args, options)

    def __array_function__(
        self,
        function: Callable[..., Value],
        types: Collection[type],
        args: Sequence[Value],
        options: Mapping[str, Value],
    ) -> Value:
        return Symbol.call_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Value]:
        # On a plain object array NumPy calls a method named after the ufunc on each element.
        if not name.startswith("_"):
            ufunc = getattr(np, name, None)
            if isinstance(ufunc, np.ufunc):
                return lambda *others: ufunc(self, *others)
        raise AttributeError(f"a state or reference has no attribute {name!r} here; use a NumPy function")

    def __bool__(self) -> NoReturn:
        raise UnsupportedError(
            "a Python `if`, `and`, `or`, `min` or `max` cannot depend on a state or reference. "
            "Use np.where(condition, a, b), `&`, `|`, np.minimum, np.maximum or np.clip "
            "(on arrays made with np.stack)"
        )

    def __float__(self) -> NoReturn:
        raise UnsupportedError(
            "a state or reference cannot become a Python number, as `math` functions, float(), "
            "int(), indexing and float arrays require. Use NumPy's functions (np.exp for math.exp, "
            "np.sin for math.sin, np.interp for a table), and np.zeros_like(x) for an array to fill"
        )

    __int__ = __index__ = __round__ = __floor__ = __ceil__ = __trunc__ = __float__


def symbols(count: int) -> list[Symbol]:
    """Fresh inputs for a program."""
    return [Symbol() for _ in range(count)]


def apply(op: str, *args: Value) -> Value:
    """Record `op`, or evaluate it at once when no argument is symbolic."""
    takes, gives, evaluate = OPERATIONS[op]
    if evaluate and not any_symbolic(args):
        with np.errstate(all="ignore"):  # a NaN may lie in a branch that is never taken
            result = evaluate(*args)
        return result if np.ndim(result) else result.item()

    if len(args) != len(takes):
        raise ValueError(f"{op} takes {len(takes)} arguments, got {len(args)}")
    args = tuple(map(coerce, args, takes))
    settled = _shortcut(op, args)
    if settled is not None:
        return settled
    counter = _recorded.get()
    if counter is not None and next(counter) >= MAX_OPERATIONS:
        raise TooManyOperationsError(
            f"it takes more than {MAX_OPERATIONS:,} operations, which is the limit for one function. Each pass of a "
            "Python loop counts. If a loop integrates the equations, give them as dynamics= instead"
        )
    if gives == WORD:
        return Word(op, args, gives)
    return Symbol(op, args, gives)


def any_symbolic(values: Iterable[object]) -> bool:
    for value in values:  # noqa: SIM110, since any() is slower on so few
        if isinstance(value, Expression):
            return True
    return False


def coerce(value: Value, kind: str) -> Value:
    """Convert between numbers and truth values as NumPy does."""
    if not isinstance(value, Expression):
        return _PYTHON_TYPES[kind](value)
    if value.kind == kind:
        return value
    if kind == REAL:
        return apply("where", value, 1.0, 0.0)
    return apply("logical_not", apply("equal", value, 0.0))


# The constant that leaves the other argument as it is: on either side, and on the right alone.
_NEUTRAL = {"add": 0.0, "multiply": 1.0, "logical_and": True, "logical_or": False}
_NEUTRAL_ON_THE_RIGHT = _NEUTRAL | {"subtract": 0.0, "divide": 1.0}
# The constant that is the result whatever the other argument. 0·x is not here, since it may be NaN.
_ABSORBING = {"logical_and": False, "logical_or": True}


def _shortcut(op: str, args: tuple[Value, ...]) -> Value | None:
    """The result, where a constant argument settles it."""
    if op in ("where", "word_where"):
        condition, if_true, if_false = args
        if isinstance(condition, Expression):
            return None
        return if_true if condition else if_false

    if op not in _NEUTRAL_ON_THE_RIGHT:
        return None
    left, right = args
    if not isinstance(left, Expression):
        if left == _NEUTRAL.get(op):
            return right
        return _ABSORBING.get(op)  # a truth value that is not neutral absorbs
    if not isinstance(right, Expression):
        if right == _NEUTRAL_ON_THE_RIGHT[op]:
            return left
        return _ABSORBING.get(op)
    return None


class SymbolArray(np.ndarray):
    """An object array of symbols and constants, on which NumPy's functions are recorded."""

    __array_ufunc__ = Symbol.__array_ufunc__  # type: ignore[assignment]
    __array_function__ = Symbol.__array_function__  # type: ignore[assignment]

    def __setitem__(self, index: Value, value: Value) -> None:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()  # or the array itself would become the element
        super().__setitem__(index, value)

    def astype(self, dtype: Value, *args: object, **options: object) -> Value:  # type: ignore[override]
        if np.dtype(dtype).kind != "f":
            raise UnsupportedError("a state can only be a float. Use np.floor or np.where")
        return 1.0 * self  # a copy, with truth values as numbers


def wrap(value: Value) -> Value:
    """Make object arrays symbolic, so that what follows is recorded too."""
    if isinstance(value, list | tuple):
        return type(value)(map(wrap, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def unwrap(value: Value, dtype: type) -> Value:
    """Turn symbols and symbolic arrays into plain arrays, which NumPy handles by itself."""
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, dtype) for item in value)
    if isinstance(value, Symbol | SymbolArray):
        return np.array(value, dtype=dtype)
    return value


def as_objects(value: Value) -> Array:
    """A plain object array of any value."""
    return np.asarray(value, dtype=object)


def as_numbers(value: Value) -> Value:
    """Truth values as 0 and 1, as NumPy's sums count them."""
    to_real = np.frompyfunc(lambda item: coerce(item, REAL), 1, 1)
    return wrap(to_real(as_objects(value)))
