"""The flags that choose a profile, and those that say how to read its file."""

from __future__ import annotations

import argparse
import inspect
from typing import Any

from .. import profiles
from ._advice import flag

_NAMES = ("random", "paper", "steps", "fc-dlc")
_FILE_OPTIONS = [name for name in inspect.signature(profiles.from_csv).parameters if name != "path"]
# White space is hard to type in a shell, which also passes \t on as two characters.
_DELIMITERS = {r"\t": "\t", "tab": "\t", "space": " "}


def _column(text: str) -> str | int:
    if text.isdecimal():
        return int(text)
    return text


def _delimiter(text: str) -> str:
    return _DELIMITERS.get(text.lower(), text)


_FLAGS: dict[str, dict[str, Any]] = {
    "time_column": {"type": _column, "help": "name, or index from 0"},
    "current_column": {"type": _column, "nargs": "+", "help": "name or index; one for each reference"},
    "time_unit": {"help": "such as ms, s, min or h"},
    "current_unit": {"help": "such as mA, A or kA"},
    "dt": {"type": float, "help": "seconds for each row, if there is no time column"},
    "interpolation": {"choices": ("hold", "linear"), "help": "between rows (default: hold)"},
    "map_to": {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH"), "help": "stretch the column onto this range"},
    "scale": {"type": float, "help": "multiply the column by this; -1 turns over a log whose discharge is negative"},
    "header_line": {"type": int, "metavar": "N", "help": "the line with the columns' names, counted from 1"},
    "sheet": {"help": "the name of a sheet in an .xlsx workbook"},
    "encoding": {"help": "such as cp1252"},
    "delimiter": {"type": _delimiter, "help": r"one character, or \t, tab or space"},
    "decimal": {"help": "the decimal mark: a point or a comma"},
    "date_order": {"help": "dmy, mdy or ymd"},
}


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("profile from a file", "for what the file leaves open").add_argument
    for name in _FILE_OPTIONS:
        add(flag(name), **_FLAGS.get(name, {}))


def chosen_profile(arguments: argparse.Namespace, default: str) -> profiles.Profile | str | None:
    """What to give the env as its profile. None leaves the choice to the env."""
    name = arguments.profile or default
    options = {option: getattr(arguments, option) for option in _FILE_OPTIONS}
    options = {option: value for option, value in options.items() if value is not None}
    if name in _NAMES:
        if options:
            raise ValueError(f"{flag(next(iter(options)))} applies to a CSV file. Give one with --profile.")
        return None if name == "random" else name
    if not options:
        return profiles.load(name)
    if len(options.get("current_column", ())) == 1:
        (options["current_column"],) = options["current_column"]
    return profiles.from_csv(name, **options)
