"""Make a worker see what the caller of `evaluate` sees, or find out that it cannot.

The folder, the import path and the registered ids are sent along. The user's modules are not: a worker imports them
from their files. So it compares them with the caller's, which differ if a file was edited and not reloaded, if a
variable was assigned after the import, or if the worker is Dask's and imported them long ago.
"""

from __future__ import annotations

import argparse
import contextlib
import enum
import functools
import importlib.machinery
import os
import pathlib
import pickle
import platform
import sys
import types
import uuid
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ...definition.plant import Plant, analysis_of
from ...profiles.profile import Profile
from ...wrappers.env_parts import attributes_of
from ..seeding import is_users, read_by

_DEEPEST = 5  # levels of a module's variable that are compared
_MOST_ITEMS = 256  # of a container
_MOST_NUMBERS = 65_536  # of an array

# Of the latest call of `evaluate` that this worker served. Its own episodes may change a module afterwards.
_compared_modules: dict[uuid.UUID, set[str]] = {}


class WorkerMismatch(BaseException):
    """A worker cannot run an episode as the caller would. Like an interrupt, it passes a user's `except Exception`."""


class Caller:
    """What an episode may depend on in the calling process, as it is now."""

    def __init__(self) -> None:
        self._call = uuid.uuid4()
        self._machine = platform.node()
        self._folder = os.getcwd()
        self._import_path = [os.path.abspath(entry) for entry in sys.path]
        self._numpy_errors = np.geterr()
        self._specs = {env_id: _pickled_spec(spec) for env_id, spec in gym.registry.items()}
        self._modules = {name: _checksums(module) for name, module in list(sys.modules.items()) if _is_compared(module)}

    @contextlib.contextmanager
    def surroundings(self) -> Iterator[None]:
        """Take on the caller's handling of floating-point errors and, on its machine, its folder and import path."""
        with contextlib.ExitStack() as undo:
            undo.enter_context(np.errstate(**self._numpy_errors))
            if platform.node() == self._machine and os.path.isdir(self._folder):
                undo.callback(os.chdir, os.getcwd())
                os.chdir(self._folder)
                undo.callback(setattr, sys, "path", sys.path)
                sys.path = list(self._import_path)
            yield

    @contextlib.contextmanager
    def registered_ids(self) -> Iterator[None]:
        """Take on the caller's Gymnasium registry."""
        specs = {env_id: _unpickled_spec(env_id, data) for env_id, data in self._specs.items()}
        own = dict(gym.registry)
        gym.registry.clear()
        gym.registry.update(specs)
        try:
            yield
        finally:
            # Ids that the episode's imports added stay, since no module is imported twice.
            for env_id in specs:
                gym.registry.pop(env_id, None)
            gym.registry.update(own)

    def compare_modules(self) -> None:
        """Raise WorkerMismatch if a module of the user's that this worker has imported is not as the caller has it."""
        if self._call not in _compared_modules:
            _compared_modules.clear()
        compared = _compared_modules.setdefault(self._call, set())
        for name, expected in self._modules.items():
            if name in compared or not _is_compared(sys.modules.get(name)):
                continue
            for variable, checksum in _checksums(sys.modules[name]).items():
                if expected.get(variable, checksum) != checksum:
                    _refuse_variable(name, variable)
            compared.add(name)

    def explain(self, error: BaseException) -> None:
        """Raise WorkerMismatch if an episode failed for want of a module or a variable that the caller has.

        Until then, such a variable does no harm: a reloaded module keeps all that its file has lost.
        """
        if not isinstance(error, NameError | AttributeError | ImportError):
            return
        if isinstance(error, ImportError) and error.name in self._modules:
            raise WorkerMismatch(f"a worker cannot import what the episode needs ({error})")
        for name, expected in self._modules.items():
            if error.name in expected and name in sys.modules and error.name not in vars(sys.modules[name]):
                _refuse_variable(name, error.name)


