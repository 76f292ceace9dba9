"""The governor's flags, which follow from the declarations of its settings."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from ..governor.settings import DECLARATIONS, Values
from ._advice import flag


def add_governor_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("governor").add_argument
    add("--preset", choices=["paper"], help="the paper's algorithm and sizes; other flags override it")
    for name, declared in DECLARATIONS.items():
        values = declared.values
        meaning = declared.meaning.replace("%", "%%")  # argparse formats its help with %
        if values.parse is bool:
            add(flag(name), action=argparse.BooleanOptionalAction, help=meaning)
        elif values.options:
            add(flag(name), choices=values.options, help=meaning)
        else:
            metavar = "N" if values.parse is int else "X"
            add(flag(name), type=_parser_of(values), metavar=metavar, help=f"{meaning} ({_in_words(values)})")


def _in_words(values: Values) -> str:
    """Without the Markdown that the manual's table needs."""
    return values.described.replace("`", "").replace('"', "")


def _parser_of(values: Values) -> Callable[[str], object]:
    def parse(text: str) -> object:
        try:
            return values.parse(text)
        except ValueError:  # argparse's own message would name the function
            kind = "a whole number, " if values.parse is int else ""
            raise argparse.ArgumentTypeError(f"must be {kind}{_in_words(values)}, got {text!r}") from None

    return parse


def governor_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments for a governor. One whose flag is left out is None, which stands for its default."""
    return {name: getattr(arguments, name) for name in ("preset", *DECLARATIONS)}
