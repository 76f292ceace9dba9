"""Keep a user's function of the env, such as `state=`, reading the right env through copies, pickles and specs.

Such a function may ignore its argument, and reach the env through a closure or a sensor object. A plain copy would go
on reading the old env, and the governor would certify from a state that is not its plant's. So there are three rules.

1. A function that holds parts of its env is pickled with their places instead, and gets the new env's parts.
2. Where that cannot be done, the copy refuses to run.
3. A function that neither reads its argument nor holds a part of the env cannot be following the copy, unless both
   use something outside. It gets a warning, and so does one that also holds a compiled simulator's memory.
"""

from __future__ import annotations

import dis
import functools
import inspect
import io
import math
import mmap
import numbers
import pickle
import sys
import types
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import gymnasium as gym
import numpy as np

from ..checks import GovernorWarning
from ..definition.plant import Plant
from .base import AnyEnv
from .env_parts import WHOLE_ENV, Place, is_rebuilt_by_a_copy, is_shared_by_all, part_at, parts_of

EnvFunction = Callable[[Any], Any]

_OF_THE_ENV = ("state", "outputs")  # a measurement may be a constant, or come from outside the env
_ADVICE = (
    "Make and wrap the new env yourself. A governor's function can also read the env that it is given: "
    "lambda env: env.unwrapped.state."
)


class StateFunction:
    """A user's function together with the env that it reads. A copy of it reads the copy of the env.

    Args:
        name: The argument that the function was given as, for messages.
        function: The function, or what a spec holds of it.
        env: What the function is called with.
    """

    def __init__(self, name: str, function: EnvFunction | PackedFunction, env: AnyEnv) -> None:
        if isinstance(function, PackedFunction):
            function.require_usable()
            function.warn_if_in_doubt()
        elif not callable(function):
            raise TypeError(f"{name} must be a function of the env, got {function!r:.100}.")
        self._name = name
        self._function = function
        self._env = env

    def __call__(self) -> Any:
        if isinstance(self._function, PackedFunction):  # not before, since a new env lacks parts until its reset
            self._function = self._function.unpacked(self._env)
        return self._function(self._env)

    def packed(self) -> PackedFunction:
        """The function apart from its env, for a spec or a copy."""
        if isinstance(self._function, PackedFunction):
            return self._function
        return PackedFunction(self._name, self._function, self._env)

    def __getstate__(self) -> dict[str, Any]:
        # Objects are copied along with the env. Functions are not, and pickle cannot name a lambda.
        packed = self.packed()
        packed.warn_if_in_doubt()
        is_function = isinstance(self._function, types.FunctionType | types.BuiltinMethodType | functools.partial)
        if is_function or (packed.holds_env and packed.resists_copying):
            return {**vars(self), "_function": packed}
        return vars(self)