def _refuse_variable(module: str, variable: str | None) -> NoReturn:
    raise WorkerMismatch(
        f"{module}.{variable} is not the same in a worker, which imports {module} from its file. Reload a module "
        "after you edit it, restart a Dask cluster's workers, and hand a value that changes to make_env or the "
        "policy as an argument"
    )


def _pickled_spec(spec: EnvSpec) -> bytes | None:
    try:
        return cloudpickle.dumps(spec)
    except Exception:  # pickling runs the user's code, and the id may not be needed at all
        return None


def _unpickled_spec(env_id: str, data: bytes | None) -> EnvSpec:
    if data is not None:
        with contextlib.suppress(Exception):
            return pickle.loads(data)
    return EnvSpec(env_id, functools.partial(_refuse_id, env_id))


def _refuse_id(env_id: str, /, **_: object) -> NoReturn:
    raise WorkerMismatch(f"what is registered as {env_id} cannot be pickled, or cannot be imported by a worker")


def _is_compared(module: object) -> bool:
    """Whether it is the user's, and was imported from its source in the usual way. A script travels by value."""
    if type(module) is not types.ModuleType or module.__name__ in ("__main__", "__mp_main__"):
        return False
    return type(vars(module).get("__loader__")) is importlib.machinery.SourceFileLoader and is_users(module)


def _checksums(module: types.ModuleType) -> dict[str, int]:
    """Of each variable. A submodule becomes one only when it is imported, so modules are left out."""
    return {
        name: _checksum(value)
        for name, value in _compared_items(dict(vars(module)))
        if not issubclass(type(value), types.ModuleType)
    }


def _checksum(value: object) -> int:
    try:
        return zlib.crc32(repr(_contents(value, _DEEPEST)).encode(errors="replace"))
    except Exception:  # a proxy may raise anything when it is looked at, in a module that no episode needs
        return 0


def _compared_items(variables: dict[str, object]) -> list[tuple[str, object]]:
    """All but private containers, objects and switches, which is where caches live."""
    return [
        (name, value)
        for name, value in variables.items()
        if not name.startswith("_")
        or issubclass(type(value), types.FunctionType | type)  # `isinstance` would wake a lazy proxy
        or (type(value) in (int, float, str) and not name.startswith("__"))
    ]


def _contents(value: object, depth: int) -> object:
    """Plain data that is equal in two processes if the value is. A library's object counts by its class alone."""
    if isinstance(value, int | float | complex | str | bytes | np.generic | pathlib.PurePath | enum.Enum | None):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, zlib.crc32(value.flat[:_MOST_NUMBERS].tobytes())
    if isinstance(value, types.CodeType):  # without its line numbers, which a new comment moves
        return value.co_code, value.co_names, [_contents(each, _DEEPEST) for each in value.co_consts]
    if isinstance(value, Plant):
        return analysis_of(value).model.fingerprint
    parts = _parts(value) if depth else []
    contents = [repr(_contents(part, depth - 1)) for part in parts]
    is_unordered = isinstance(value, dict | set | frozenset)  # their order may follow a process's own hashes
    return type(value).__name__, sorted(contents) if is_unordered else contents


def _parts(value: Any) -> Iterable[object]:
    """What is compared of a container, a function or an object."""
    if isinstance(value, list | tuple):
        return value[:_MOST_ITEMS]
    if isinstance(value, dict | set | frozenset):
        if len(value) > _MOST_ITEMS:
            return [len(value)]
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, types.FunctionType) and _is_users_own(value):
        closure = [each for name, each in read_by(value) if name in value.__code__.co_freevars]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *closure]
    if isinstance(value, Profile):
        return attributes_of(value).values()
    if isinstance(value, types.SimpleNamespace | argparse.Namespace) or _is_users_own(value):
        return [part for _, part in _compared_items(attributes_of(value))]
    return [attributes_of(value).get("__wrapped__")]  # a function under a decorator such as `functools.cache`


def _is_users_own(value: object) -> bool:
    """Whether one of the user's modules defines the function or class, or the class of the object."""
    definition = value if isinstance(value, type | types.FunctionType) else type(value)
    module = sys.modules.get(definition.__module__)
    return module is not None and is_users(module)
