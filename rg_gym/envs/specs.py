"""An env's arguments: stored in a spec that survives JSON and pickle, and fixed afterwards.

Setting an attribute must take effect or raise. Gymnasium would store any name, and change nothing.
"""

from __future__ import annotations

import copy
import dataclasses
import enum
import inspect
import json
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..checks import GovernorWarning
from .task import Task, steps_of


class Spec(EnvSpec):
    """Wrappers copy their env's spec, so theirs are of this class too."""

    def to_json(self) -> str:
        """Paths and NumPy values become plain ones. An argument that JSON cannot hold is named."""
        wrappers = [dataclasses.replace(each, kwargs=_for_json(each.kwargs)) for each in self.additional_wrappers]
        plain = dataclasses.replace(self, kwargs=_for_json(self.kwargs), additional_wrappers=tuple(wrappers))
        return EnvSpec.to_json(plain)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and vars(self) == vars(other)

    def __deepcopy__(self, memo: dict[int, Any]) -> Spec:
        return _spec_with(copy.deepcopy(vars(self), memo))

    def __reduce__(self) -> tuple[Callable[..., Spec], tuple[bytes]]:
        return _unpickled, (cloudpickle.dumps(vars(self)),)  # reward= is often a lambda


def _spec_with(fields: Mapping[str, Any]) -> Spec:
    spec = Spec.__new__(Spec)
    vars(spec).update(fields)
    return spec


def _unpickled(data: bytes) -> Spec:
    return _spec_with(cloudpickle.loads(data))


def adopted(spec: EnvSpec | None) -> Spec | None:
    """The same spec as a `Spec` of ours."""
    return None if spec is None else _spec_with(vars(spec))


def _for_json(value: Any, name: str = "") -> Any:
    if isinstance(value, Mapping):
        return {key: _for_json(item, f"{name}.{key}" if name else key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item, name) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.value
    try:
        json.dumps(value)
    except TypeError:
        raise TypeError(
            f"JSON cannot hold the argument {name}={value!r:.100}. Pickle the spec instead. "
            "A profile can also be given as the path of a file."
        ) from None
    return value


def warn_if_unreachable(limit: object, task: Task) -> None:
    """Warn of a time limit that the profile never lets an episode reach."""
    length = steps_of(task.profile, task.plant.dt)
    if isinstance(limit, int) and limit > length:
        warnings.warn(
            f"max_episode_steps={limit} is never reached: an episode ends with its profile, after {length} steps. "
            f"For longer episodes, give a profile that lasts {limit * task.plant.dt:g} s.",
            GovernorWarning,
            stacklevel=4,
        )


def time_limit_of_make() -> object:
    """The `max_episode_steps` of the `gym.make` that is running, if any. It tells the env in no other way."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "make" and frame.f_globals is vars(gym.envs.registration):
            registered = getattr(frame.f_locals.get("env_spec"), "max_episode_steps", None)
            return frame.f_locals.get("max_episode_steps") or registered
        frame = frame.f_back
    return None


class FixedArguments:
    """Refuses to set the names in `_FIXED`: arguments that only count when the object is made."""

    _FIXED: ClassVar[frozenset[str]] = frozenset()

    def __setattr__(self, name: str, value: object) -> None:
        if is_fixed(self, name):
            refuse_to_set(self, name)
        super().__setattr__(name, value)


def is_fixed(owner: FixedArguments, name: str) -> bool:
    """Whether `name` is an argument of `owner` that only counts when it is made."""
    # A user's subclass may have attributes of its own under these names.
    return name in owner._FIXED and type(owner).__module__.startswith("rg_gym.")


def refuse_to_set(owner: object, name: str) -> NoReturn:
    raise AttributeError(
        f"Setting {name!r} on this {type(owner).__name__} would have no effect. If it belongs to an env or "
        f"wrapper further in, set it there. If it is an argument, make a new one with {name}=..."
    )