class PackedFunction:
    """A function apart from its env. It never changes.

    Attributes:
        holds_env: Whether the function reaches the env other than through its argument.
        resists_copying: Whether it holds something that `copy.deepcopy` would share, detach or fail on.
    """

    def __init__(self, name: str, function: EnvFunction, env: AnyEnv) -> None:
        self._name = name
        self._problem = ""
        file = io.BytesIO()
        packer = _Packer(file, env)
        try:
            packer.dump(function)
        except Exception as error:  # pickling runs the user's code
            self._problem = f"{type(error).__name__}: {error}"
        ignores_argument = _ignores_argument(function)
        holds_stale_array = packer.holds_loose_view or (packer.holds_outside_array and ignores_argument)
        if holds_stale_array:
            self._problem = "it holds a view of memory that a copy would not write to"
        is_detached = ignores_argument and not packer.is_tied
        self._doubt = ""
        if packer.holds_outside_array or packer.holds_outside_handle:
            self._doubt = "holds another library's memory, such as a simulator's array"
        elif is_detached and (name in _OF_THE_ENV or not _is_constant(function)):
            self._doubt = "reads neither its argument nor a part of its env"
        self.holds_env = packer.is_tied or holds_stale_array or (is_detached and name in _OF_THE_ENV)
        self.resists_copying = packer.resists_copying or holds_stale_array
        self._data = file.getvalue()
        self._shared = packer.shared
        # A function that holds nothing of the env is used as it is, so what else it reads stays live.
        self._original = None if packer.is_tied else function

    def __call__(self, env: AnyEnv) -> Any:
        return self.unpacked(env)(env)

    def __deepcopy__(self, memo: object) -> PackedFunction:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_original": None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PackedFunction) and self._data == other._data

    def __hash__(self) -> int:
        return hash(self._data)

    def require_usable(self) -> None:
        """Raise a ValueError if the function can serve no other env."""
        if self._problem:
            self._refuse(self._problem)

    def warn_if_in_doubt(self) -> None:
        """Warn if nothing shows that the function would read a new env."""
        if self._doubt and not self._problem:  # or else the refusal says more
            warnings.warn(
                f"The function {self._name}= {self._doubt}. So a copy of the env may be governed from the "
                f"original's state, and break its limits. {_ADVICE}",
                GovernorWarning,
                stacklevel=2,
            )

    def unpacked(self, env: AnyEnv) -> EnvFunction:
        """The function, holding the parts of `env` where it held those of its old env."""
        self.require_usable()
        if self._original is not None:
            return self._original
        return _Unpacker(io.BytesIO(self._data), functools.partial(self._part_for, env)).load()

    def _part_for(self, env: AnyEnv, stand_in: Place | _View | int) -> object:
        if isinstance(stand_in, int):
            return self._shared[stand_in]
        place = stand_in.place if isinstance(stand_in, _View) else stand_in
        try:
            part = part_at(env, place)
        except KeyError:
            self._refuse(f"it holds the old {place}, which the new env lacks")
        if not isinstance(stand_in, _View):
            return part
        if not isinstance(part, np.ndarray) or _layout(part) != stand_in.layout_of_whole:
            self._refuse(f"it holds a view of the old {place}, which the new env lays out differently")
        shape, strides, dtype = stand_in.layout
        return np.ndarray(shape, dtype, part, stand_in.offset, strides)

    def _refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"The function {self._name}= cannot move to a copy of its env: {problem}. {_ADVICE}") from None


class _Layout(NamedTuple):
    """How an array reads its memory."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype


class _View(NamedTuple):
    """Stands for a view, such as `qpos[:2]`, of the env's array at `place`."""

    place: Place
    layout_of_whole: _Layout
    offset: int  # bytes
    layout: _Layout


class _Packer(cloudpickle.Pickler):
    """Pickles a function with stand-ins for the parts of an env, and notes what else it meets."""

    def __init__(self, file: io.BytesIO, env: AnyEnv) -> None:
        super().__init__(file)
        self._env = env
        self.is_tied = False  # to the env, by a part that a copy has too
        self.holds_loose_view = False  # of the env's memory, but of no array of it
        self.holds_outside_handle = False  # an object of a compiled library, which cannot be pickled
        self.holds_outside_array = False  # which may be the env's: MuJoCo's `data.qpos` does not tell
        self.resists_copying = False
        self.shared: list[object] = []  # what cannot be copied, such as a lock

    @functools.cached_property
    def _parts(self) -> dict[int, tuple[Place, object]]:
        parts: dict[int, tuple[Place, object]] = {}
        for place, part in parts_of(self._env):
            parts.setdefault(id(part), (place, part))
        return parts

    def place_of(self, value: object) -> Place | None:
        """Where the env holds this very object, if it does."""
        if id(value) in self._parts:
            place, _ = self._parts[id(value)]
            return place
        return WHOLE_ENV if _wraps(value, self._env.unwrapped) else None  # a wrapper further out

    def _is_in_env(self, value: object) -> bool:
        """Whether it is a part of the env, or a view of one."""
        if isinstance(value, np.ndarray) and self._arrays_beside(value):
            return True
        return self.place_of(value) is not None

    def _arrays_beside(self, array: np.ndarray) -> list[tuple[Place, np.ndarray]]:
        """The env's arrays that overlap this one."""
        arrays = ((place, part) for place, part in self._parts.values() if isinstance(part, np.ndarray))
        return [(place, part) for place, part in arrays if np.may_share_memory(array, part)]

    def reducer_override(self, value: object) -> Any:
        if not isinstance(value, types.FunctionType):
            return super().reducer_override(value)
        moving_globals = [each for each in _globals_read_by(value) if _may_move(each)]
        if any(self._is_in_env(each) for each in moving_globals):
            # Pickle takes a module's function by its name. It takes a nameless twin with the globals that it reads.
            self.resists_copying = True
            return super().reducer_override(_twin_of(value))
        if _is_closure(value):
            self.resists_copying = True  # deepcopy would share it, with the variables that it reads
        return super().reducer_override(value)

    def persistent_id(self, value: object) -> Place | _View | int | None:
        if isinstance(value, types.BuiltinMethodType) and not is_shared_by_all(value.__self__):
            self.resists_copying = True  # deepcopy leaves `qpos.copy` bound to the old array
        if is_shared_by_all(value) or isinstance(value, tuple | pickle.PickleBuffer):  # that is an array's content
            return None
        stand_in: Place | _View | None = self.place_of(value)
        if stand_in is None and isinstance(value, np.ndarray):
            stand_in = self._view_for(value)
        if stand_in is not None:
            self.is_tied = True
            if isinstance(stand_in, Place) and is_rebuilt_by_a_copy(self._env, stand_in):
                self.resists_copying = True
            return stand_in
        if type(value) in self.dispatch_table:
            return None
        try:
            value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except TypeError:
            self.resists_copying = True
            if type(value).__module__.partition(".")[0] not in sys.stdlib_module_names:  # so not a lock or a file
                self.holds_outside_handle = True
            self.shared.append(value)
            return len(self.shared) - 1
        return None

    def _view_for(self, array: np.ndarray) -> _View | None:
        """A copy of a view is an array of its own, which would stand still. So it is made anew from the env's."""
        overlapping = self._arrays_beside(array)
        for place, whole in overlapping:
            offset = array.ctypes.data - whole.ctypes.data
            try:
                np.ndarray(array.shape, array.dtype, whole, offset, array.strides)
            except (ValueError, TypeError):  # `whole` has gaps, or is only a piece of the array
                continue
            self.resists_copying = True
            return _View(place, _layout(whole), offset, _layout(array))
        owner = _owner_of_memory(array)
        if overlapping or (owner is not None and self.place_of(owner)):
            self.holds_loose_view = True
        elif not isinstance(owner, bytes | bytearray | mmap.mmap | None):
            self.holds_outside_array = True
        return None


