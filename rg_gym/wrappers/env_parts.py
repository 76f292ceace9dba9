"""Name each object inside an env by its place, so that the same part can be found in a copy of the env."""

from __future__ import annotations

import collections
import contextlib
import enum
import numbers
import os
import types
from collections.abc import Iterator
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..definition.plant import Plant
from .base import AnyEnv, layers

_MOST_PARTS = 100_000  # the nearest ones; a replay buffer in an env must not make a copy slow

# These never change, or belong to no env in particular. So holding one says nothing of which env is read.
_CONSTANTS = (type(None), numbers.Number, str, bytes, frozenset, range, enum.Enum, os.PathLike, np.generic, np.dtype)
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.CodeType, types.ModuleType, np.ufunc)


class Place(NamedTuple):
    """Where a part is: in which layer of the env, and by which attributes, keys and indices from there."""

    layer: str  # the name of its class
    count_of_class: int  # how many layers of that class lie further in
    path: tuple[str | int, ...] = ()

    def __str__(self) -> str:
        return ".".join(map(str, (self.layer, *self.path)))


WHOLE_ENV = Place("", 0)


def is_shared_by_all(value: object) -> bool:
    """Whether it is a constant or code, which an env and its copy may have in common."""
    return isinstance(value, _CONSTANTS + _CODE)


def parts_of(env: AnyEnv) -> Iterator[tuple[Place, object]]:
    """Each object that the env holds, at the place with the shortest path."""
    queue = collections.deque(_layers_by_place(env).items())
    seen = {id(layer) for _, layer in queue}
    while queue:
        place, part = queue.popleft()
        if not isinstance(part, tuple):  # equal tuples may be one object by chance
            yield place, part
        if place == WHOLE_ENV:  # it comes again under its class, which a rebuilt env is surer to have
            continue
        if len(seen) > _MOST_PARTS or isinstance(part, Plant | EnvSpec):  # these two hold nothing that moves
            continue
        for key, child in _children(part).items():
            if id(child) not in seen and not is_shared_by_all(child):
                seen.add(id(child))
                queue.append((place._replace(path=(*place.path, key)), child))


def part_at(env: AnyEnv, place: Place) -> object:
    """The object at a place. Raises KeyError if this env has none there."""
    part = _layers_by_place(env)[place._replace(path=())]
    for key in place.path:
        part = _children(part)[key]
    return part


def is_rebuilt_by_a_copy(env: AnyEnv, place: Place) -> bool:
    """Whether something on the way to the part copies itself in its own way, as Gymnasium's MuJoCo envs do.

    Then `copy.deepcopy` of another holder of that part gives an object that the new env knows nothing of.
    """
    holders = (part_at(env, place._replace(path=place.path[:length])) for length in range(len(place.path)))
    return any(hasattr(type(holder), name) for holder in holders for name in ("__setstate__", "__deepcopy__"))


def attributes_of(value: object) -> dict[str, object]:
    """What an object stores, in its `__dict__` and its `__slots__`. No property is run."""
    attributes = dict(getattr(value, "__dict__", {}))
    for kind in type(value).__mro__:
        if "__slots__" not in vars(kind):
            continue
        for name, slot in vars(kind).items():
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):  # the slot is empty
                    attributes[name] = slot.__get__(value)
    return attributes


def _children(value: object) -> dict[str | int, object]:
    children: dict[str | int, object] = {}
    if isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            children[f"[{key!r}]" if isinstance(key, str | int) else index] = item
    elif isinstance(value, list | tuple | collections.deque):
        children.update(enumerate(value))
    children.update(attributes_of(value).items())
    return children


def _layers_by_place(env: AnyEnv) -> dict[Place, object]:
    found: dict[Place, object] = {WHOLE_ENV: env}
    counts: collections.Counter[str] = collections.Counter()
    for layer in _chain(env):
        name = type(layer).__name__
        found[Place(name, counts[name])] = layer
        counts[name] += 1
    return found


def _chain(env: AnyEnv) -> Iterator[AnyEnv]:
    """Every layer from the inside out, and those of the sub-envs that live in this process."""
    yield env.unwrapped
    yield from reversed(list(layers(env)))
    if isinstance(env.unwrapped, gym.vector.SyncVectorEnv):
        for sub_env in env.unwrapped.envs:
            yield from _chain(sub_env)
