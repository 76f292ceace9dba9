"""Copy policies, and bring exceptions back from workers, without disturbing the classes of the user's script.

cloudpickle sends a class that a script or a notebook defines by value, with a tracking id. A process that knows the id
reuses its own class, and overwrites the methods with ones that see a snapshot of the script's variables from then on.
"""

from __future__ import annotations

import dataclasses
import enum
import io
import pickle
import types
from typing import Any

import cloudpickle

from ...wrappers.env_parts import attributes_of
from ..policies import Policy
from ..seeding import is_generator, seed_for_good


class PolicyCopies:
    """Makes copies of a policy as it is now, which share nothing that an episode can change.

    The classes of exceptions, enums and plain records are shared, since `except`, `is` and `==` go by their identity.
    """

    def __init__(self, policy: Policy) -> None:
        file = io.BytesIO()
        pickler = _PolicyPickler(file)
        pickler.dump(policy)
        pickler.dump(list(pickler.generators))  # pickle's memo makes these the very objects in each copy
        self._data = file.getvalue()
        self._shared_classes = pickler.shared_classes

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.make(0)  # so that a worker has imported the policy's modules, or failed to, before its episode starts

    def make(self, seed: int) -> Policy:
        """A new copy, in which every random generator is seeded, however deep it lies."""
        unpickler = _PolicyUnpickler(io.BytesIO(self._data), self._shared_classes)
        policy = unpickler.load()
        seed_for_good(unpickler.load(), seed)
        return policy


class _PolicyPickler(cloudpickle.Pickler):
    """Leaves out the tracking ids, so that each copy has classes of its own. Notes the generators that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared_classes: list[type] = []
        self.generators: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, type) or not _is_shared(value):
            return None
        self.shared_classes.append(value)
        return len(self.shared_classes) - 1

    def reducer_override(self, value: object) -> Any:
        if is_generator(value):
            self.generators.append(value)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or reduced[0].__name__ != "_make_skeleton_class":
            return reduced
        make_class, (*definition, _tracking_id, extra), *state = reduced
        return make_class, (*definition, None, extra), *state


def _is_shared(kind: type) -> bool:
    """A record with methods may be the policy itself, and those must read the copy of the script's variables."""
    if issubclass(kind, BaseException | enum.Enum):
        return True
    if not dataclasses.is_dataclass(kind) and not issubclass(kind, tuple):
        return False
    members = [member for base in kind.__mro__ for name, member in vars(base).items() if _may_act(name)]
    return not any(isinstance(member, types.FunctionType | property | classmethod | staticmethod) for member in members)


def _may_act(name: str) -> bool:
    return name == "__call__" or not name.startswith("_")


class _PolicyUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared_classes: list[type]) -> None:
        super().__init__(file)
        self._shared_classes = shared_classes

    def persistent_load(self, index: int) -> type:
        return self._shared_classes[index]


def pickled_reply(reply: object) -> bytes:
    """What a worker sends back. In the caller, `pickle.loads` gives instances of the caller's own classes."""
    file = io.BytesIO()
    _ReplyPickler(file).dump(reply)
    return file.getvalue()


class _ReplyPickler(cloudpickle.Pickler):
    """Sends a script's class as its tracking id without its methods, and an exception as its contents."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, BaseException):
            # Pickle would call the class with `args`, which need not be what its constructor takes.
            _, arguments, *state = _built_in_base(type(value)).__reduce__(value)
            attributes = {**attributes_of(value), "__cause__": value.__cause__}
            if state and isinstance(state[0], dict):
                attributes.update(state[0])
            return _bare_exception, (type(value), arguments), attributes, None, None, _set_attributes
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented:
            make_class, definition, *_ = reduced
            return make_class, definition
        return reduced


def _built_in_base(kind: type[BaseException]) -> Any:
    return next(base for base in kind.__mro__ if base.__module__ == "builtins" and issubclass(base, BaseException))


def _bare_exception(kind: type[BaseException], arguments: tuple[object, ...]) -> BaseException:
    base = _built_in_base(kind)
    error = base.__new__(kind, *arguments)
    base.__init__(error, *arguments)
    return error


def _set_attributes(error: BaseException, attributes: dict[str, object]) -> None:
    for name, value in attributes.items():
        object.__setattr__(error, name, value)  # a frozen dataclass refuses `setattr`
