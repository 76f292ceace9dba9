"""Setting an attribute must take effect or raise. Gymnasium would store any name, and change nothing."""

from __future__ import annotations

from typing import ClassVar, NoReturn


class FixedArguments:
    """Refuses to set the names in `_FIXED`: arguments that only count when the object is made."""

    _FIXED: ClassVar[frozenset[str]] = frozenset()

    def __setattr__(self, name: str, value: object) -> None:
        if is_fixed(self, name):
            refuse_to_set(self, name)
        super().__setattr__(name, value)


def is_fixed(owner: FixedArguments, name: str) -> bool:
    # A user's subclass may have attributes of its own under these names.
    return name in owner._FIXED and type(owner).__module__.startswith("rg_gym.")


def refuse_to_set(owner: object, name: str) -> NoReturn:
    raise AttributeError(
        f"Setting {name!r} on this {type(owner).__name__} would have no effect. If it belongs to an env or "
        f"wrapper further in, set it there. If it is an argument, make a new one with {name}=..."
    )
