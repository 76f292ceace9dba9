"""A user's function of the env, such as `state=`, through copies, pickles and specs.

Such a function may ignore its argument, and reach the env through a closure or a sensor object. A plain copy would go
on reading the old env, and the governor would certify from a state that is not its plant's. So the function travels
with holes where the env's parts were, and the new env's parts fill them.
"""

from __future__ import annotations

import collections
import dis
import functools
import io
import pickle
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from .base import AnyEnv, layers

EnvFunction = Callable[[Any], Any]

# These say nothing of which env holds them.
_IMPERSONAL = (type(None), int, float, str, bytes, tuple, type, types.FunctionType, types.ModuleType)


class _Place(NamedTuple):
    """Of a part of an env: a layer, by its class and its count among the layers of that class, or its attribute."""

    layer: str
    count_of_class: int
    attribute: str | None = None


_WHOLE_ENV = _Place("", 0)


class StateFunction:
    """Calls the function with the env."""

    def __init__(self, name: str, function: EnvFunction | PackedFunction, env: AnyEnv) -> None:
        if isinstance(function, PackedFunction):
            function.require_usable()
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
        if isinstance(self._function, PackedFunction):
            return self._function
        return PackedFunction(self._name, self._function, self._env)

    def __getstate__(self) -> dict[str, Any]:
        # Objects are copied along with the env. Functions are not, and pickle cannot name a lambda.
        packed = self.packed()
        is_function = isinstance(self._function, types.FunctionType | functools.partial)
        if is_function or (packed.holds_env and packed.resists_copying):
            return {**vars(self), "_function": packed}
        return vars(self)


class PackedFunction:
    """A function apart from its env. It never changes."""

    def __init__(self, name: str, function: EnvFunction, env: AnyEnv) -> None:
        self._name = name
        self._problem = ""
        file = io.BytesIO()
        packer = _Packer(file, env)
        try:
            packer.dump(function)
        except Exception as error:  # pickling runs the user's code
            self._problem = f"{type(error).__name__}: {error}"
        reads_global_env = _reads_global_env(function, env)
        self.holds_env = packer.is_tied or reads_global_env
        self.resists_copying = packer.has_closure or bool(packer.shared)
        if reads_global_env and not packer.is_tied:
            self._problem = "it reads the env from a global variable"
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
        if self._problem:
            self._refuse(self._problem)

    def unpacked(self, env: AnyEnv) -> EnvFunction:
        self.require_usable()
        if self._original is not None:
            return self._original
        parts = dict(_parts(env))

        def fill(hole: _Place | int) -> object:
            if isinstance(hole, int):
                return self._shared[hole]
            if hole not in parts:
                self._refuse(f"it holds {hole.attribute or 'all'} of the old {hole.layer}, which the new env lacks")
            return parts[hole]

        return _Unpacker(io.BytesIO(self._data), fill).load()

    def _refuse(self, problem: str) -> None:
        raise ValueError(
            f"The function {self._name}= cannot move to a copy of its env: {problem}. Make and wrap the new env "
            "yourself. A governor's function can also read the env that it is given: lambda env: env.unwrapped.state."
        )


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, env: AnyEnv) -> None:
        super().__init__(file)
        self._base = env.unwrapped
        self._places: dict[int, _Place] = {}
        for place, part in _parts(env):
            self._places.setdefault(id(part), place)
        self.is_tied = False
        self.has_closure = False
        self.shared: list[object] = []  # what cannot be copied, such as a lock

    def persistent_id(self, value: object) -> _Place | int | None:
        place = self._places.get(id(value))
        if place is None and _wraps(value, self._base):  # a wrapper further out
            place = _WHOLE_ENV
        if place is not None:
            self.is_tied = True
            return place
        if isinstance(value, types.FunctionType) and _is_closure(value):
            self.has_closure = True
        if isinstance(value, _IMPERSONAL) or type(value) in self.dispatch_table:
            return None
        try:
            value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except TypeError:
            self.shared.append(value)
            return len(self.shared) - 1
        return None


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, fill: Callable[[Any], object]) -> None:
        super().__init__(file)
        self._fill = fill

    def persistent_load(self, hole: Any) -> object:
        return self._fill(hole)


def _chain(env: AnyEnv) -> Iterator[AnyEnv]:
    """Every layer from the inside out, and those of the sub-envs that live in this process."""
    yield env.unwrapped
    yield from reversed(list(layers(env)))
    if isinstance(env.unwrapped, gym.vector.SyncVectorEnv):
        for sub_env in env.unwrapped.envs:
            yield from _chain(sub_env)


def _parts(env: AnyEnv) -> Iterator[tuple[_Place, object]]:
    yield _WHOLE_ENV, env
    counts: collections.Counter[str] = collections.Counter()
    chain = {}
    for layer in _chain(env):
        name = type(layer).__name__
        chain[_Place(name, counts[name])] = layer
        counts[name] += 1
    yield from chain.items()
    for place, layer in chain.items():
        for attribute, value in vars(layer).items():
            if not isinstance(value, _IMPERSONAL):
                yield place._replace(attribute=attribute), value


def _wraps(value: object, base: AnyEnv) -> bool:
    return isinstance(value, gym.Env | gym.vector.VectorEnv) and value.unwrapped is base


def _is_closure(function: types.FunctionType) -> bool:
    return function.__name__ == "<lambda>" or function.__qualname__.endswith(f"<locals>.{function.__name__}")


def _reads_global_env(function: EnvFunction, env: AnyEnv) -> bool:
    """Pickle takes a module's function by its name, and never looks at what it reads."""
    if not isinstance(function, types.FunctionType):
        return False
    return any(_wraps(function.__globals__.get(name), env.unwrapped) for name in _global_names(function))


def _global_names(function: types.FunctionType) -> list[str]:
    return [each.argval for each in dis.get_instructions(function) if each.opname == "LOAD_GLOBAL"]
