"""Seed the random generators that a user's code may draw from, and put them back afterwards."""

from __future__ import annotations

import collections
import contextlib
import functools
import glob
import itertools
import os
import random
import sys
import sysconfig
import threading
import types
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ..wrappers.env_parts import attributes_of

# Bounds on the search for generators, so that a large table or buffer costs little. docs/evaluation.md states them.
_DEEPEST = 12
_MOST_ITEMS = 256

_LIBRARY_FOLDERS = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        *(entry for entry in sys.path if entry and glob.glob("*.dist-info", root_dir=entry)),  # pip has installed there
        os.path.dirname(os.path.dirname(__file__)),
    )
)
_DATA = (str, bytes, int, float, np.ndarray, np.generic, type(None))

# A process has one set of global generators, so threads that seed them take turns.
_turn = threading.RLock()


def _renew_turn() -> None:
    """The thread that held the lock does not exist in a forked child."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


def one_thread_at_a_time() -> contextlib.AbstractContextManager[object]:
    """The lock under which an episode changes what the threads of a process share. A thread may take it twice."""
    return _turn


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators of `random`, NumPy and, if it is loaded, torch. Put them back afterwards."""
    with _turn, contextlib.ExitStack() as undo:
        if "distributed" in sys.modules:
            _divert_other_threads(undo)
        else:
            undo.callback(random.setstate, random.getstate())
        random.seed(seed)
        for generator in (np.random, *_torch_generators()):
            _seed(generator, seed, undo)
        yield


def _divert_other_threads(undo: contextlib.ExitStack) -> None:
    """Let other threads go on with the caller's stream of `random`, and put that stream back afterwards.

    Dask's own threads call `random.sample` with every heartbeat, which would take numbers from the policy.
    The functions of `random` are methods of one object, and they draw through the two that are replaced here.
    """
    shared: random.Random = random.sample.__self__  # type: ignore[attr-defined]
    theirs = random.Random()
    theirs.setstate(shared.getstate())
    owner = threading.get_ident()

    def by_thread(name: str) -> Callable[..., float]:
        own_draw = getattr(shared, name)
        their_draw = getattr(theirs, name)

        def draw(*arguments: int) -> float:
            if threading.get_ident() == owner:
                return own_draw(*arguments)
            return their_draw(*arguments)

        return draw

    for name in ("random", "getrandbits"):
        if name not in vars(shared):  # or else an outer call has diverted them already
            setattr(shared, name, by_thread(name))
            undo.callback(delattr, shared, name)
    undo.callback(lambda: shared.setstate(theirs.getstate()))


@contextlib.contextmanager
def seeded_within(owners: object, seed: int) -> Iterator[None]:
    """Seed each generator that some functions or objects can reach, with a stream of its own. Put them back too."""
    with contextlib.ExitStack() as undo:
        for route, generator in _search(owners):
            _seed(generator, _seed_for(route, seed), undo)
        yield


def seed_for_good(generators: Iterable[object], seed: int) -> None:
    """Seed generators that nobody else uses, each with a stream of its own."""
    never_undone = contextlib.ExitStack()
    for index, generator in enumerate(generators):
        _seed(generator, _seed_for(str(index), seed), never_undone)


def _seed_for(route: str, seed: int) -> int:
    """The route names a generator alike in every process, which its address would not."""
    entropy = np.random.SeedSequence([seed, zlib.crc32(route.encode(errors="replace"))])
    return int(entropy.generate_state(1)[0])


def _torch_generators() -> list[Any]:
    torch = sys.modules.get("torch")
    if torch is None:
        return []
    # CUDA's list is empty until something else starts CUDA.
    return [torch.default_generator, *torch.cuda.default_generators]


def _seed(generator: Any, seed: int, undo: contextlib.ExitStack) -> None:
    if isinstance(generator, random.Random):
        undo.callback(generator.setstate, generator.getstate())
        generator.seed(seed)
    elif generator is np.random or isinstance(generator, np.random.RandomState):
        undo.callback(generator.set_state, generator.get_state(legacy=False))
        generator.seed(seed % 2**32)  # the most that it takes
    elif isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        undo.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
    else:  # torch's
        undo.callback(generator.set_state, generator.get_state())
        generator.manual_seed(seed % 2**64)


def is_generator(value: object) -> bool:
    """Whether it is a random generator of `random`, NumPy or torch that can be seeded."""
    if isinstance(value, random.SystemRandom):  # it has no state
        return False
    if isinstance(value, random.Random | np.random.RandomState | np.random.Generator):
        return True
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Generator)


def _search(root: object) -> Iterator[tuple[str, object]]:
    """Each generator near `root`, with the shortest route to it."""
    seen = {id(root): root}  # holding the objects keeps their ids from being used again
    queue = collections.deque([("", root, 0)])
    while queue:
        route, value, depth = queue.popleft()
        if is_generator(value):
            yield route, value
            continue
        if depth == _DEEPEST:
            continue
        for name, part in _parts(value):
            if not isinstance(part, _DATA) and id(part) not in seen:
                seen[id(part)] = part
                queue.append((f"{route}.{name}", part, depth + 1))


def _parts(value: object) -> Iterator[tuple[object, object]]:
    """What an object holds, or what a function reads, each with a name."""
    if isinstance(value, types.ModuleType):  # it is searched only for the names that a function uses
        return
    if isinstance(value, types.FunctionType):
        yield from read_by(value)
    elif isinstance(value, functools.partial):
        yield from enumerate([value.func, value.args, value.keywords])
    elif isinstance(value, types.MethodType):
        yield from enumerate([value.__self__, value.__func__])
    elif isinstance(value, types.BuiltinMethodType):
        yield "self", value.__self__
    elif isinstance(value, dict):
        yield from enumerate(itertools.islice(value.values(), _MOST_ITEMS))
    elif isinstance(value, list | tuple | collections.deque):
        yield from enumerate(itertools.islice(value, _MOST_ITEMS))
    elif isinstance(value, type):
        if is_users(sys.modules.get(value.__module__)):
            yield from list(vars(value).items())
            yield "bases", value.__bases__
    else:
        if isinstance(value, gym.Space):
            yield "np_random", value.np_random  # a space makes its generator when first asked
        yield from attributes_of(value).items()
        yield "class", type(value)


def read_by(function: types.FunctionType) -> Iterator[tuple[object, object]]:
    """The variables outside a function that it uses, by name."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield name, cell.cell_contents
    yield "defaults", function.__defaults__
    yield "keywords", function.__kwdefaults__
    if function.__code__.co_filename.startswith(_LIBRARY_FOLDERS):
        return
    names = _names_in(function.__code__)
    for name in names:
        value = function.__globals__.get(name)
        yield name, value
        if isinstance(value, types.ModuleType) and is_users(value):
            yield from ((f"{name}.{member}", vars(value).get(member)) for member in names)


def _names_in(code: types.CodeType) -> list[str]:
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _names_in(constant)
    return names


def is_users(module: types.ModuleType | None) -> bool:
    """Whether a module may be the user's own. A script that was sent to a worker has no module there."""
    if module is None or module.__name__ in ("__main__", "__mp_main__"):
        return True
    file = getattr(module, "__file__", None)
    return file is not None and not file.startswith(_LIBRARY_FOLDERS)