class _Unpacker(pickle.Unpickler):
    """Puts what `part_for` gives in the place of each stand-in."""

    def __init__(self, file: io.BytesIO, part_for: Callable[[Any], object]) -> None:
        super().__init__(file)
        self._part_for = part_for

    def persistent_load(self, stand_in: Any) -> object:
        return self._part_for(stand_in)


def _layout(array: np.ndarray) -> _Layout:
    return _Layout(array.shape, array.strides, array.dtype)


def _owner_of_memory(array: np.ndarray) -> object:
    """What lends the array its memory, or None if NumPy allocated that."""
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner


def _may_move(value: object) -> bool:
    return not is_shared_by_all(value) and not isinstance(value, Plant)


def _twin_of(function: types.FunctionType) -> types.FunctionType:
    twin = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _wraps(value: object, base: AnyEnv) -> bool:
    return isinstance(value, gym.Env | gym.vector.VectorEnv) and value.unwrapped is base


def _is_closure(function: types.FunctionType) -> bool:
    return function.__name__ == "<lambda>" or function.__qualname__.endswith(f"<locals>.{function.__name__}")


def _globals_read_by(function: object) -> list[object]:
    if not isinstance(function, types.FunctionType):
        return []
    names = [each.argval for each in dis.get_instructions(function) if each.opname == "LOAD_GLOBAL"]
    return [function.__globals__[name] for name in names if name in function.__globals__]


def _ignores_argument(function: Any) -> bool:
    """Whether the function's code never names its first parameter. Compiled code is taken to read it."""
    try:
        parameter = next(iter(inspect.signature(function, follow_wrapped=False).parameters))
    except (ValueError, TypeError, StopIteration):
        return False
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function if inspect.isroutine(function) else function.__call__, "__code__", None)
    if code is None:
        return False
    for instruction in dis.get_instructions(code):
        # Since Python 3.13, one instruction may name two variables.
        names = instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)
        if instruction.opcode in (*dis.haslocal, *dis.hasfree) and parameter in names:
            return False
    return True


def _is_constant(function: object) -> bool:
    """Whether it reads nothing but numbers, as `lambda _: {"ambient": 20.0}` does."""
    if not isinstance(function, types.FunctionType):
        return False
    try:
        held = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable has no value yet
        return False
    values = [*held, *_globals_read_by(function), *(function.__defaults__ or ())]
    return all(isinstance(value, numbers.Number | str) or value is np or value is math for value in values)
