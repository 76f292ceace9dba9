"""The governor's flags, which follow from the declarations of its settings."""

from __future__ import annotations

import argparse
from typing import Any

from ..governor.settings import DECLARATIONS
from ._advice import flag


def add_governor_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("governor").add_argument
    add("--preset", choices=["paper"], help="the paper's algorithm and sizes; other flags override it")
    for name, declared in DECLARATIONS.items():
        values = declared.values
        meaning = declared.meaning.replace("%", "%%")  # argparse formats its help with %
        if values.parse is bool:
            add(flag(name), action=argparse.BooleanOptionalAction, help=meaning)
        else:
            add(flag(name), type=values.parse, choices=values.options or None, help=meaning)


def governor_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments for a governor. One whose flag is left out is None, which stands for its default."""
    return {name: getattr(arguments, name) for name in ("preset", *DECLARATIONS)}
