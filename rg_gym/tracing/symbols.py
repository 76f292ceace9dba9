"""Symbolic values: arithmetic on them records an expression instead of computing it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

# A number, an array or a symbol. Code on values is written once, and both runs and is recorded.
Value: TypeAlias = Any

REAL, FLAG, WORD = "r", "f", "w"  # a word is an unsigned 32-bit integer that wraps around

TRANSCENDENTAL = (
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)


class Operation(NamedTuple):
    takes: str
    gives: str
    evaluate: Callable[..., Any] | None = None  # None where only compiled code can


def _like_numpy(takes: str, gives: str, *names: str) -> dict[str, Operation]:
    return {name: Operation(takes, gives, getattr(np, name)) for name in names}


NUMPY_OPERATIONS = {
    **_like_numpy("rr", REAL, "add", "subtract", "multiply", "divide", "power", "arctan2"),
    **_like_numpy("rr", REAL, "minimum", "maximum", "copysign"),
    **_like_numpy("r", REAL, "negative", "absolute", "sqrt", "floor", *TRANSCENDENTAL),
    **_like_numpy("rr", FLAG, "less", "less_equal", "equal"),
    **_like_numpy("ff", FLAG, "logical_and", "logical_or"),
    **_like_numpy("f", FLAG, "logical_not"),
    **_like_numpy("frr", REAL, "where"),
}
OPERATIONS = {
    **NUMPY_OPERATIONS,
    **{f"word_{name}": Operation("ww", WORD) for name in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr")},
    "word_less": Operation("ww", FLAG),
    "word_where": Operation("fww", WORD, lambda *args: np.where(*args).astype(np.uint32)),
    "word_scale": Operation("ww", WORD, lambda word, n: (word.astype(np.uint64) * np.uint64(n) >> 32).astype("u4")),
    "signed": Operation("w", REAL, lambda word: word.view(np.int32).astype(np.float64)),
    "fma": Operation("rrr", REAL),
    "bits": Operation("r", WORD),
    "from_bits": Operation("w", REAL),
    "lookup": Operation("w", REAL),
}


class Expression:
    """One recorded operation and its arguments, which are expressions or constants."""

    __slots__ = ("args", "kind", "op")

    def __init__(self, op: str = "input", args: tuple[Any, ...] = (), kind: str = REAL) -> None:
        self.op, self.args, self.kind = op, args, kind


def _method(op: str, *, swap: bool = False) -> Callable[..., Any]:
    return (lambda a, b: apply(op, b, a)) if swap else (lambda a, b: apply(op, a, b))


class Word(Expression):
    """A symbolic uint32, for random streams and for the bits of floats."""

    __slots__ = ()
    __add__, __sub__, __mul__ = _method("word_add"), _method("word_sub"), _method("word_mul")
    __and__, __or__, __xor__ = _method("word_and"), _method("word_or"), _method("word_xor")
    __lshift__, __rshift__, __lt__ = _method("word_shl"), _method("word_lshr"), _method("word_less")


def _ufunc_method(ufunc: np.ufunc, *, swap: bool = False) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        return args[0].__array_ufunc__(ufunc, "__call__", *(args[::-1] if swap else args))

    return method


class UnsupportedError(TypeError):
    """Model code did something that cannot be recorded. The message says what to write instead."""


class Symbol(Expression):
    """A symbolic number or truth value that NumPy code can compute with."""

    __slots__ = ()
    shape, ndim, size = (), 0, 1

    # Set by `language`, whose rules are written in terms of symbols.
    call_ufunc: ClassVar[Callable[..., Value]]
    call_function: ClassVar[Callable[..., Value]]

    __add__, __radd__ = _ufunc_method(np.add), _ufunc_method(np.add, swap=True)
    __sub__, __rsub__ = _ufunc_method(np.subtract), _ufunc_method(np.subtract, swap=True)
    __mul__, __rmul__ = _ufunc_method(np.multiply), _ufunc_method(np.multiply, swap=True)
    __truediv__, __rtruediv__ = _ufunc_method(np.divide), _ufunc_method(np.divide, swap=True)
    __floordiv__, __rfloordiv__ = _ufunc_method(np.floor_divide), _ufunc_method(np.floor_divide, swap=True)
    __mod__, __rmod__ = _ufunc_method(np.remainder), _ufunc_method(np.remainder, swap=True)
    __pow__, __rpow__ = _ufunc_method(np.power), _ufunc_method(np.power, swap=True)
    __neg__, __pos__, __abs__ = _ufunc_method(np.negative), _ufunc_method(np.positive), _ufunc_method(np.absolute)
    __lt__, __le__ = _ufunc_method(np.less), _ufunc_method(np.less_equal)
    __gt__, __ge__ = _ufunc_method(np.greater), _ufunc_method(np.greater_equal)
    __eq__, __ne__ = _ufunc_method(np.equal), _ufunc_method(np.not_equal)
    __and__ = __rand__ = _ufunc_method(np.logical_and)
    __or__ = __ror__ = _ufunc_method(np.logical_or)
    __xor__ = __rxor__ = _ufunc_method(np.logical_xor)
    __invert__ = _ufunc_method(np.logical_not)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return Symbol.call_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return Symbol.call_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # On a plain object array NumPy calls a method named after the ufunc on each element.
        ufunc = getattr(np, name, None) if not name.startswith("_") else None
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(f"a state or reference has no attribute {name!r} here; use a NumPy function")
        return lambda *others: ufunc(self, *others)

    def __bool__(self) -> bool:
        raise UnsupportedError(
            "a Python `if`, `and`, `or`, `min` or `max` cannot depend on a state or reference. Use "
            "np.where(condition, a, b), `&`, `|`, np.minimum, np.maximum or np.clip (on arrays made with np.stack)"
        )

    def __float__(self) -> float:
        raise UnsupportedError(
            "a state or reference cannot become a Python number, as `math` functions, float(), int(), indexing and "
            "float arrays require. Use NumPy's functions (np.exp for math.exp, np.sin for math.sin, np.interp for "
            "a table), and np.zeros_like(x) for an array to fill"
        )

    __int__ = __index__ = __round__ = __floor__ = __ceil__ = __trunc__ = __float__


def symbols(count: int) -> list[Symbol]:
    return [Symbol() for _ in range(count)]


def apply(op: str, *args: Any) -> Any:
    """Record `op`, or evaluate it at once when no argument is symbolic."""
    takes, gives, evaluate = OPERATIONS[op]
    if evaluate and not any(isinstance(arg, Expression) for arg in args):
        with np.errstate(all="ignore"):
            result = evaluate(*args)
        return result if np.ndim(result) else result.item()
    args = tuple(coerce(arg, kind) for arg, kind in zip(args, takes, strict=True))
    shortcut = _shortcut(op, args)
    return shortcut if shortcut is not None else (Word if gives == WORD else Symbol)(op, args, gives)


def coerce(value: Any, kind: str) -> Any:
    """Convert between numbers and truth values as NumPy does."""
    if not isinstance(value, Expression):
        return {REAL: float, FLAG: bool, WORD: int}[kind](value)
    if value.kind == kind:
        return value
    return apply("where", value, 1.0, 0.0) if kind == REAL else apply("logical_not", apply("equal", value, 0.0))


_NEUTRAL = {"add": 0.0, "multiply": 1.0, "logical_and": True, "logical_or": False}


def _shortcut(op: str, args: tuple[Any, ...]) -> Any:
    """The result, where a constant argument settles it. 0·x is kept, since it may be NaN."""
    constants = [None if isinstance(arg, Expression) else arg for arg in args]
    if op in ("where", "word_where") and constants[0] is not None:
        return args[1] if constants[0] else args[2]
    if op in _NEUTRAL and _NEUTRAL[op] in constants:
        return args[1 - constants.index(_NEUTRAL[op])]
    if op in ("logical_and", "logical_or") and (not _NEUTRAL[op]) in constants:
        return not _NEUTRAL[op]
    if (op, constants[-1]) in (("subtract", 0.0), ("divide", 1.0)):
        return args[0]
    return None
